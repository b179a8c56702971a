"""How the beads' PSF varies over the field, as far as beads that are left out bear that out.

Its shape is a polynomial of the place. So is its focus, but for a plane: that may as well be the
coverslip's tilt, which says nothing of the next sample.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_psfit.analysis.columns import Floats
from napari_psfit.calibration.grid import NODES, POLYNOMIALS, node_places, polynomials
from napari_psfit.calibration.measured.average import Average
from napari_psfit.calibration.measured.field import Bead
from napari_psfit.calibration.measured.smooth import SmoothVolume

_SPARE_BEADS = 2  # beyond two for each coefficient
_MOST_LEVERAGE = (
    5.0  # times a bead's own variance, that a polynomial may have anywhere in the field
)
_BETTER = 0.6  # of the squared error on beads that are left out, for a polynomial to be taken
_LEAST_CHANGE, _LEAST_BOW_NM = 0.02, 10.0  # RMS over the beads: less moves z by a few nanometres
_JUDGED_PLANES = 15


@dataclass(frozen=True, eq=False)
class Variation:
    """For each node of the grid, its shares of the beads' `differences` from their `average`.

    `bows_nm` is the stage's position at which a node is in focus, from that of the middle.
    """

    average: SmoothVolume
    differences: Sequence[SmoothVolume]
    shares: Floats
    bows_nm: Floats

    def at(self, axes: Sequence[Floats]) -> Floats:
        """(nodes, z, y, x), on the grid of `axes`."""
        bumps = self.differences[0].bumps
        heights = np.tensordot(self.shares, [each.heights for each in self.differences], 1)
        shifted = ([axes[0] - bow, *axes[1:]] for bow in self.bows_nm)
        return np.array(
            [
                self.average.at(at) + SmoothVolume(bumps, own).at(at)
                for at, own in zip(shifted, heights, strict=True)
            ]
        )


def variations(
    averages: Sequence[Average], shapes: Sequence[tuple[int, int]], spot: int
) -> list[Variation] | None:
    """For each camera, whose frames have these `shapes`; or None if no camera's PSF varies.

    The beads are given their `bow_nm`.
    """
    if len(averages[0].kept) < 2 * POLYNOMIALS[1] + _SPARE_BEADS:
        return None
    bows, found = _bows_nm(averages[0].kept, shapes[0]), []
    for average, shape in zip(averages, shapes, strict=True):
        where, nodes = _where(average.kept, shape), polynomials(node_places(shape), shape)
        differences = average.differences()
        pixels = np.arange(-spot, spot + 1.0)
        axes = [np.linspace(*average.span_nm(), _JUDGED_PLANES + 2)[1:-1], pixels, pixels]
        values = np.array([each.at(axes).ravel() for each in differences])
        values /= np.linalg.norm(average.volume.at(axes))
        sizes = [n for n in POLYNOMIALS if _holds_for(where[:, :n], nodes[:, :n])]
        size = sizes[_best([where[:, :n] for n in sizes], values, _LEAST_CHANGE)]
        shares = nodes[:, :size] @ np.linalg.pinv(where[:, :size]) * (size > 1)
        bend = np.linalg.lstsq(where, bows)[0]
        # Straight lines between the nodes lie above a parabola, by a sixth of this on average.
        own_bows = nodes @ bend - bend[[3, 5]] @ np.square(nodes[NODES + 1] - nodes[0])[1:3] / 6
        found.append(Variation(average.volume, differences, shares, own_bows))
        for bead, bow in zip(average.kept, bows, strict=True):
            bead.bow_nm = bow
    return found if bows.any() or any(each.shares.any() for each in found) else None


def _bows_nm(beads: Sequence[Bead], shape: tuple[int, int]) -> Floats:
    """The field's curvature at each bead: none, the same along both axes, or any."""
    where, nodes = _where(beads, shape), polynomials(node_places(shape), shape)
    fields = np.array([bead.field for bead in beads])
    flat = np.c_[fields[:, None] == np.unique(fields), where[:, 1:3]]
    bends = [np.empty((len(beads), 0))]
    for mix in (np.array([[1.0], [0], [1]]), np.eye(3)):
        design, wanted = (np.c_[each[:, :3], each[:, 3:] @ mix] for each in (where, nodes))
        # One number a bead needs fewer beads than a whole volume does.
        if len(beads) >= flat.shape[1] + 2 * mix.shape[1] + 3 and _reaches(design, wanted):
            bends.append(design[:, 3:])
    foci = np.array([[bead.place[0]] for bead in beads])
    bend = bends[_best([np.c_[flat, each] for each in bends], foci, _LEAST_BOW_NM)]
    return np.asarray(bend @ np.linalg.lstsq(np.c_[flat, bend], foci)[0][flat.shape[1] :, 0])


def _where(beads: Sequence[Bead], shape: tuple[int, int]) -> Floats:
    return polynomials(np.array([bead.pixel for bead in beads], float), shape)


def _holds_for(design: Floats, nodes: Floats) -> bool:
    return len(design) >= 2 * design.shape[1] + _SPARE_BEADS and _reaches(design, nodes)


def _reaches(design: Floats, nodes: Floats) -> bool:
    """Whether the beads are spread widely enough to tell a polynomial all over the field."""
    matrix = design.T @ design + 1e-9 * np.eye(design.shape[1])
    return bool(np.sum(nodes * np.linalg.solve(matrix, nodes.T).T, axis=1).max() < _MOST_LEVERAGE)


def _best(designs: Sequence[Floats], values: Floats, least: float) -> int:
    """The number of the design that best predicts each bead's `values` from the others'."""
    best, errors = 0, []
    for number, design in enumerate(designs):
        hat = design @ np.linalg.pinv(design)
        is_shared = hat.diagonal() < 1 - 1e-6  # else the bead is alone in its field of view
        misses = (values - hat @ values)[is_shared] / (1 - hat.diagonal())[is_shared, None]
        errors.append(np.square(misses).sum() / max(is_shared.sum(), 1))
        if errors[-1] < min(_BETTER * errors[best], errors[best] - least**2):
            best = number
    return best
