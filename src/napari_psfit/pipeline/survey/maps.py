"""Whether the maps between cameras still hold, judged on the movie's own molecules."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from napari_psfit.find.cameras import detector_for
from napari_psfit.find.peaks import Peaks
from napari_psfit.find.spots import Spots
from napari_psfit.fit.models.cameras import Cameras, Doubles

_MOST_PEAKS, _FEWEST_PAIRS = 500, 20
_ALIKE = 1.5  # pixels, between the steps of two pairs of peaks, each of which is a whole pixel
_FARTHEST = (0.25, 0.75)  # pixels; a measured PSF's peak moves with depth, where it has coma
_SURE = 4.0  # standard errors


def doubts_of_maps(spots: Spots, psf: Cameras) -> tuple[str, ...]:
    """A sentence for each camera whose spots lie some way from the first camera's."""
    first, *others = (
        detector_for(sight.psf).find(frames, spots.threshold).part(slice(_MOST_PEAKS))
        for frames, sight in zip(spots.frames.cameras, psf.sights, strict=True)
    )
    doubts = []
    for number, (own, sight) in enumerate(zip(others, psf.sights[1:], strict=True), 1):
        places, how_far = sight.to_first(np.c_[own.y, own.x].astype(float)), None
        if len(steps := _common_steps(first, own, places)) >= _FEWEST_PAIRS:
            (dy, dx), error = steps.mean(axis=0), steps.std(axis=0).max() / math.sqrt(len(steps))
            if math.hypot(dy, dx) > _FARTHEST[psf.has_depth] + _SURE * error:
                how_far = f"{dy:+.1f} px in y and {dx:+.1f} px in x"
        elif (apart := _typical_distance(first, own, places)) > 2 * _ALIKE:
            how_far = f"about {apart:.0f} px"
        if how_far:
            doubts.append(
                f"Channel {number}'s molecules lie {how_far} from where the calibration puts them: "
                "give the movies in its order, or calibrate again on the same part of the camera."
            )
    return tuple(doubts)


def _typical_distance(first: Peaks, own: Peaks, places: Doubles) -> float:
    """To the first camera's nearest peak, if that is surely the same molecule, and else 0.

    A wrong map that is bent has no common step. But a peak's brightness then still goes with that
    of its nearest, and not with the next nearest's, as it would by uneven light alone.
    """
    apart = np.hypot(places[:, :1] - first.y, places[:, 1:] - first.x)
    apart[(own.frame[:, None] != first.frame) | np.isnan(apart)] = np.inf
    rows = np.flatnonzero(np.isfinite(apart).sum(axis=1) > 1)
    if len(rows) < _FEWEST_PAIRS:
        return 0.0
    nearest, second = np.argsort(apart[rows])[:, :2].T
    gain = _likeness(own.photons[rows], first.photons[nearest])
    gain -= _likeness(own.photons[rows], first.photons[second])
    is_sure = gain * math.sqrt(len(rows) / 2) > _SURE
    return float(np.median(apart[rows, nearest])) if is_sure else 0.0


def _likeness(one: NDArray[np.floating], other: NDArray[np.floating]) -> float:
    """Spearman's rank correlation."""
    return float(np.asarray(np.corrcoef(np.argsort(np.argsort([one, other]))))[0, 1])


def _common_steps(first: Peaks, own: Peaks, places: Doubles) -> Doubles:
    """From the first camera's peak to this one's, mapped to `places`, of molecules that both see.

    Those pile up at one step, where chance pairs spread out. And unlike the neighbours in a regular
    pattern, their brightnesses go together.
    """
    i, j = np.nonzero((own.frame[:, None] == first.frame) & np.isfinite(places[:, :1]))
    steps: Doubles = places[i] - np.c_[first.y, first.x][j]
    if len(steps) < _FEWEST_PAIRS:
        return steps[:0]
    tree = KDTree(steps)
    step = steps[tree.query_ball_point(steps, _ALIKE, return_length=True).argmax()]
    step = steps[tree.query_ball_point(step, _ALIKE)].mean(axis=0)
    near, around = (tree.query_ball_point(step, _ALIKE * times) for times in (1, 3))
    if len(near) < max(_FEWEST_PAIRS, len(around) / 2):
        return steps[:0]
    is_sure = _likeness(own.photons[i[near]], first.photons[j[near]]) * len(near) ** 0.5 > _SURE
    return steps[np.array(near if is_sure else [], np.intp)]
