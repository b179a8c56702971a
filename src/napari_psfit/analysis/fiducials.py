"""Drift from beads, which may vanish for a while, jump with the stage, and take turns."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.ndimage import median_filter
from scipy.spatial import KDTree

from napari_psfit.analysis.columns import Floats, Ints, numbers, warn
from napari_psfit.analysis.link import follower
from napari_psfit.analysis.placed import PLACE, Placed, frames_of
from napari_psfit.analysis.smooth import robust_spread, smooth
from napari_psfit.base.errors import PsfitError

MIN_FRAMES = 20
_MAX_STEP = 1.0  # pixels from one frame to the next
_MAX_GAP = 20
_NEAR = 3.0  # pixels from a position that the user gives, or from where a bead was last seen
_LONE_JUMP = 20.0  # pixels that a bead may jump with no other bead to confirm it
_ENOUGH, _MAX_BEADS = 5, 200
_FOLDS = 3


def fiducial_drift(
    placed: Placed, has_z: bool, picks: Floats | None
) -> tuple[Floats, dict[str, Any]]:
    """As `structure_drift`, from the beads at `picks`, or from all that are found."""
    frames = placed.frames
    index, position, spots = _lasting_spots(placed, ["y", "x", *["z_nm"] * has_z])
    beads = _find_beads(spots, index, position, picks, len(frames))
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
    _report_gaps(frames, paths[0])
    curves, variances, jumps = zip(*(_common_motion(frames, axis) for axis in paths), strict=True)
    places = np.nanmedian(paths[:2], axis=2).T.round(1)
    details = {"beads": len(places), "first_beads": places[:10].tolist()}
    details["error"] = round(float(np.sqrt(sum(variances[:2]))), 5)
    if len(paths) == 3:
        details["z_error_nm"] = round(float(np.sqrt(variances[2])), 2)
    return np.transpose(curves), details | {"jumps": np.unique(np.hstack(jumps))[:20].tolist()}


def _find_beads(
    spots: list[Ints], index: Ints, position: Floats, picks: Floats | None, count: int
) -> list[Ints]:
    """The rows of each bead, in a movie of `count` frames."""
    beads = _joined(spots, index, position)
    if picks is not None:
        chosen = sorted({_nearest(beads, position, pick) for pick in picks})
        beads = _joined(_with_returns(beads, chosen, index, position), index, position)
    # A spot that is briefly on may be a molecule, and serves only where beads are scarce.
    cover, kept = np.zeros(count, int), []
    for rows in sorted(beads, key=len, reverse=True)[:_MAX_BEADS]:
        if (
            len(rows) > count / 2
            or cover[index[rows]].min() < _ENOUGH * (len(rows) > count / 10) + 1
        ):
            cover[index[rows]] += 1
            kept.append(rows)
    if np.count_nonzero(cover) <= count / 2:
        raise PsfitError(
            "No bead was found, as spots that stay on cover no more than half of the frames: "
            "use a table that is not merged, or leave out fiducials."
        )
    return kept


def _lasting_spots(placed: Placed, axes: list[str]) -> tuple[Ints, Floats, list[Ints]]:
    """The frames' indices and the places of some rows, and among those the rows of each spot.

    A spot is seen in most frames of a long stretch.
    """
    track, follow = placed.numbering(), follower(radius=_MAX_STEP, max_gap=_MAX_GAP)
    for span, part in placed.parts(PLACE):
        index = np.searchsorted(placed.frames, frames_of(part))
        track[span] = follow(index, numbers(part, "y"), numbers(part, "x"))
    fewest = np.clip((len(placed.frames) - 1) // 20, MIN_FRAMES, 100)
    is_long = (np.bincount(track) >= fewest)[track]
    locs = placed.table.where(is_long).whole(["frame", *axes], "Following beads")
    index, track = np.searchsorted(placed.frames, frames_of(locs)), track[is_long]
    rows, spots = np.argsort(track, kind="stable"), []
    for own in np.split(rows, np.flatnonzero(np.diff(track[rows])) + 1):
        # Without the blinks that happened to be near, just before or after.
        steady = np.flatnonzero(index[own[3:]] - index[own[:-3]] <= 4)
        own = own[steady[0] : steady[-1] + 4] if len(steady) else own[:0]
        if len(own) >= fewest and len(own) > np.ptp(index[own]) / 2:
            spots.append(own)
    return index, np.transpose([numbers(locs, axis) for axis in axes]), spots


def _joined(spots: list[Ints], index: Ints, position: Floats) -> list[Ints]:
    """`spots`, with those that are one bead before and after a break in all of them made one."""
    spots = sorted(spots, key=lambda rows: index[rows[0]])
    beads: list[Ints] = []
    while spots:
        start, end = index[spots[0][0]], max((index[rows[-1]] for rows in beads), default=-1)
        if not beads or start < end - 2:
            beads.append(spots.pop(0))
            continue
        old = [k for k, rows in enumerate(beads) if index[rows[-1]] >= end - _MAX_GAP]
        new = [rows for rows in spots if index[rows[0]] <= start + _MAX_GAP]
        spots = spots[len(new) :]
        ends, starts = [beads[k][-1] for k in old], [rows[0] for rows in new]
        pairs = _same_beads(position[ends, :2], position[starts, :2], start - end)
        for before, after in pairs.items():
            beads[old[before]] = np.union1d(beads[old[before]], new[after])
        beads += [rows for k, rows in enumerate(new) if k not in pairs.values()]
    return beads


def _same_beads(before: Floats, after: Floats, gap: int) -> dict[int, int]:
    """Which bead `after` a break each one `before` it is, by the shift that most agree on."""
    shifts = (after - before[:, None]).reshape(-1, 2)
    size, voters = np.hypot(*shifts.T), KDTree(shifts).query_ball_point(shifts, _MAX_STEP / 2)
    best = min(range(len(shifts)), key=lambda k: (-len(voters[k]), size[k]))
    if len(voters[best]) == 1 and size[best] > _NEAR:
        if gap > 3 or size[best] > _LONE_JUMP:
            return {}
        warn(
            f"A bead ends as another starts {size[best]:.1f} pixels from it, which is taken for a "
            "jump of the stage: check the picture, as no other bead confirms that."
        )
    return dict(divmod(k, len(after)) for k in voters[best])


def _nearest(beads: list[Ints], position: Floats, pick: Floats) -> int:
    distance = [np.hypot(*(position[rows, :2] - pick).T).min() for rows in beads]
    if min(distance, default=np.inf) > _NEAR:
        raise PsfitError(
            f"No spot within {_NEAR:g} pixels of y={pick[0]:g}, x={pick[1]:g} stays on: "
            "give each bead as (y, x) in camera pixels."
        )
    return int(np.argmin(distance))


def _with_returns(beads: list[Ints], chosen: list[int], index: Ints, place: Floats) -> list[Ints]:
    """The `chosen` beads, and the spots that are one of them before or after it was lost."""

    def goes_on(one: Ints, other: Ints) -> bool:
        step = place[other[0], :2] - place[one[-1], :2]
        return bool(index[other[0]] > index[one[-1]] and np.hypot(*step) <= _NEAR)

    for k in chosen:  # which grows meanwhile
        chosen += [
            j
            for j, rows in enumerate(beads)
            if j not in chosen and (goes_on(beads[k], rows) or goes_on(rows, beads[k]))
        ]
    return [beads[k] for k in chosen]


def _report_gaps(frames: Ints, paths: Floats) -> None:
    is_seen = np.isfinite(paths)
    seen = np.flatnonzero(is_seen.any(0))
    if max(seen[0], len(frames) - 1 - seen[-1]) > _MAX_GAP:
        warn(
            f"Beads are seen only from frame {frames[seen[0]]} to {frames[seen[-1]]}, "
            "and the drift is held constant outside them."
        )
    gaps = np.where(np.diff(seen) > 1, np.diff(frames[seen]) - 1, 0)
    if gaps.max() > _MAX_GAP:
        at = np.argmax(gaps)
        warn(
            f"No bead is seen in {gaps[gaps > _MAX_GAP].sum():,} frames, longest between frame "
            f"{frames[seen[at]]} and {frames[seen[at + 1]]}, and the drift is interpolated there."
        )
    for at in _handovers(is_seen):
        warn(
            f"No bead is seen both before and after frame {frames[at]}, so the sample is taken "
            "to have stood still while one bead took over from another."
        )


def _handovers(is_seen: Any) -> Ints:
    """The frames from which on only beads are seen that were not seen before."""
    first, last = is_seen.argmax(1), is_seen.shape[1] - 1 - is_seen[:, ::-1].argmax(1)
    order = np.argsort(first)
    return np.asarray(first[order][1:][first[order][1:] > np.maximum.accumulate(last[order])[:-1]])


def _centred(paths: Floats, weight: Floats) -> Floats:
    """`paths`, (beads, frames), each less its own place, by least squares.

    A bead that comes or goes must not move the mean. Every frame must have some `weight`.
    """
    share, paths = weight / weight.sum(0), np.nan_to_num(paths)
    normal = np.diag(weight.sum(1)) - share @ weight.T
    right = np.sum(weight * (paths - np.sum(share * paths, axis=0)), axis=1)
    ridge = 1e-10 * weight.sum(1).max() * np.eye(len(paths))  # as all may move by one amount
    centred: Floats = paths - np.linalg.solve(normal + ridge, right)[:, None]
    for at in _handovers(weight > 0):
        common = np.sum(share * centred, axis=0)
        centred[:, at:] -= np.median(common[at : at + 9]) - np.median(common[max(at - 9, 0) : at])
    return centred


def _wanders(paths: Floats) -> Any:
    """Which of `paths` leave the common motion by far more than the others."""
    paths = paths[:, np.isfinite(paths).any(0)]
    centred = _centred(paths, np.isfinite(paths).astype(float)) + 0 * paths
    for _ in range(10):
        common = np.nanmedian(centred, axis=0)
        centred -= np.nanmedian(centred - common, axis=1, keepdims=True)
    stray = np.nanquantile(np.abs(centred - common), 0.9, axis=1)
    usual = np.median(stray) if len(paths) > 2 else 0  # two always stray alike
    return stray > 4 * np.maximum(usual, _noise(paths))


def _noise(paths: Floats) -> Floats:
    """Each bead's scatter from frame to frame."""
    steps = (np.diff(path[np.isfinite(path)], 2) for path in paths)
    return np.array([max(robust_spread(step) / np.sqrt(6), 1e-6) for step in steps])


def _common_motion(frames: Ints, paths: Floats) -> tuple[Floats, float, Ints]:
    """The motion that `paths` share along one axis, its variance, and the frames of its jumps."""
    paths = paths[np.isfinite(paths).sum(1) >= MIN_FRAMES // 2]
    weight = np.zeros(paths.shape)
    for path, weights, noise in zip(paths, weight, _noise(paths), strict=True):
        there = np.flatnonzero(np.isfinite(path))
        jump = path[there] - median_filter(path[there], 5, mode="nearest")
        weights[there] = (np.abs(jump) <= 6 * noise) / noise**2  # not where a blink pulled at it
    seen = weight.any(0)
    time, weight = frames[seen], weight[:, seen]
    centred = _centred(paths[:, seen], weight)
    common = np.average(centred, 0, weight)
    folds = (np.arange(len(time)) % _FOLDS == np.arange(_FOLDS)[:, None]) * weight.sum(0)
    fit = smooth(time.astype(float), folds * common, folds)
    curve, spare = fit.values, np.count_nonzero(weight) - len(common)
    if spare > len(common) / 2:
        # What the beads share beyond their own noise is vibration, which is real.
        noise = np.sum(weight * (centred - common) ** 2) / spare / weight.sum(0)
        shared = max(np.mean((common - curve) ** 2 - noise), 0)
        curve = curve + (common - curve) * shared / np.maximum(shared + noise, 1e-30)
    return np.interp(frames, time, curve), float(fit.variance.mean()), time[fit.jumps]
