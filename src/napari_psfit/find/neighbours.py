"""Which places of a table lie near one another in one frame."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from napari_psfit.compute.arrays import empty, order_of
from napari_psfit.compute.jit import step
from napari_psfit.compute.portable import Ints, IntTable, Table, each, rowwise
from napari_psfit.fit.rows import X, Y


class Among(NamedTuple):
    """Only the rows take part whose value in this `column` is from `low` to `high`."""

    column: float = 0
    low: float = -math.inf
    high: float = math.inf


ALL = Among()


def neighbours(table: Table, frame: int, reach: float, count: int, among: Among = ALL) -> IntTable:
    """For places that are sorted by the column `frame` and y, the `count` nearest within `reach`,
    and then −1s."""
    nearest = empty(table, (len(table), count), np.int32)
    list_neighbours(table, frame, reach, among, nearest)
    return nearest


def neighbour_counts(
    table: Table, frame: int, shape: tuple[int, int], reach: float, among: Among = ALL
) -> Ints:
    """For places in any order, how many others `among` them lie within `reach`.

    `shape` is (frames, height).
    """
    counts = empty(table, len(table), np.int32)
    count_near(table, frame, order_of(table, frame, *shape), reach, among, counts)
    return counts


@step
def takes_part(table: Table, n: int, among: Among) -> bool:
    return bool(among.low <= table[n, int(among.column)] <= among.high)


@step
def square_between(table: Table, a: int, b: int) -> float:
    return float((table[a, Y] - table[b, Y]) ** 2 + (table[a, X] - table[b, X]) ** 2)


@rowwise
def list_neighbours(table: Table, frame: int, reach: float, among: Among, out: IntTable) -> None:
    for n in each(len(table)):
        room, found = out.shape[1], 0
        for side in range(2 if takes_part(table, n, among) else 0):
            way = 2 * side - 1
            other = n + way
            while 0 <= other < len(table) and table[other, frame] == table[n, frame]:
                if abs(table[other, Y] - table[n, Y]) > reach:
                    break
                square = square_between(table, n, other)
                if square < reach**2 and takes_part(table, other, among):
                    slot, found = found, min(found + 1, room)
                    while slot > 0 and square < square_between(table, n, int(out[n, slot - 1])):
                        if slot < room:
                            out[n, slot] = out[n, slot - 1]
                        slot -= 1
                    if slot < room:
                        out[n, slot] = other
                other += way
        for slot in range(found, room):
            out[n, slot] = -1


@rowwise
def count_near(
    table: Table, frame: int, order: Ints, reach: float, among: Among, counts: Ints
) -> None:
    for rank in each(len(table)):
        n, count = int(order[rank]), 0
        for side in range(2):
            way = 2 * side - 1
            place = rank + way
            while 0 <= place < len(table):
                other = int(order[place])
                if (
                    table[other, frame] != table[n, frame]
                    or abs(table[other, Y] - table[n, Y]) > reach
                ):
                    break
                if square_between(table, n, other) < reach**2 and takes_part(table, other, among):
                    count += 1
                place += way
        counts[n] = count
