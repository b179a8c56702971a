"""Drift from beads that shine throughout the movie."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.ndimage import median_filter

from napari_psfit.analysis.columns import Floats, Ints, warn
from napari_psfit.analysis.link import follow
from napari_psfit.analysis.smooth import robust_spread, smooth
from napari_psfit.errors import PsfitError

MIN_FRAMES = 20
_MAX_STEP = 1.0  # pixels from one frame to the next
_MAX_GAP = 20
_PICK_RADIUS = 3.0  # pixels between a position that the user gives and the bead's path
_MAX_BEADS = 200


def fiducial_drift(
    frames: Ints, frame: Ints, position: Floats, picks: Floats | None
) -> tuple[Floats, dict[str, Any]]:
    """As `rcc_drift`, from the beads at `picks`, or from all that are found."""
    index = np.searchsorted(frames, frame)
    beads = _find_beads(index, position, picks)
    paths = np.full((position.shape[1], len(beads), len(frames)), np.nan)
    for number, rows in enumerate(beads):
        paths[:, number, index[rows]] = position[rows].T
    firm = ~(_wanders(paths[0]) | _wanders(paths[1]))
    if firm.mean() <= 0.5:
        warn(
            f"The {len(firm)} beads disagree, so some may be loose, and their mean is used: "
            "give the positions of the firm ones as fiducials."
        )
    elif not firm.all():
        warn(f"{np.sum(~firm)} of {len(firm)} beads move against the others and are not used.")
        paths = paths[:, firm]
    seen = np.isfinite(paths).any(1)
    if len(paths) == 3 and seen[2].mean() <= 0.5:
        warn("The beads have no z in most frames, so only y and x are corrected.")
        paths = paths[:2]
    first, last = np.flatnonzero(seen[0])[[0, -1]]
    if max(first, len(frames) - 1 - last) > _MAX_GAP:
        warn(
            f"Beads are seen only from frame {frames[first]} to {frames[last]}, "
            "and the drift is held constant outside them."
        )
    places = np.nanmedian(paths[:2], axis=2).T.round(1)
    details = {"beads": len(places), "first_beads": places[:10].tolist()}
    return np.transpose([_common_motion(frames, axis) for axis in paths]), details


def _find_beads(index: Ints, position: Floats, picks: Floats | None) -> list[Ints]:
    """The rows of each bead. Each is in over half the frames, so any two overlap in time."""
    track = follow(index, position[:, 0], position[:, 1], radius=_MAX_STEP, max_gap=_MAX_GAP)
    length = np.bincount(track)
    rows = np.flatnonzero(length[track] > max((index.max(initial=0) + 1) / 2, MIN_FRAMES - 1))
    if picks is None:
        chosen = np.unique(track[rows])
        chosen = chosen[np.argsort(-length[chosen], kind="stable")[:_MAX_BEADS]]
    else:
        chosen = np.unique([track[_nearest(rows, position, pick)] for pick in picks])
    if not len(chosen):
        raise PsfitError(
            f"No bead was found, as no spot is seen in over half of the frames and at least "
            f"{MIN_FRAMES}: use a table that is not merged, or leave out fiducials."
        )
    tracks = track[rows]
    return [rows[tracks == number] for number in chosen]


def _nearest(rows: Ints, position: Floats, pick: Floats) -> int:
    distance = np.hypot(*(position[rows, :2] - pick).T)
    if distance.min(initial=np.inf) > _PICK_RADIUS:
        raise PsfitError(
            f"No spot within {_PICK_RADIUS:g} pixels of y={pick[0]:g}, x={pick[1]:g} is seen in "
            "over half of the frames: give each bead as (y, x) in camera pixels."
        )
    return int(rows[np.argmin(distance)])


def _wanders(paths: Floats) -> Any:
    """Which of `paths`, (beads, frames), leave the common motion by far more than the others."""
    paths = paths[:, np.isfinite(paths).any(0)]
    common = np.zeros(paths.shape[1])
    for _ in range(10):
        centred = paths - np.nanmedian(paths - common, axis=1, keepdims=True)
        common = np.nanmedian(centred, axis=0)
    stray = np.nanquantile(np.abs(centred - common), 0.9, axis=1)
    usual = np.median(stray) if len(paths) > 2 else 0  # two always stray alike
    return stray > 4 * np.maximum(usual, _noise(paths))


def _noise(paths: Floats) -> Floats:
    """Each bead's scatter from frame to frame."""
    steps = (np.diff(path[np.isfinite(path)], 2) for path in paths)
    return np.array([max(robust_spread(step) / np.sqrt(6), 1e-6) for step in steps])


def _common_motion(frames: Ints, paths: Floats) -> Floats:
    """The motion that `paths`, (beads, frames) with gaps, share along one axis."""
    paths = paths[np.isfinite(paths).sum(1) >= MIN_FRAMES // 2]
    weight = np.zeros(paths.shape)
    for path, weights, noise in zip(paths, weight, _noise(paths), strict=True):
        there = np.flatnonzero(np.isfinite(path))
        jump = path[there] - median_filter(path[there], 5, mode="nearest")
        weights[there] = (np.abs(jump) <= 6 * noise) / noise**2  # not where a blink pulled at it
    seen = weight.any(0)
    paths, weight = np.nan_to_num(paths[:, seen]), weight[:, seen]
    common = np.zeros(paths.shape[1])
    for _ in range(30):  # a bead that comes or goes must not move the mean
        centred = paths - np.average(paths - common, 1, weight, keepdims=True)
        common = np.average(centred, 0, weight)
    curve = smooth(frames[seen].astype(float), common)
    spare = np.count_nonzero(weight) - len(common)
    if spare > len(common) / 2:
        # What the beads share beyond their own noise is vibration, which is real.
        noise = np.sum(weight * (centred - common) ** 2) / spare / weight.sum(0)
        shared = max(np.mean((common - curve) ** 2 - noise), 0)
        curve += (common - curve) * shared / np.maximum(shared + noise, 1e-30)
    return np.interp(frames, frames[seen], curve)
