"""Whether a block's elongated spots are single molecules, or pairs of round ones.

One spot seldom tells: two molecules two sigma apart differ little from one astigmatic one. But the
optics are the same for all spots, so their evidence adds up, and a lens stretches them all along
its two axes.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from napari_psfit.find.frames import Frames, largest_box
from napari_psfit.find.scene.psf import REAL_MISFIT, Traits
from napari_psfit.find.state import FRAME
from napari_psfit.fit.emitters import CHI2, DEVIANCE, PARAMETERS, PHOTONS, VARIANCES, Emitters, X, Y
from napari_psfit.fit.groups import GroupBatch
from napari_psfit.fit.models.gaussian import SHEAR, SIZE, STRETCH

_ELONGATED = 12.0  # chi-square, with two degrees of freedom, of a spot's stretch and shear
_RAYLEIGH = 5.0  # of his test of the axes, which chance passes once in 150 times
# Spots that are so many times as long as wide, nearly all one way, are rows of molecules.
_LONGEST, _ONE_WAY = 2.8, 0.9
_LOUDEST_VOTE = 6.0  # in deviance, so that a few odd spots cannot decide
_PAIRS_FREEDOM = 1.5  # what a pair gains by chance with its one more parameter, and a margin
_SURE = 25.0  # deviance against pairs, where pairs are to be expected


def is_elongated(emitters: Emitters) -> NDArray[np.bool_]:
    """Which emitters are surely not round."""
    return np.asarray(chi2_of_elongation(emitters) > _ELONGATED)


def chi2_of_elongation(emitters: Emitters) -> NDArray[np.float32]:
    """The deviance that a round shape would cost each, with two degrees of freedom."""
    variances = np.maximum(emitters[:, VARIANCES + STRETCH : VARIANCES + SHEAR + 1], 1e-12)
    return np.asarray((emitters[:, STRETCH : SHEAR + 1] ** 2 / variances).sum(axis=1))


def are_long_molecules(frames: Frames, lone: Emitters, if_round: Traits, crowding: float) -> bool:
    """From the emitters that have no neighbour, and the traits that round ones would have.

    `crowding` is the share of all emitters that have one.
    """
    long = lone[is_elongated(lone)]
    agreement = abs(np.exp(4j * _angles(long)).sum())
    if not agreement > max(len(long) / 2, np.sqrt(_RAYLEIGH * len(long))):
        return False
    half = np.hypot(long[:, STRETCH], long[:, SHEAR])
    is_one_way = abs(np.exp(2j * _angles(long)).mean()) > _ONE_WAY
    if is_one_way and np.median((long[:, SIZE] + half) / (long[:, SIZE] - half)) > _LONGEST:
        return False
    # Pairs are no more common than neighbours are, and a filament can line them up.
    could_be_pairs = len(long) / len(lone) < crowding
    # So can two beads, which are the same in every frame.
    changes = np.median(abs(long - np.median(long, axis=0)), axis=0)[[Y, X, STRETCH, SHEAR]]
    could_be_pairs |= changes.max() < 0.1 * np.median(half)
    if if_round.misfit > REAL_MISFIT / 3 and not could_be_pairs:
        return True  # far from a Gaussian, two explain any spot better than one
    votes = _votes_for_pairs(frames, long, if_round)
    return bool(votes.sum() < -_SURE if could_be_pairs else votes.mean() < _PAIRS_FREEDOM)


def _votes_for_pairs(frames: Frames, long: Emitters, if_round: Traits) -> NDArray[np.float64]:
    """How much better two round molecules explain each spot than a long one does."""
    box = min(if_round.loose().box + 2, largest_box(frames.chip.shape))
    y, x = np.rint(long[:, [Y, X]]).astype(np.intp).T
    top, left = frames.corners(y, x, box)
    rois = frames.cut(np.c_[long[:, FRAME], top, left].astype(np.int32), box)
    starts = long[:, None, :PARAMETERS].copy()
    starts[:, 0, [Y, X]] -= np.c_[top, left]
    one = GroupBatch(rois, if_round.loose().gaussian(), starts).on_cpu()[:, 0]

    length = long[:, SIZE] + np.hypot(long[:, STRETCH], long[:, SHEAR])
    along = np.sqrt(np.maximum(length**2 - if_round.sigma**2, 0.1))[:, None] * [-1, 1]
    starts = np.repeat(starts, 2, axis=1)
    starts[..., Y] += along * np.sin(_angles(long))[:, None]
    starts[..., X] += along * np.cos(_angles(long))[:, None]
    starts[..., PHOTONS] /= 2
    starts[..., SIZE] = if_round.sigma
    alike = replace(if_round, spread=0.02 * if_round.sigma).gaussian()
    two = GroupBatch(rois, alike, starts).on_cpu()[:, 0]
    gain = (one[:, DEVIANCE] - two[:, DEVIANCE]) / np.maximum(one[:, CHI2], 1)
    return np.asarray(np.clip(gain, -_LOUDEST_VOTE, _LOUDEST_VOTE))


def _angles(emitters: Emitters) -> NDArray[np.float32]:
    """Of the long axes."""
    return np.asarray(np.arctan2(emitters[..., SHEAR], emitters[..., STRETCH]) / 2)
