"""Choosing the beads to average: those that lie freest, and the same ones in every camera."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from napari_psfit.base.errors import PsfitError, worded
from napari_psfit.calibration.channels.calibrate import FEWEST_BEADS, ZOOM
from napari_psfit.calibration.measured.field import WIDEST_REACH, Bead, Field
from napari_psfit.calibration.measured.stacks import CameraStacks
from napari_psfit.calibration.registration import AmbiguousBeadsError, pair_beads
from napari_psfit.calibration.warp import Warp, cross_validated

Indices = NDArray[np.intp]

_MOST_BEADS = 40  # more take time and add nothing to a PSF
_MOST_PAIRS = 60  # twice what a cubic map between cameras needs
_LEAST_REACH, _LEAST_ROOM = 12, 4  # pixels
_SAME_BEAD = 2.0  # pixels, from where a first map expects it


class Cut(NamedTuple):
    """A camera's beads, the radius of their spots, and how far their crops reach."""

    beads: list[Bead]
    spot: int
    half: int


def cut_beads(cameras: Sequence[CameraStacks], step_nm: float) -> list[Cut]:
    """The beads of all fields of view, in one order for all `cameras`."""
    fields = [[Field(stack) for stack in camera.fields] for camera in cameras]
    sizes = [_sizes(own) for own in fields]
    seen = [np.array([field.bright()]) for field in fields[0]]
    for number, own in enumerate(fields[1:], 1):
        warp = _first_map(fields[0], own, f"channel {number}")
        seen = [_with_partners(*each, warp) for each in zip(seen, fields[0], own, strict=True)]
    filled = {number: beads for number, beads in enumerate(seen) if beads.size}
    most = -(-(_MOST_PAIRS if len(cameras) > 1 else _MOST_BEADS) // max(len(filled), 1))
    cuts = [Cut([], *size) for size in sizes]
    for number, beads in filled.items():
        views = [own[number] for own in fields]
        freedom = np.min([view.freedom(k) for view, k in zip(views, beads, strict=True)], axis=0)
        chosen = beads[:, np.sort(np.argsort(-freedom, kind="stable")[:most])]
        for cut, view, own_chosen in zip(cuts, views, chosen, strict=True):
            cut.beads.extend(view.cut_beads(own_chosen, number, step_nm, cut.spot, cut.half))
    return cuts


def _sizes(fields: Sequence[Field]) -> tuple[int, int]:
    filled = [field for field in fields if len(field.places)]
    room = max((field.room() for field in filled), default=0)
    if room < _LEAST_ROOM:
        raise PsfitError(
            f"No bead was found with {_LEAST_ROOM} pixels around it: use a stack of bright, "
            "separate beads away from the edges."
        )
    spot = int(np.median([field.spot_radius() for field in filled]))
    half = min(max(2 * spot + 2, _LEAST_REACH), WIDEST_REACH, room)
    return min(spot, half), half


def _first_map(first: Sequence[Field], own: Sequence[Field], name: str) -> Warp:
    """From the first camera's pixels to another's, by the fullest fields laid over each other."""
    counts = np.array([len(field.bright()) for field in first])
    order = np.argsort(-counts, kind="stable")
    pooled = order[: np.searchsorted(np.cumsum(counts[order]), _MOST_PAIRS) + 1]
    here, there = (
        np.concatenate([fields[k].places[fields[k].bright()] for k in pooled])
        for fields in (first, own)
    )
    try:
        ours, theirs = pair_beads(here, there, name, fewest=FEWEST_BEADS, zoom=ZOOM)
    except AmbiguousBeadsError:
        raise
    except PsfitError as error:
        raise PsfitError(worded("{} Further fields of view go in {more_fields}.", error)) from None
    return Warp(cross_validated(here[ours], there[theirs] - here[ours])[0])


def _with_partners(seen: Indices, first: Field, own: Field, warp: Warp) -> Indices:
    """Those of the (cameras, n) beads `seen` that `own` shows too, with a row for it added."""
    bright = own.bright()
    if not (seen.size and bright.size):
        return np.empty((len(seen) + 1, 0), np.intp)
    distance, nearest = KDTree(own.places[bright]).query(warp(first.places[seen[0]]))
    return np.vstack([seen, bright[nearest]])[:, distance < _SAME_BEAD]
