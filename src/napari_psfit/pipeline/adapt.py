"""`adapt_psf`: the beads' PSF and a movie go in, the PSF inside that sample comes out."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from napari_psfit.analysis.columns import warn
from napari_psfit.base.errors import Keyword, PsfitError, check_number, worded
from napari_psfit.calibration.channel_calibration import Channel
from napari_psfit.calibration.channel_psf import ChannelPsfCalibration
from napari_psfit.calibration.channels.sources import one_for_each
from napari_psfit.calibration.diffraction import Objective
from napari_psfit.calibration.photons import CameraPhotons, CroppedPhotons, Photons
from napari_psfit.calibration.psf import PsfCalibration
from napari_psfit.calibration.pupil.finish import AnyPsf, checked, drawn, on_glass
from napari_psfit.calibration.pupil.learn import DEEPEST_NM, first_guess, learn
from napari_psfit.calibration.pupil.molecules import Molecules, Sampled
from napari_psfit.calibration.pupil.sample import BeadOptics
from napari_psfit.calibration.read import as_calibration
from napari_psfit.camera import Camera
from napari_psfit.io.movies import Movie, as_movie
from napari_psfit.io.movies.acquisition import chip_corner, recorded_optics
from napari_psfit.pipeline.channel_job import channel_job, crop_of, movies_of
from napari_psfit.pipeline.job import Job
from napari_psfit.pipeline.lone import FAINT, View, cut_molecules, lone_rows, side_for
from napari_psfit.progress import checkpoint, tracked
from napari_psfit.settings import Settings

OIL, WATER = 1.518, 1.335

_PIXELS_OF_MOLECULES = (100_000, 350_000)  # in the first round and in the second
_FEWEST = 40  # molecules, with which 14 terms can be learnt and then checked
_HELD_OUT = 4  # one molecule in so many
_RUN_PIXELS, _MOST_PIXELS, _MOST_ROWS = 2**17, 2**24, 5000  # which bound a round's time
_STRETCHES = 4  # of the movie, that are sampled


def adapt_psf(
    psf: Any,
    movie: Any,
    *,
    numerical_aperture: float | None = None,
    wavelength_nm: float | Sequence[float] | None = None,
    immersion_index: float | None = None,
    sample_index: float | None = None,
    depth_nm: float | None = None,
    camera: Camera | Sequence[Camera | None] | None = None,
    index: Mapping[str, int] | None = None,
) -> PsfCalibration | ChannelPsfCalibration:
    """Adapt a PSF from beads on the glass to the molecules inside a sample, for a true z.

    Optics that are left out are those that `psf` was last adapted with, or else come from the
    movie's metadata. Only a sample of the frames is read.

    Parameters
    ----------
    psf
        From `calibrate_psf`, or the path of its file. One that was adapted before starts again
        from its beads.
    movie
        As for `localize`; or, with the PSFs of several cameras, as for `localize_channels`.
    numerical_aperture
        The objective's, as written on it.
    wavelength_nm
        Of the emission. With several cameras, one for all or one for each.
    immersion_index, sample_index
        Refractive indices: by default those of oil, 1.518, and of an aqueous buffer, 1.335.
    depth_nm
        Roughly how far above the glass the focus lay. It only shortens the search.
    camera, index
        As for `localize`. The pixel size must be known from here, the movie or the beads.

    Returns
    -------
    PsfCalibration or ChannelPsfCalibration
        To be judged by its `plot`, and used in place of `psf`. Its z is distance in the sample
        from the focus, in the beads' direction and whatever their `focal_shift` was. It varies
        over the field if the molecules or the beads show that. ``adaptation`` has the figures.

    Warns
    -----
    PsfitWarning
        If there are too few lone molecules, or if those that were held out fit no better. The
        beads' PSF is then returned.

    References
    ----------
    Liu et al., "Universal inverse modeling of point spread functions for SMLM localization and
    microscope characterization", Nature Methods 21, 1082 (2024).

    Examples
    --------
    >>> deep = adapt_psf("psf.h5", "run.tif", numerical_aperture=1.35, wavelength_nm=670)
    >>> locs = localize("run.tif", z_calibration=deep)
    """
    given = as_calibration(psf, (PsfCalibration, ChannelPsfCalibration))
    assert isinstance(given, AnyPsf)
    depth = None if depth_nm is None else check_number("depth_nm", depth_nm, 0, DEEPEST_NM)
    beads = on_glass(given)
    sample = _Sample(beads, movie, camera, index)
    typed = {"numerical_aperture": numerical_aperture, "wavelength_nm": wavelength_nm}
    typed |= {"immersion_index": immersion_index, "sample_index": sample_index}
    objectives = _objectives(typed, given, sample.movies)
    optics, learnt = sample.optics(beads, objectives), None
    for pixels in tracked(_PIXELS_OF_MOLECULES, len(_PIXELS_OF_MOLECULES), "rounds"):
        current = beads if learnt is None else drawn(beads, optics, learnt)
        used, held_out = sample.molecules(current, pixels, FAINT * (learnt is None))
        if used.number < _FEWEST or (learnt is not None and held_out.number < _FEWEST // _HELD_OUT):
            _warn_of_keeping(
                beads, optics, f"only {used.number + held_out.number} bright molecules lie alone"
            )
            return beads
        learnt = learn(optics, used, learnt or first_guess(optics, used, depth))
    assert learnt is not None
    found = checked(beads, optics, learnt, held_out, used.number)
    if found.psfs[0].on_glass is None:
        _warn_of_keeping(
            beads, optics, f"{held_out.number} held-out molecules fit the adapted one no better"
        )
    elif isinstance(found, PsfCalibration) and found.grid:
        return replace(found, grid=replace(found.grid, chip_corner=chip_corner(sample.movies[0])))
    return found


def _objectives(typed: dict[str, Any], psf: AnyPsf, movies: Sequence[Movie]) -> list[Objective]:
    """For each camera: what was typed, remembered, recorded or is usual, in that order."""
    light = typed["wavelength_nm"]
    each = list(light) if isinstance(light, list | tuple) else [light] * len(movies)
    if len(each) != len(movies):
        raise PsfitError(
            worded("Give one {wavelength_nm}, or one for each of {} cameras.", len(movies))
        )
    objectives = []
    for own, movie, wavelength in zip(psf.psfs, movies, each, strict=True):
        values = {"immersion_index": OIL, "sample_index": WATER} | recorded_optics(movie)
        values |= asdict(own.adaptation.objective) if own.adaptation else {}
        values |= {
            k: v for k, v in (typed | {"wavelength_nm": wavelength}).items() if v is not None
        }
        if missing := [name for name in typed if name not in values]:
            raise PsfitError(
                worded("The movie's metadata does not tell {}: give it.", Keyword(missing[0]))
            )
        objectives.append(Objective(**values))
    return objectives


def _warn_of_keeping(beads: AnyPsf, optics: Sequence[BeadOptics], reason: str) -> None:
    theirs, ours = beads.psfs[0].focal_shift, 1 / optics[0].stage_per_nm
    scale = f" Its focal shift is {theirs:g}, where these optics give {ours:.2f} near the glass."
    warn(f"The beads' PSF is kept, as {reason}." + scale * (abs(theirs / ours - 1) > 0.03))


class _Sample:
    """The movie of each camera, and the lone molecules that a PSF finds in some of its frames."""

    def __init__(
        self, beads: AnyPsf, source: Any, camera: Any, index: Mapping[str, int] | None
    ) -> None:
        if isinstance(beads, PsfCalibration):
            self._channels: Sequence[Channel] = [Channel()]
            self._shares: Sequence[float] = [1.0]
            self.movies = [as_movie(source, index)]
        else:
            self._channels, self._shares = beads.channels.channels, beads.shares
            self.movies = movies_of(source, self._channels, index)
        self._wholes = list(map(CameraPhotons, self.movies, one_for_each(camera, len(self.movies))))
        pairs = enumerate(zip(self.movies, self._channels, strict=True))
        self._crops = [crop_of(*each) for each in pairs]
        self._photons: list[Photons] = [
            CroppedPhotons(whole, crop) if crop else whole
            for whole, crop in zip(self._wholes, self._crops, strict=True)
        ]
        self._side = side_for(beads.psfs[0], 2)

    def _placed(self, psf: AnyPsf) -> tuple[PsfCalibration, ...]:
        """The maps between several cameras hold only for frames with the beads' corner."""
        return (psf.for_movie(self.movies[0]),) if isinstance(psf, PsfCalibration) else psf.psfs

    def optics(self, beads: AnyPsf, objectives: Sequence[Objective]) -> list[BeadOptics]:
        size = self._wholes[0].pixel_size_nm or beads.pixel_size_nm
        if size is None:
            raise PsfitError(
                worded("Neither the movie nor the beads tell a pixel's size: give {pixel_size_nm}.")
            )
        optics: list[BeadOptics] = []
        for psf, objective, channel, photons in zip(
            self._placed(beads), objectives, self._channels, self._photons, strict=True
        ):
            checkpoint()
            turn = np.linalg.inv(channel.warp.slopes(channel.warp.displacement.centre[None])[0])
            own_size, shape = size / abs(np.linalg.det(turn)) ** 0.5, photons.shape[1:]
            own = psf, objective, own_size, (shape[0], shape[1]), turn
            optics.append(BeadOptics(*own, *optics[:1]))
        return optics

    def molecules(self, psf: AnyPsf, pixels: int, faintest: float) -> tuple[Molecules, Molecules]:
        """As many as have so many `pixels`: those to learn from, and those that are held out."""
        job, wanted = self._job(psf), pixels // (self._side**2 * len(self.movies))
        shape, tables, found = self._photons[0].shape[1:], [], 0
        for span in _spans(*self._photons[0].shape):
            checkpoint()
            tables.append(job.run(span).table)
            found += len(lone_rows(tables[-1], psf.box, shape, faintest))
            if found >= wanted or sum(map(len, tables)) >= _MOST_ROWS // len(self.movies) // (
                1 + bool(faintest)
            ):
                break
        locs = pd.concat(tables, ignore_index=True)
        rows = lone_rows(locs, psf.box, shape, faintest, wanted // 2)[:wanted]
        sampled = map(Sampled.of, self._placed(psf))
        views = list(map(View, self._photons, sampled, self._channels, self._shares))
        molecules = cut_molecules(locs, rows, views, job.background, psf.box, self._side)
        # By place, so that both rounds hold out the same molecules.
        cells = np.floor(molecules.places[:, 0] / 2).astype(int) @ [1, 2]
        return molecules.take(cells % _HELD_OUT > 0), molecules.take(cells % _HELD_OUT == 0)

    def _job(self, psf: AnyPsf) -> Job:
        cameras = [whole.estimate.camera for whole in self._wholes]
        if isinstance(psf, PsfCalibration):
            settings = Settings(camera=cameras[0], z_calibration=psf, device="cpu")
            return Job(self.movies[0], settings)
        is_split = all(movie is self.movies[0] for movie in self.movies)
        movies = self.movies[0] if is_split else self.movies
        return channel_job(movies, psf, Settings(device="cpu"), cameras=cameras)


def _spans(frames: int, height: int, width: int) -> Iterator[range]:
    """Runs of frames from a few stretches of the movie in turn, each from its middle on.

    Few stretches, since each has its own background to learn, and one if the frames are large.
    """
    length = max(_RUN_PIXELS // (height * width), 1)
    starts = np.arange(0, frames, length)
    stretches = np.array_split(starts, _STRETCHES if length > 1 else 1)
    turns = zip_longest(*(np.roll(each, -(len(each) // 2)).tolist() for each in stretches))
    chosen = [start for turn in turns for start in turn if start is not None]
    for start in chosen[: max(_MOST_PIXELS // (length * height * width), 1)]:
        yield range(start, min(start + length, frames))
