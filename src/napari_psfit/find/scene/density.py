"""How densely molecules lie, here and now, and what follows from that.

The rate at a place is the block's, corrected by the peaks that its own frame has within `WIDE`. No
other frame has a say in it, so the picture cannot sharpen itself. The penalty for one more emitter
follows from the rate's logarithm, and so does the chance that a row hides another molecule.

The likelihood test misses a second molecule that has the share f of a row's light out to the
distance d, where f (1 − f) d² = u², and u² = σ ε √(2 penalty) for a row with the error ε. The row
then lies f d from the brighter one. The molecules within d grow as d to `Density.dimension`.

So a row's error is a mixture of two laws, with and without such a molecule. The interval that holds
68% of it is close to the geometric mean of their deviations, weighted by their chances.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_psfit.compute.jit import step
from napari_psfit.compute.portable import Floats, Ints, Table, each, rowwise
from napari_psfit.find.neighbours import Among, neighbour_counts
from napari_psfit.find.rows import EXTRA
from napari_psfit.find.scene.psf import Traits
from napari_psfit.find.state import ALONE, PENALTY
from napari_psfit.fit.rows import CHI2, ERRORS, PHOTONS, SIGMA_Y, X, Y

REACH = 4.0  # widths of the PSF, within which another molecule may hide in a row, or pull it
WIDE = 1.7  # times `Traits.room`, and so over a micrometre: within it the rate is measured

_SOCIABLE = 0.2  # neighbours a row: where they are much rarer, a row without one is a lone spot
_SHARES = np.linspace(0.1, 0.9, 41)  # a fainter molecule hardly moves a row


def count_neighbours(places: NDArray[Any], reach: float, among: Any = True) -> NDArray[np.intp]:
    """For (frame, y, x) on the host, how many others `among` them lie within `reach`."""
    table = np.c_[places[:, [1, 2, 0]], np.broadcast_to(among, len(places))].astype("f4", "C")
    return np.asarray(neighbour_counts(table, 2, (0, 0), reach, Among(3, 1)), np.intp)


class Penalties(NamedTuple):
    """What an emitter must explain, in deviance, as `set_penalties` takes it."""

    peaks: float  # within `WIDE` of a molecule, on average
    touching: float  # other molecules whose light touches one's, on average
    even: float  # where there is one of those
    slope: float  # for each factor of e by which there are more
    freedom: float  # more beside a lone spot, for a depth or another camera
    lone: float  # the most


class Hiding(NamedTuple):
    """What `Density.hiding` makes of a block, for `find_error_factors`."""

    peaks: float
    neighbours: float
    part: float  # of a row's neighbourhood, in which a molecule would hide
    chance: float  # that one does, for each neighbour and photon, at an error of a pixel
    power: float  # of the error, as which that grows
    shift: float  # its variance, for each pixel of error
    misfit: float  # what the PSF's adds to a variance, for each photon
    doubt: float  # that a row which shows no neighbour is a lone spot


@dataclass(frozen=True)
class Density:
    """What a sample of a block's emitters says of their neighbours.

    Attributes
    ----------
    neighbours, touching, peaks
        Around an emitter, on average: others within `REACH` and `Traits.room`, and peaks
        within `WIDE`.
    dimension
        1 where molecules lie along filaments, and 2 over a plane.
    by_chance
        How far neighbours are met by chance, and so may have more: near 0 if all are lone pairs.
    photons, error, chi2
        Of a typical emitter; the error is in pixels.
    """

    neighbours: float = 0.0
    touching: float = 0.0
    peaks: float = 1.0
    dimension: float = 1.5
    by_chance: float = 1.0
    photons: float = np.inf
    error: float = 0.0
    chi2: float = 1.0

    @classmethod
    def of(
        cls, places: NDArray[Any], has_peak: Any, photons: NDArray[Any], errors: NDArray[Any],
        traits: Traits, chi2: float = 1.0,
    ) -> Density:  # fmt: skip
        """From each emitter's (frame, y, x)."""
        if not len(places):
            return cls()
        shell, sigma = 1.5, traits.sigma
        near, counts, far = (
            count_neighbours(places, REACH * sigma * shell**power) for power in (-1, 0, 1)
        )
        inner, outer = (counts - near).sum() / 2 + 1, (far - counts).sum() / 2 + 1  # pairs
        found, variance = np.log(outer / inner) / np.log(shell), 1 / inner + 1 / outer
        trust = 1 / (1 + variance / (np.log(shell) / 2) ** 2)  # against 1.5 ± 0.5
        # By Poisson's law an emitter with a neighbour has the usual number more. Rows hide about
        # half of those, and a sample with few neighbours may lack them by luck.
        triples = 2 * (np.sum(counts * (counts - 1)) + 10 * np.mean(counts == 0))
        return cls(
            float(np.mean(counts)),
            float(np.mean(count_neighbours(places, traits.room))),
            float((count_neighbours(places, WIDE * traits.room, has_peak).sum() + 1) / len(places)),
            float(np.clip(cls.dimension + trust * (found - cls.dimension), 1, 2)),
            float(min(triples / max(counts.sum() * np.mean(counts), 1), 1)),
            float(np.mean(photons)),
            float(np.median(errors)),
            chi2,
        )

    @property
    def alone(self) -> float:
        """The chance that no other molecule's light touches a spot's, by Poisson's law."""
        return math.exp(-self.touching)

    def hiding(self, sigma: float, area: float, penalties: Penalties, box: int) -> Hiding:
        """`area` is that of the pixels whose noise a lone spot's photons have."""
        power, reach, product = self.dimension, REACH * sigma, _SHARES * (1 - _SHARES)
        penalty = penalty_at.py_func(penalties, self.touching)  # type: ignore[attr-defined]
        # A free depth or stretch hides a molecule as a spot that much wider would.
        scale = max(area / (8 * np.pi * sigma), sigma) * np.sqrt(2 * penalty)
        within = (scale / product / reach**2) ** (power / 2)
        # The neighbours are rows too: each hides some, and none was seen where a molecule hides.
        part = min(np.mean(within) * self.error ** (power / 2), 0.5)
        moves = np.average(np.minimum(_SHARES, 1 - _SHARES) ** 2 / product, weights=within)
        # What a fit leaves of a spot is spread over the pixels that tell its place, and it has
        # taken as much again into that place.
        misfit = 2 * max(self.chi2 - 1, 0) * box**2 / area
        values = (
            self.peaks,
            self.neighbours,
            part,
            self.by_chance * np.mean(within) / (1 - part) / self.photons,
            power / 2,
            power / (power + 2) / 2 * moves * scale,
            misfit / self.photons,
            min(self.neighbours / _SOCIABLE, 1),
        )
        return Hiding(*map(float, values))


@step
def rate_here(peaks: int, usual: float) -> float:
    """Over the block's, where so many `peaks` lie near: a posterior mean, whose gamma prior is
    worth three peaks."""
    return (peaks + 3) / (usual + 3)


@step
def penalty_at(penalties: Penalties, touching: float) -> float:
    """Twice the log odds against one more molecule, where so many are `touching`."""
    odds = penalties.even - penalties.slope * math.log(max(touching, 1e-6))
    return min(odds, penalties.lone) + penalties.freedom * math.exp(-touching)


@rowwise
def set_penalties(emitters: Table, peaks: Ints, penalties: Penalties) -> None:
    """From the count of `peaks` within `WIDE` of each."""
    for n in each(len(emitters)):
        touching = penalties.touching * rate_here(peaks[n], penalties.peaks)
        emitters[n, PENALTY] = penalty_at(penalties, touching)
        emitters[n, ALONE] = math.exp(-touching)


@step
def with_hidden(
    hiding: Hiding, seen: float, photons: float, error: float, variance: float
) -> float:
    """`variance`, with what may hide in a row that has this `error`, among `seen` neighbours."""
    expected = seen * (1 + seen * hiding.part) * photons * hiding.chance * error**hiding.power
    chance = max(1 - math.exp(-expected), 1e-9)
    return float(variance * (1 + expected / chance * hiding.shift * error / variance) ** chance)


@step
def bound_of(rows: Table, n: int) -> float:
    return float(max((rows[n, ERRORS + Y] ** 2 + rows[n, ERRORS + X] ** 2) / 2, 1e-12))


@rowwise
def find_error_factors(
    rows: Table, own: Table, counts: Ints, peaks: Ints, hiding: Hiding, factors: Floats
) -> None:
    """`own` has the errors of each row's own frame, which must tell a hidden molecule.

    `counts` are of the good rows within `REACH`, and `peaks` of those within `WIDE`.
    """
    for n in each(len(rows)):
        bound, single, photons = bound_of(rows, n), bound_of(own, n), max(rows[n, PHOTONS], 0.0)
        chi2 = rows[n, CHI2] if rows[n, CHI2] > 1 else 1.0
        # The PSF's misfit is much the same in each frame of a blink, and averages only in part.
        misfit = hiding.misfit * photons * math.sqrt(bound * single)
        variance = bound + hiding.doubt * misfit
        if counts[n] > 0:
            variance = bound * chi2 + misfit  # its neighbours' misfit reaches it too
        usual = hiding.neighbours * rate_here(peaks[n], hiding.peaks)
        seen = max((counts[n] + usual) / 2, usual)
        variance = with_hidden(hiding, seen, photons, math.sqrt(single * chi2), variance)
        factors[n] = math.sqrt(variance / bound) if variance > bound else 1.0


@rowwise
def widen_errors(rows: Table, factors: Floats, has_depth: bool) -> None:
    """Those of the place, and of the widths that give z."""
    for n in each(len(rows)):
        for axis in range(2):
            rows[n, ERRORS + Y + axis] *= factors[n]
            rows[n, ERRORS + SIGMA_Y + axis] *= factors[n]
        if has_depth:
            rows[n, EXTRA + 1] *= factors[n]
