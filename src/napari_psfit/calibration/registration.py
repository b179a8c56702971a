"""Which bead of one view is which of another, with no starting guess.

A bead and two of its neighbours make a triangle whose shape no shift, turn or zoom changes. Like
triangles in the two views suggest maps, which are tried on the beads around them. The best are
then grown outwards over the field, bending as they go.
"""

from __future__ import annotations

from itertools import permutations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree
from scipy.special import gammainc
from skimage.transform import estimate_transform

from napari_psfit.analysis.columns import Floats
from napari_psfit.base.errors import PsfitError
from napari_psfit.calibration.warp import Polynomial, Warp, terms_of

Indices = NDArray[np.intp]

_ANCHORS = 100  # first beads of the first view, whose triangles are looked for in the other
_CORNERS, _WITNESSES = 6, 12  # neighbours that make triangles, and that a map is first tried on
_LIKE_TRIANGLES = 3
_GROWN = 12
_NEAR = 2.0  # pixels
_BY_CHANCE = 1e-3  # the odds, at most, that strangers would pair as well
_TESTABLE = 5  # pairs, of which an affine map takes up three
_RIVAL = 0.75  # of the best map's pairs, that make another as credible
_WORST_FIT = 0.3  # pixels RMS, between like cameras


class AmbiguousBeadsError(PsfitError):
    """Beads that pair in more than one way."""


class _Pairing(NamedTuple):
    warp: Warp
    ours: Indices
    theirs: Indices


def moved(transform: Floats, points: Floats) -> Floats:
    """(n, 2) `points` through a (2, 3) affine `transform`."""
    return points @ transform[:, :2].T + transform[:, 2]


def register(here: Floats, there: Floats, name: str) -> tuple[Floats, float]:
    """The affine map between the beads of two like cameras, and the RMS distance left."""
    ours, theirs = pair_beads(here, there, name, fewest=3, zoom=1.15)
    for _ in range(3):
        transform = estimate_transform("affine", here[ours], there[theirs])
        distance = transform.residuals(here[ours], there[theirs])
        is_near = distance < max(4 * np.median(distance), _WORST_FIT)
        ours, theirs = ours[is_near], theirs[is_near]
    left = float(np.sqrt(np.mean(np.square(distance[is_near]))))
    if left > _WORST_FIT:
        raise _unmatched(here, there, name, 3)
    return transform.params[:2], left


def pair_beads(
    here: Floats, there: Floats, name: str, *, fewest: int, zoom: float
) -> tuple[Indices, Indices]:
    """The indices of the beads that are the same in two views, each (n, 2), the best first.

    The views may be shifted, turned by any angle, mirrored, magnified up to `zoom` times and a
    little distorted, and each may have beads that the other lacks. `name` is that of the second.
    """
    if min(len(here), len(there)) < fewest:
        raise _unmatched(here, there, name, fewest)
    seeds, tried = _seeds(here, there, zoom)
    found: list[_Pairing] = []
    known: set[tuple[int, int]] = set()
    for ours, theirs in seeds:
        if len(known.intersection(zip(ours, theirs, strict=True))) < 3:
            if pairing := _grown(here, there, ours, theirs):
                found.append(pairing)
                known.update(zip(pairing.ours, pairing.theirs, strict=True))
            if len(found) == _GROWN:
                break
    found.sort(key=lambda pairing: -len(pairing.ours))
    if not found or len(found[0].ours) < fewest or not _is_credible(found[0], here, there, tried):
        raise _unmatched(here, there, name, fewest)
    best, *others = found
    for other in others:
        apart = np.median(np.hypot(*(other.warp(here[other.ours]) - best.warp(here[other.ours])).T))
        is_as_good = len(other.ours) - 2 >= _RIVAL * (len(best.ours) - 2)
        repeats = len(other.ours) >= _WITNESSES and _is_credible(other, here, there, tried)
        if apart > 2 * _NEAR and (is_as_good or repeats):
            raise AmbiguousBeadsError(
                f"The beads of {name} match the first one's in more than one way: "
                "use a field with more beads, in no regular pattern."
            )
    return best.ours, best.theirs


def _unmatched(here: Floats, there: Floats, name: str, fewest: int) -> PsfitError:
    return PsfitError(
        f"The beads of {name} ({len(there)} found) cannot be matched to the first one's "
        f"({len(here)}): record the same {fewest} or more beads in both, not in a line."
    )


def _triangles(points: Floats, anchors: int) -> tuple[Indices, NDArray[np.complex128]]:
    """(n, 3) corners, and each third corner's place if the first two were at 0 and 1."""
    near = KDTree(points).query(points[:anchors], min(_CORNERS + 1, len(points)))[1]
    corners = near[:, [(0, *ends) for ends in permutations(range(1, near.shape[1]), 2)]]
    corners = corners.reshape(-1, 3)
    first, second, third = (points @ [1j, 1])[corners].T
    # The longer side makes the steadier base.
    is_steady = (abs(second - first) >= 0.9 * abs(third - first)) & (abs(second - first) > _NEAR)
    return corners[is_steady], (third - first)[is_steady] / (second - first)[is_steady]


def _seeds(here: Floats, there: Floats, zoom: float) -> tuple[list[tuple[Indices, Indices]], int]:
    """Small sets of pairs that a similarity lines up, the best first, and the number tried."""
    (ours, our_shapes), (theirs, shapes) = _triangles(here, _ANCHORS), _triangles(there, len(there))
    if not (len(ours) and len(theirs)):
        return [], 0
    around = KDTree(here).query(here, min(_WITNESSES, len(here)))[1]
    like, target = KDTree(np.c_[shapes.real, shapes.imag]), there @ [1j, 1]
    count = min(_LIKE_TRIANGLES, len(shapes))
    bases, witnesses, placed = np.repeat(ours[:, :2], count, axis=0), [], []
    for mirror in (1, -1):
        matches = like.query(np.c_[our_shapes.real, mirror * our_shapes.imag], count)[1]
        source, ends = here @ [mirror * 1j, 1], target[theirs[np.ravel(matches), :2]]
        turns = np.diff(ends) / np.diff(source[bases])
        alike = abs(np.log(abs(turns[:, 0]))) < np.log(zoom)
        near = around[bases[:, 0]]
        placed.append((ends[:, :1] + turns * (source[near] - source[bases[:, :1]]))[alike])
        witnesses.append(near[alike])
    near, places = np.concatenate(witnesses), np.concatenate(placed)
    distance, partner = KDTree(there).query(np.stack([places.imag, places.real], axis=-1))
    is_near = distance < _NEAR
    best = np.argsort(np.minimum(distance, _NEAR).sum(axis=1), kind="stable")[: 20 * _GROWN]
    return [(near[k, is_near[k]], partner[k, is_near[k]]) for k in best], len(near)


def _grown(here: Floats, there: Floats, ours: Indices, theirs: Indices) -> _Pairing | None:
    """The pairs that a seed leads to, taking in twice as many beads at each step."""
    if len(ours) < 3:
        return None
    order, tree = np.argsort(np.hypot(*(here - here[ours].mean(axis=0)).T)), KDTree(there)
    steps = int(np.ceil(np.log2(max(len(here) / _WITNESSES, 1))))
    for step in range(1, steps + 3):
        if len(ours) < 3 or np.linalg.eigvalsh(np.cov(here[ours].T))[0] < _NEAR**2:
            return None
        degree = max([1] + [k for k in (2, 3) if len(ours) >= 2 * k * terms_of(k)])
        warp = Warp(Polynomial.fit(here[ours], there[theirs] - here[ours], degree)[0])
        reached = order[: _WITNESSES * 2**step]
        distance, nearest = tree.query(warp(here[reached]))
        closest = np.argsort(distance)[: np.count_nonzero(distance < _NEAR)]
        theirs, first = np.unique(nearest[closest], return_index=True)  # one partner each
        ours = reached[closest[first]]
    return _Pairing(warp, ours, theirs) if len(ours) >= 3 else None


def _is_credible(pairing: _Pairing, here: Floats, there: Floats, tried: int) -> bool:
    """Whether more beads pair up, and more closely, than among the `tried` maps chance gives."""
    count = len(pairing.ours)
    if count < _TESTABLE:
        return 2 * count >= min(len(here), len(there))
    distance = np.sort(np.hypot(*(pairing.warp(here[pairing.ours]) - there[pairing.theirs]).T))
    free = pairing.warp.displacement.coefficients.shape[1]
    # The fit has pulled the pairs closer than their errors.
    radius = distance[free:] * np.sqrt(count / max(count - free, 1))
    by_chance = len(here) * len(there) * np.pi * radius**2 / np.prod(np.ptp(there, axis=0) + _NEAR)
    odds = gammainc(np.arange(1, len(radius) + 1), by_chance)  # of so many Poisson events or more
    return bool(tried * len(odds) * odds.min(initial=1) < _BY_CHANCE)
