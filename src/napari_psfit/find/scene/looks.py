"""Which frames share a background image: those that look alike when they are coarsely binned.

A frame's signature is about the least light in each of some bins, which molecules seldom raise. Two
signatures are alike if one is the other, scaled and with a level added, as bleaching would make it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_psfit.compute.arrays import Array, card_of, on_host, take
from napari_psfit.find.filters import variance_of
from napari_psfit.find.frames import Chip, Floats, Indices
from napari_psfit.fit.cpu.pixels import MAX_PHOTONS

FEWEST_FRAMES = 16  # that an image is learnt from: it then adds a sixteenth to a pixel's variance
_UNLIKE = 0.025  # of the bins: more than a bead or two can light
_BINS = 14  # along each axis


def signatures_of(counts: Array, chip: Chip) -> Floats:
    """(frames, bins) in photons, on the host. NaN where a bin has no usable pixel."""
    count, height, width = counts.shape
    rows, columns = (_lattice(length) for length in (height, width))
    if card_of(counts):  # from which only these rows come down
        numbers = (height * np.arange(count)[:, None] + rows.ravel()).ravel()
        (counts,) = on_host(take(counts.reshape(count * height, width), numbers))
        rows = np.arange(rows.size).reshape(rows.shape)
    pixels = (rows[:, None, :, None] * width + columns[:, None]).reshape(9, -1)
    values = counts.reshape(count, -1).take(pixels, axis=1).swapaxes(0, 1)
    if values.dtype.kind == "f":
        values = np.where(abs(values) < MAX_PHOTONS, values, np.inf)
    # The second lowest, so that one noisy pixel of an sCMOS chip has no say.
    lowest, second = np.minimum(*values[:2]), np.maximum(*values[:2])
    for pixel in values[2:]:
        lowest, second = np.minimum(lowest, pixel), np.minimum(second, np.maximum(lowest, pixel))
    photons = (second.astype(np.float32) - chip.typical_offset) * chip.typical_gain
    return np.where(photons < np.inf, photons, np.float32(np.nan))


def _lattice(length: int) -> Indices:
    """Three pixels for each bin on one axis, so far apart that no molecule lights them all."""
    gap = min(3, (length - 1) // 2)
    starts = np.linspace(0, length - 1 - 2 * gap, min(_BINS, length // 4)).astype(np.intp)
    return starts + gap * np.arange(3)[:, None]


@dataclass(frozen=True, eq=False)
class Look:
    """The `usual` signature of some frames, and how much each bin `varies` among them."""

    usual: Floats
    varies: Floats
    chip: Chip
    tolerance: float = _UNLIKE  # of `_odd_shares`

    @classmethod
    def of(cls, signatures: Floats, chip: Chip) -> Look:
        usual = _middle(signatures)
        misses = cls(usual, 0 * usual, chip).misses(signatures)
        look = cls(usual, 1.4826 * _middle(abs(misses)), chip)
        odd = np.sort(_odd_shares(look.deviations(signatures), 1))[3 * len(signatures) // 4]
        return replace(look, tolerance=_UNLIKE + 3 * float(odd))

    def misses(self, signatures: Floats) -> Floats:
        """What is left of each after a regression on the usual one."""
        usual = np.nan_to_num(self.usual)
        seen = np.where(np.isfinite(signatures + self.usual), signatures, usual)
        usual -= usual.mean()
        scale = np.maximum((seen * usual).sum(axis=1) / (usual @ usual + 1), 0)
        misses = seen - scale[:, None] * usual
        return np.asarray(misses - _middle(misses.T)[:, None])

    def deviations(self, signatures: Floats) -> Floats:
        """Their misses, in units of a pixel's noise and the usual scatter together."""
        variance = variance_of(np.fmax(signatures, self.usual), self.chip) + self.varies**2
        deviations = self.misses(signatures) / np.sqrt(variance)
        return np.where(np.isfinite(signatures + deviations), deviations, np.float32(0))

    def are_unlike(self, deviations: Floats, frames: int = 1) -> NDArray[np.bool_]:
        """Whether those of signatures, each the median of so many `frames`, are of another look."""
        return _odd_shares(deviations, frames) > self.tolerance


def mismatch_of(deviations: Floats) -> Floats:
    """Each frame's mean square, in which a few bright spots cannot weigh much."""
    return np.asarray(np.minimum(deviations**2, 9).mean(axis=-1))


def _odd_shares(deviations: Floats, frames: int) -> Floats:
    """Of the bins that are too dark. Molecules add light, so far brighter ones count for little."""
    limit = 1.25 * (1 + frames**-0.5)
    darker, brighter = (
        np.count_nonzero(a, -1) for a in (deviations < -limit, deviations > 2 * limit)
    )
    return np.asarray((darker + brighter / 8) / deviations.shape[-1])


def are_typical(signatures: Floats, chip: Chip) -> NDArray[np.bool_]:
    """Those that match the others about as well as most do. One odd frame would spoil an image."""
    mismatches = mismatch_of(Look.of(signatures, chip).deviations(signatures))
    return np.asarray(mismatches <= 1.5 * np.median(mismatches))


def groups_alike(signatures: Floats, chip: Chip) -> list[Indices]:
    """The frames, parted in two again and again while the parts differ by more than the noise."""
    every = np.arange(len(signatures))
    if len(every) <= FEWEST_FRAMES:
        return [every]
    is_upper = _parted(Look.of(signatures, chip).misses(signatures))
    if is_upper.all() or not is_upper.any():
        return [every]
    parts = every[is_upper], every[~is_upper]
    few, many = (Look.of(signatures[part], chip) for part in sorted(parts, key=len))
    deviations = many.deviations(few.usual[None])[0]
    if not many.are_unlike(np.array([deviations, -deviations]), min(map(len, parts))).any():
        return [every]
    return [part[group] for part in parts for group in groups_alike(signatures[part], chip)]


def _parted(misses: Floats) -> NDArray[np.bool_]:
    """Otsu's two classes, along the first principal component."""
    centred = misses - misses.mean(axis=0)
    along = centred[np.square(centred).sum(axis=1).argmax()]
    for _ in range(8):  # by power iteration
        along = (centred @ along) @ centred
        along /= max(np.linalg.norm(along), 1e-30)
    scores = centred @ along
    ranked, below = np.sort(scores), np.arange(1, len(scores))
    between = np.cumsum(ranked)[:-1] ** 2 / (below * (len(scores) - below))
    return np.asarray(scores > ranked[between.argmax()])


def _middle(values: NDArray[Any]) -> Floats:
    """Each bin's median. NaN sorts last, and so spoils it only where most frames lack the bin."""
    return np.asarray(np.sort(np.ascontiguousarray(values.T))[:, len(values) // 2])
