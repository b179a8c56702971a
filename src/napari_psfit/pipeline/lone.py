"""Cutting the bright, lone molecules of a table out of its movie."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import ndimage
from scipy.spatial import KDTree

from napari_psfit.analysis.columns import Floats
from napari_psfit.calibration.channel_calibration import Channel
from napari_psfit.calibration.measured.field import cut
from napari_psfit.calibration.photons import Photons
from napari_psfit.calibration.psf import PsfCalibration
from napari_psfit.calibration.pupil.molecules import Molecules, Sampled, Z

FAINT = 0.25
"""Of a molecule's photons: what a wrong PSF may take for a neighbour."""

_ROOM = (0.35, 0.6)  # of the box: the distance to a neighbour that will do, and that is wanted
_DIM = 0.3  # the share of the lone molecules that are passed over, as they say little of a PSF
_SAME_PLACE, _SAME_TIME = 0.7, 32  # pixels and frames, within which rows may be of one molecule


class View(NamedTuple):
    """A camera's frames, its PSF, where it looks, and its share of the light."""

    photons: Photons
    psf: Sampled
    channel: Channel = Channel()
    share: float = 1.0


def side_for(psf: PsfCalibration, margin: int) -> int:
    """Of squares with a `margin` around the box, as far as the PSF is known."""
    return min(psf.box + 2 * margin, 2 * (psf.volume.shape[-1] // 2 // psf.fineness) + 1)


def lone_rows(
    locs: pd.DataFrame, box: int, shape: tuple[int, ...], faintest: float, fewest: int = 0
) -> NDArray[np.intp]:
    """The numbers of the rows to learn from, one for each molecule, in no order.

    A neighbour with less than `faintest` of a molecule's photons does not count: where the PSF is
    wrong, it may be a part of that molecule. If under `fewest` have their full room, those with
    the most are taken.
    """
    places, photons = locs[["y", "x"]].to_numpy(), locs["photons"].to_numpy()
    inside = (places >= box / 3) & (places <= np.subtract(shape, 1 + box / 3))
    least, full = np.multiply(_ROOM, box)
    room, (own, other) = full * inside.all(axis=1), _pairs(locs, np.arange(len(locs)), full)
    counts = photons[other] > faintest * photons[own]
    np.minimum.at(room, own[counts], np.hypot(*(places[own] - places[other])[counts].T))
    enough = np.sort(room)[-fewest:].min(initial=full) if fewest else full
    rows = np.flatnonzero(room >= max(enough, least))
    if not len(rows):
        return rows
    rows = rows[photons[rows] >= np.quantile(photons[rows], _DIM)]
    rows = np.random.default_rng(0).permutation(rows)
    events = np.c_[places[rows] / _SAME_PLACE, locs["frame"].to_numpy()[rows] / _SAME_TIME]
    return np.delete(rows, KDTree(events).query_pairs(1, np.inf, output_type="ndarray")[:, 1])


def cut_molecules(
    locs: pd.DataFrame,
    rows: NDArray[np.intp],
    views: Sequence[View],
    background: Callable[[int], NDArray[Any]],
    box: int,
    side: int,
) -> Molecules:
    """Squares of `side` pixels, on the first camera's `background` and their neighbours' light."""
    frames, first = locs["frame"].to_numpy()[rows], locs[["y", "x"]].to_numpy()
    own, other = _pairs(locs, rows, side / 2 + box * 0.7)
    is_apart = np.hypot(*(first[other] - first[rows[own]]).T) > _ROOM[1] * box
    is_apart |= locs["photons"].to_numpy()[other] > FAINT * locs["photons"].to_numpy()[rows[own]]
    own, other = own[is_apart], other[is_apart]
    places = np.stack([view.channel.from_first(first[rows]) for view in views], axis=1)
    turns = np.linalg.inv(
        np.stack([view.channel.warp.slopes(places[:, k]) for k, view in enumerate(views)], axis=1)
    )
    pixels, steps = np.rint(places).astype(int), np.indices((side, side)).reshape(2, -1) - side // 2
    photons, floor, usable = np.zeros((3, len(rows), len(views), side * side), np.float32)
    for frame in np.unique(frames):
        here, level = np.flatnonzero(frames == frame), background(int(frame))
        for k, view in enumerate(views):
            plane = view.photons.read_planes(np.array([frame]))
            photons[here, k] = [cut(plane, pixel, side // 2).ravel() for pixel in pixels[here, k]]
            # Each camera sees the same background, in its own pixels and at its own share.
            away = steps + (pixels - places)[here, k, :, None]
            seen = first[rows[here], :, None] + np.linalg.solve(turns[here, k], away)
            found = ndimage.map_coordinates(level, seen.swapaxes(0, 1), order=1, mode="nearest")
            floor[here, k] = found * view.share / views[0].share
    for k, view in enumerate(views):
        if len(own):
            near, there = locs.iloc[other], view.channel.from_first(first[other])
            light = view.psf.draw(there, there - pixels[own, k], near["z_nm"].to_numpy(), side)[
                :, 0
            ]
            np.add.at(
                floor[:, k],
                own,
                light * near.get(f"photons_{k}", near["photons"]).to_numpy()[:, None],
            )
        noise = np.broadcast_to(view.photons.read_variance, view.photons.shape[1:])
        at = np.moveaxis(pixels[:, k, :, None] + steps, 1, 0)
        shift = ndimage.map_coordinates(noise, at, order=0, mode="nearest") / view.photons.excess
        usable[:, k] = np.isfinite(photons[:, k]) / view.photons.excess
        photons[:, k] = np.maximum(np.nan_to_num(photons[:, k]) + shift, 0)
        floor[:, k] += shift
    each = [f"photons_{k}" for k in range(len(views))] if len(views) > 1 else ["photons"]
    values = np.pad(locs[["z_nm", *each]].to_numpy(float)[rows], ((0, 0), (Z, len(views))))
    molecules = Molecules(photons, floor, usable, places, turns, values)
    # One that lacks its middle is saturated, or beyond a camera's edge.
    return molecules.take(usable[:, :, abs(steps).max(axis=0) <= 1].min(axis=(1, 2)) > 0)


def _pairs(
    locs: pd.DataFrame, rows: NDArray[np.intp], distance: float
) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Which of `rows` have which others of the table within `distance`, in the same frame."""
    points: Floats = locs[["frame", "y", "x"]].to_numpy(float) * [2 * distance, 1, 1]
    pairs = KDTree(points[rows]).sparse_distance_matrix(
        KDTree(points), distance, output_type="ndarray"
    )
    pairs = np.sort(pairs[rows[pairs["i"]] != pairs["j"]], order=["i", "j"])
    return pairs["i"], pairs["j"]
