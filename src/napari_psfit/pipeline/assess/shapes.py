"""What the added molecules look like: the measured PSF, or else the movie's own lone molecules."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import ndimage, stats
from scipy.spatial import KDTree

from napari_psfit.base.errors import PsfitError
from napari_psfit.fit.models.spline import Spline
from napari_psfit.pipeline.job import Job
from napari_psfit.simulate import expected_photons, spot_images

Doubles = NDArray[np.float64]

_BLURRED = 0.1  # `Density.alone`, below which few spots are single molecules
_BRIGHT = (0.4, 0.95)  # quantiles of photons: the dimmer are noisy, and the brightest often blends
_LONE = 4.0  # PSF widths to the next row, where enough molecules have so much room
_SPOTS = (10, 100, 600)  # the fewest that will do, enough, and the most that are averaged
_A_KIND, _MOST_KINDS = 40, 10  # spots for each kind of shape
_CROWDED_KIND = 400  # where neighbours leave their traces in each, unless kinds must tell z
_HALO = 3  # pixels around the fit's box that are kept too
_TRIMMED = 0.2  # from each end of a pixel's values, which rids the mean of unfitted neighbours


class Shapes(Protocol):
    def dress(self, molecules: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
        """`molecules`, with the columns that decide their shapes."""

    def images(self, molecules: pd.DataFrame) -> Doubles:
        """The share of each one's photons in a square of odd side about its nearest pixel."""


@dataclass(frozen=True, eq=False)
class MeasuredShapes:
    """A calibration's PSF, at each molecule's ``z_nm``."""

    psf: Spline

    def dress(self, molecules: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
        return molecules

    def images(self, molecules: pd.DataFrame) -> Doubles:
        half = min(self.psf.volume.shape[-1] // 2 // self.psf.fineness, self.psf.box // 2 + _HALO)
        depths = self.psf.depth_of(molecules["z_nm"].to_numpy())
        emitters = np.c_[half + _off_centre(molecules), np.ones(len(depths)), depths]
        pairs = zip(emitters, molecules[["y", "x"]].to_numpy(), strict=True)
        return np.array([self.psf.image(each, (2 * half + 1,) * 2, at) for each, at in pairs])


@dataclass(frozen=True, eq=False)
class OwnShapes:
    """The mean images of a movie's lone molecules, for several kinds from sharp to defocused.

    Each is a Gaussian, which can be drawn anywhere within a pixel however narrow it is, plus the
    rings, tails and halo that this leaves. Photons are counted as the Gaussian fit counts them.

    Attributes
    ----------
    kinds
        A row for each: the Gaussian's widths, and any angle and z.
    remainders
        (kinds, side, side), for one photon.
    """

    kinds: pd.DataFrame
    remainders: Doubles

    @classmethod
    def learn(cls, job: Job, spans: list[range], tables: list[pd.DataFrame]) -> OwnShapes:
        """From the rows that `spans` give frame by frame."""
        half = job.survey.box // 2 + _HALO
        rows = pd.concat(tables, ignore_index=True)
        spots = _lone_spots(rows, job, half)
        cuts = np.concatenate([_cut(job, span, rows, spots, half) for span in spans])
        order = np.argsort(_defocus(spots, job), kind="stable")
        is_crowded = job.survey.scene.density.alone < _BLURRED and "z_nm" not in spots
        count = len(spots) // (_CROWDED_KIND if is_crowded else _A_KIND)
        groups = np.array_split(order, min(max(count, 1), _MOST_KINDS))
        columns = spots.filter(["sigma_y", "sigma_x", "z_nm"])
        kinds = pd.DataFrame([columns.iloc[group].median() for group in groups])
        if job.angle:
            kinds["angle"] = job.angle
        remainders = [
            _remainder(cuts[group], spots.iloc[group], kinds.iloc[[k] * len(group)])
            for k, group in enumerate(groups)
        ]
        return cls(kinds, np.array(remainders))

    def dress(self, molecules: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
        kind = rng.integers(len(self.kinds), size=len(molecules))
        if "z_nm" not in self.kinds:
            return molecules.assign(kind=kind)
        depths = self.kinds["z_nm"].to_numpy()
        kind = abs(molecules["z_nm"].to_numpy()[:, None] - depths).argmin(axis=1)
        return molecules.assign(kind=kind, z_nm=depths[kind])

    def images(self, molecules: pd.DataFrame) -> Doubles:
        kind, offsets = molecules["kind"].to_numpy(), _off_centre(molecules)
        cores = _gaussians(self.kinds.iloc[kind], offsets, self.remainders.shape[-1])
        return cores + _shifted(self.remainders[kind], offsets)


def _lone_spots(rows: pd.DataFrame, job: Job, half: int) -> pd.DataFrame:
    """Bright rows with room around them. In a crowd, those that have the most."""
    _, height, width = job.movie.shape
    places = np.c_[rows["frame"] * (height + width) * 2, rows["y"], rows["x"]]
    room = KDTree(places).query(places, 2)[0][:, 1]
    is_fit = rows["photons"].between(*rows["photons"].quantile(_BRIGHT))
    is_fit &= rows["y"].between(half, height - 1 - half) & rows["x"].between(half, width - 1 - half)
    fewest, enough, most = _SPOTS
    if is_fit.sum() < fewest:
        raise PsfitError(
            f"Only {is_fit.sum()} bright molecules lie {half} pixels or more from the frame's "
            f"edge, and the test needs {fewest} to learn the PSF from: use larger or more frames."
        )
    least = min(_LONE * job.survey.psf_sigma, np.sort(room[is_fit])[-enough:][0])
    lone = np.flatnonzero(is_fit & (room >= least))
    return rows.take(lone[:: -(-len(lone) // most)])


def _defocus(spots: pd.DataFrame, job: Job) -> Doubles:
    """What orders spots by their shape."""
    if "z_nm" in spots:
        return spots["z_nm"].to_numpy(float)
    sign = -1 if job.survey.scene.traits.stretch else 1
    return (spots["sigma_x"] + sign * spots["sigma_y"]).to_numpy(float)


def _cut(job: Job, span: range, rows: pd.DataFrame, spots: pd.DataFrame, half: int) -> Doubles:
    """The `spots` of these frames, for one photon, less their background and the other `rows`."""
    rows, spots = (each[each["frame"].between(span.start, span.stop - 1)] for each in (rows, spots))
    frames, steps = job.read(span), np.arange(-half, half + 1)
    fitted = expected_photons(rows.assign(frame=rows["frame"] - span.start), frames.counts.shape)
    left = np.nan_to_num(frames.photons() - frames.background() - fitted)
    frame, y, x = np.rint(spots[["frame", "y", "x"]].to_numpy()).astype(int).T[..., None, None]
    cuts = left[frame - span.start, y + steps[:, None], x + steps]
    own = _gaussians(spots, _off_centre(spots), len(steps))
    return np.asarray(cuts / spots["photons"].to_numpy()[:, None, None] + own)


def _remainder(cuts: Doubles, spots: pd.DataFrame, widths: pd.DataFrame) -> Doubles:
    """What a Gaussian of these `widths` leaves of the spots, centred and 0 at the rim."""
    offsets = _off_centre(spots)
    centred = _shifted(cuts - _gaussians(widths, offsets, cuts.shape[-1]), -offsets)
    mean = stats.trim_mean(centred, _TRIMMED, axis=0)
    rim = np.r_[mean[0], mean[-1], mean[1:-1, 0], mean[1:-1, -1]]
    return np.asarray(mean - rim.mean())


def _off_centre(molecules: pd.DataFrame) -> Doubles:
    places = molecules[["y", "x"]].to_numpy(float)
    return np.asarray(places - np.rint(places))


def _gaussians(widths: pd.DataFrame, offsets: Doubles, side: int) -> Doubles:
    y, x = side // 2 + offsets.T
    return spot_images(widths.assign(y=y, x=x, photons=1.0), side)


def _shifted(images: Doubles, offsets: Doubles) -> Doubles:
    pairs = zip(images, offsets, strict=True)
    return np.array([ndimage.shift(image, by, mode="nearest") for image, by in pairs])
