"""Exact DBSCAN on a grid, in time and memory that grow with the rows and not with their pairs.

The cells' diagonal is the radius, so all rows of a cell are neighbours (Gunawan, 2013). A crowded
cell is then core without any test, and two cells are joined by the first close pair that is found.
"""

from __future__ import annotations

from itertools import product

import numpy as np
from numpy.typing import NDArray

from napari_psfit.analysis.columns import Floats, Ints
from napari_psfit.base.errors import PsfitError, worded
from napari_psfit.compute.jit import kernel, step
from napari_psfit.progress import checkpoint

Flags = NDArray[np.bool_]

_REACH = 2  # cells to either side that the radius spans, in 2D and in 3D


class Grid:
    """`points`, (n, 2) or (n, 3), sorted into cells for the search within `radius`."""

    def __init__(self, points: Floats, radius: float) -> None:
        side, dimensions = radius / np.sqrt(points.shape[1]) * (1 - 1e-9), points.shape[1]
        keys, strides = np.zeros(len(points), np.int64), [1]
        for axis in points.T:
            cell = (axis - axis.min()) // side + _REACH
            strides.append(strides[-1] * (int(cell.max()) + _REACH + 1))
            if strides[-1] >= 2**62:
                raise PsfitError(
                    worded(
                        "The rows lie too many radii apart: raise {radius_nm}, or filter out the "
                        "rows that lie far from all others."
                    )
                )
            keys += cell.astype(np.int64) * strides[-2]
        self._order = np.argsort(keys)
        keys = keys[self._order]
        starts = np.flatnonzero(np.diff(keys, prepend=-1, append=-1))
        # Neighbouring cells lie in a few lines along the first axis, each a run of sorted keys.
        steps = np.array(list(product(range(-_REACH, _REACH + 1), repeat=dimensions - 1)))
        lines = steps @ np.array(strides[1:-1], np.int64)
        self._cells = (points[self._order], starts, keys[starts[:-1]], lines, radius**2)

    def neighbours(self, enough: int | None = None) -> Ints:
        """How many points lie within the radius of each, itself too; past `enough`, at least so."""
        return self._unsorted(_count(*self._cells, enough or len(self._order)))

    def clusters(self, min_count: int) -> Ints:
        """Each point's cluster or −1, numbered as scikit-learn does: by its first core point."""
        is_core = _count(*self._cells, min_count) >= min_count
        checkpoint()
        roots = np.repeat(_join(*self._cells, is_core), np.diff(self._cells[1]))
        checkpoint()
        first = np.full(len(self._cells[2]), len(roots))
        np.minimum.at(first, roots[is_core], self._order[is_core])
        labels = np.where(is_core, np.argsort(np.argsort(first))[roots], -1)
        _add_borders(*self._cells, is_core, labels)
        return self._unsorted(labels)

    def _unsorted(self, values: Ints) -> Ints:
        result = np.empty_like(values)
        result[self._order] = values
        return result


@step
def _is_near(points: Floats, i: int, j: int, radius2: float) -> bool:
    distance2 = 0.0
    for axis in range(points.shape[1]):
        distance2 += (points[i, axis] - points[j, axis]) ** 2
    return distance2 <= radius2


@step
def _advance(keys: Ints, cell: int, lines: Ints, low: Ints, high: Ints) -> None:
    """Move each line's run of cells, from `low` to before `high`, on to those around `cell`."""
    for line in range(len(lines)):
        middle = keys[cell] + lines[line]
        while low[line] < len(keys) and keys[low[line]] < middle - _REACH:
            low[line] += 1
        while high[line] < len(keys) and keys[high[line]] <= middle + _REACH:
            high[line] += 1


@kernel
def _count(
    points: Floats, starts: Ints, keys: Ints, lines: Ints, radius2: float, enough: int
) -> Ints:
    counts = np.empty(len(points), np.int64)
    low, high = np.zeros_like(lines), np.zeros_like(lines)
    for cell in range(len(keys)):
        _advance(keys, cell, lines, low, high)
        for i in range(starts[cell], starts[cell + 1]):
            count = starts[cell + 1] - starts[cell]
            for line in range(len(lines)):
                for other in range(low[line], high[line]):
                    if other != cell and count < enough:
                        for j in range(starts[other], starts[other + 1]):
                            count += _is_near(points, i, j, radius2)
            counts[i] = count
    return counts


@step
def _root(parents: Ints, cell: int) -> int:
    while parents[cell] != cell:
        parents[cell] = parents[parents[cell]]
        cell = parents[cell]
    return cell


@step
def _touch(points: Floats, starts: Ints, is_core: Flags, a: int, b: int, radius2: float) -> bool:
    """Whether a core point of cell `a` is near one of cell `b`."""
    for i in range(starts[a], starts[a + 1]):
        if is_core[i]:
            for j in range(starts[b], starts[b + 1]):
                if is_core[j] and _is_near(points, i, j, radius2):
                    return True
    return False


@kernel
def _join(
    points: Floats, starts: Ints, keys: Ints, lines: Ints, radius2: float, is_core: Flags
) -> Ints:
    """For each cell, one cell that stands for all that its core points are connected with."""
    parents = np.arange(len(keys))
    low, high = np.zeros_like(lines), np.zeros_like(lines)
    for cell in range(len(keys)):
        _advance(keys, cell, lines, low, high)
        for line in range(len(lines)):
            for other in range(low[line], min(high[line], cell)):
                a, b = _root(parents, cell), _root(parents, other)
                if a != b and _touch(points, starts, is_core, cell, other, radius2):
                    parents[a] = b
    for cell in range(len(keys)):
        parents[cell] = _root(parents, cell)
    return parents


@kernel
def _add_borders(
    points: Floats,
    starts: Ints,
    keys: Ints,
    lines: Ints,
    radius2: float,
    is_core: Flags,
    labels: Ints,
) -> None:
    """Give each other point the lowest label of the core points near it."""
    low, high = np.zeros_like(lines), np.zeros_like(lines)
    for cell in range(len(keys)):
        _advance(keys, cell, lines, low, high)
        for i in range(starts[cell], starts[cell + 1]):
            for line in range(0 if is_core[i] else len(lines)):
                for j in range(starts[low[line]], starts[high[line]]):
                    is_lower = is_core[j] and (labels[i] < 0 or labels[j] < labels[i])
                    if is_lower and _is_near(points, i, j, radius2):
                        labels[i] = labels[j]
