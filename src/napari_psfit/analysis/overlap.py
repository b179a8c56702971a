"""How well each row lies on the rows of other times, and which way it should move to lie better.

The rows of other times are blurred into a density, and a row's score is the logarithm of that
density at its place. After Ma et al. (2024), who count close pairs.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_psfit.analysis.columns import Floats, Ints
from napari_psfit.compute.jit import kernel

_REACH = 3.0  # widths
_PAIR_BUDGET = 15_000_000
_BLOCK_ROWS = 2**13  # that are worked on at once, to keep memory low
_FLOOR = np.exp(-(2.5**2) / 2)  # added to the density: a row with less has no neighbour


@dataclass(frozen=True)
class Match:
    """For each row: its score, and for each axis the score's slope and its downward curvature.

    `weight` is in proportion to the curvature that the row is expected to have, and is never
    negative, as a single row's own curvature may be.
    """

    score: Floats
    weight: Floats
    slope: Floats
    curvature: Floats

    def information(self, axes: slice) -> float:
        """The inverse variance of the shift that one row measures, less three standard errors."""
        curvature = self.curvature[:, axes].mean(axis=1)
        sure = max(float(curvature.mean() - 3 * curvature.std() / np.sqrt(len(curvature))), 0)
        return float(sure**2 / (float(np.mean(self.slope[:, axes] ** 2)) + 1e-300))


class Density:
    """The rows at `place`, (n, 3), each blurred so that a usual pair has the `widths`.

    `spread` is each row's variance, as a multiple of the usual one. Rows whose `time` is less than
    `apart` from a row's own do not count for it, so that only structure that lasts can.
    """

    def __init__(
        self, place: Floats, time: Ints, spread: Floats, widths: Floats, apart: int
    ) -> None:
        self.widths, self._time, self._spread, self._apart = widths, time, spread, apart
        self._corner = place[:, :2].min(axis=0) / widths[:2] - _REACH
        self._line = int((place[:, 1].max() / widths[1] - self._corner[1]) / _REACH) + 2
        self._blocks = [slice(at, at + _BLOCK_ROWS) for at in range(0, len(place), _BLOCK_ROWS)]
        self._keys = np.concatenate([self._keys_of(place[rows] / widths) for rows in self._blocks])
        self._order = np.argsort(self._keys)
        self._keys.sort()
        self._sorted = np.empty((len(place), 5))
        for rows in self._blocks:
            self._sorted[rows] = self._points(place[self._order[rows]], self._order[rows])
        self._partners = int(np.clip(_PAIR_BUDGET / len(place), 48, 400))

    def match(self, place: Floats, rows: Ints | slice) -> Match:
        """How the `rows` would lie at `place`."""
        points = self._points(place, rows)
        return self._as_match(self._sums(points, self._keys_of(points), 0))

    def match_all(self) -> Match:
        """How all rows lie where they are."""
        shapes = (), (), (3,), (3,)
        columns: list[Any] = [np.empty((len(self._order), *one), np.float32) for one in shapes]
        for rows in self._blocks:
            part = self._as_match(self._sums(self._sorted[rows], self._keys[rows], rows.start))
            for column, values in zip(columns, vars(part).values(), strict=True):
                column[self._order[rows]] = values
        return Match(*columns)

    def _points(self, place: Floats, rows: Ints | slice) -> Floats:
        return np.column_stack([place / self.widths, self._time[rows], self._spread[rows] / 2])

    def _keys_of(self, points: Floats) -> Ints:
        cell = np.floor((points[:, :2] - self._corner) / _REACH).astype(np.int64)
        return np.asarray(cell[:, 0] * self._line + cell[:, 1])

    def _sums(self, points: Floats, keys: Ints, first: int) -> Floats:
        grid = self._sorted, self._keys, self._line
        return _sum_neighbours(points, keys, first, *grid, self._partners, self._apart)

    def _as_match(self, sums: Floats) -> Match:
        density = sums[:, :1] + _FLOOR
        weight, slope, second = np.split(sums[:, 1:] / density, [1, 4], axis=1)
        curvature = (weight - second + slope**2) / self.widths**2
        return Match(np.log(density[:, 0] / _FLOOR), weight[:, 0], slope / self.widths, curvature)


@kernel
def _sum_neighbours(
    points: Floats,
    keys: Ints,
    first: int,
    others: Floats,
    cells: Ints,
    line: int,
    partners: int,
    apart: int,
) -> Floats:
    """The density at each point, and the sums from which its two derivatives follow.

    Where rows are crowded, each meets an even sample of about `partners` neighbours.
    """
    sums, runs = np.zeros((len(points), 8)), np.zeros((3, 2), np.int64)
    for i in range(len(points)):
        if i == 0 or keys[i] != keys[i - 1]:
            for k in range(3):  # three cells side by side are one run of rows
                runs[k, 0] = np.searchsorted(cells, keys[i] + (k - 1) * line - 1)
                runs[k, 1] = np.searchsorted(cells, keys[i] + (k - 1) * line + 2)
        stride = (runs[:, 1].sum() - runs[:, 0].sum()) // partners + 1
        skip = ((first + i) * 2654435761 >> 8) % stride  # another sample for each row
        for k in range(3):
            for j in range(runs[k, 0] + skip, runs[k, 1], stride):
                dy, dx = others[j, 0] - points[i, 0], others[j, 1] - points[i, 1]
                dz, inverse = others[j, 2] - points[i, 2], 1 / (others[j, 4] + points[i, 4])
                squared = (dy * dy + dx * dx + dz * dz) * inverse
                if squared < 16 and abs(others[j, 3] - points[i, 3]) >= apart:
                    height = stride * inverse * np.exp(-squared / 2)
                    dy, dx, dz = dy * inverse, dx * inverse, dz * inverse
                    sums[i, 0] += height
                    sums[i, 1] += height * inverse
                    for axis, pull in enumerate((dy, dx, dz)):
                        sums[i, 2 + axis] += height * pull
                        sums[i, 5 + axis] += height * pull * pull
    return sums
