"""The steps of `Spline` inside a kernel, and the layout of its numbers. Its twin is spline.cuh."""

from __future__ import annotations

import math

import numpy as np

from napari_psfit.compute.cpu.lanes import WIDTH, Lanes, load, skip, splat, store, where
from napari_psfit.compute.cpu.pointers import Pointer, varying
from napari_psfit.compute.cpu.squares import lanes_from, whole_vectors
from napari_psfit.compute.jit import routine, step
from napari_psfit.fit.emitters import PHOTONS, SHAPE, X, Y
from napari_psfit.fit.models.base import PART_HEIGHT, PART_LEFT, PART_TOP, Window

DEPTH = SHAPE  # in planes of the volume, from its first

# `numbers` starts with these, and goes on with the coefficients: (plane, row, phase, column). A
# knot's column is fineness × column + phase, so that the knots of a row of pixels lie side by side.
FINENESS, KNOT_ROWS, KNOT_COLUMNS, CENTRE, LOWEST, HIGHEST, REACH, LONGEST = range(8)
# The sketches follow: (plane, phase in y, phase in x, y, x).
# These are where they start, their side, and the volume's planes to each of theirs.
SKETCHES, SKETCH_SIDE, SKETCH_PLANES = range(8, 11)
# The nodes' coefficients lie one after the other. The last three here are for y and then for x.
NODE_SIZE, LAST_NODE, NODES_A_PIXEL, CORNER = 11, 12, 14, 16
COEFFICIENTS = 32
PHASES = 3  # places in a pixel: a sixth of a pixel off loses a particle 1% of its score

Weights = tuple[float, float, float, float]
Places = tuple[int, int, int, int]


@step
def weights_at(place: float) -> tuple[int, Weights, Weights]:
    """The first of the four knots around `place`, their weights, and the slopes of those."""
    whole = math.floor(place)
    t = place - whole
    s = 1 - t
    inner = (t * t * (t / 2 - 1) + 2 / 3, s * s * (s / 2 - 1) + 2 / 3)
    values = single(s * s * s * (1 / 6), inner[0], inner[1], t * t * t * (1 / 6))
    slopes = single(-s * s / 2, t * (1.5 * t - 2), s * (2 - 1.5 * s), t * t / 2)
    return int(whole) - 1, values, slopes


@step
def single(a: float, b: float, c: float, d: float) -> Weights:
    return np.float32(a), np.float32(b), np.float32(c), np.float32(d)  # type: ignore[return-value]


@routine
def blend(
    weights: Weights, knots: Pointer, at: Places, knot_step: int, out: Pointer, out_step: int,
    rows: int, width: int,
) -> None:  # fmt: skip
    """For each of `rows`, the weighted sums of `width` sets of four knots, which lie `at`.

    What runs over a row's end is 0. The last vectors go first, so the next row writes it again.
    """
    w0, w1, w2, w3 = splat(weights[0]), splat(weights[1]), splat(weights[2]), splat(weights[3])
    for first in range(width - 1 & -WIDTH, -1, -WIDTH):
        is_inside, here, there = lanes_from(first) < width, skip(knots, first), skip(out, first)
        for _ in range(rows):
            total = w0 * load(here, at[0]) + w1 * load(here, at[1])
            total += w2 * load(here, at[2]) + w3 * load(here, at[3])
            store(there, 0, where(is_inside, total, 0.0))
            here, there = skip(here, knot_step), skip(there, out_step)


@step
def node_along(numbers: Pointer, window: Window, axis: int, corner: int, place: float) -> float:
    """Where an emitter lies among the nodes. A window that is no part of a frame is amid them."""
    last = numbers[LAST_NODE + axis] + 0.0
    if window.parts[PART_HEIGHT] == 0:
        return float(last / 2)
    pixel = place + window.parts[corner] + numbers[CORNER + axis]
    return float(min(max(pixel * numbers[NODES_A_PIXEL + axis], 0.0), last))


@step
def nodes_around(numbers: Pointer, emitter: Pointer, window: Window) -> tuple[Places, Weights]:
    """How far the numbers of the four nodes around an emitter lie from the first's, and shares."""
    y = node_along(numbers, window, 0, PART_TOP, emitter[Y])
    x = node_along(numbers, window, 1, PART_LEFT, emitter[X])
    row, column = (
        min(int(y), int(numbers[LAST_NODE]) - 1),
        min(int(x), int(numbers[LAST_NODE + 1]) - 1),
    )
    right = int(numbers[NODE_SIZE])
    down = right * (int(numbers[LAST_NODE + 1]) + 1)
    first, y, x = row * down + column * right, y - row, x - column
    shares = single((1 - y) * (1 - x), (1 - y) * x, y * (1 - x), y * x)
    return (first, first + right, first + down, first + down + right), shares


@step
def between_nodes(knots: Pointer, at: Places, shares: Weights) -> Lanes:
    total = splat(shares[0]) * load(knots, at[0]) + splat(shares[1]) * load(knots, at[1])
    return total + splat(shares[2]) * load(knots, at[2]) + splat(shares[3]) * load(knots, at[3])


@routine
def blend_nodes(
    at: Places, shares: Weights, values: Weights, slopes: Weights, knots: Pointer, plane_size: int,
    knot_step: int, out: Pointer, out_slopes: Pointer, rows: int, width: int,
) -> None:  # fmt: skip
    """The pass along z and its derivative at once, as reading four nodes is what takes the time."""
    for row in range(rows):
        for first in range(0, width, WIDTH):
            here = skip(knots, row * knot_step + first)
            a = between_nodes(here, at, shares)
            b = between_nodes(skip(here, plane_size), at, shares)
            c = between_nodes(skip(here, 2 * plane_size), at, shares)
            d = between_nodes(skip(here, 3 * plane_size), at, shares)
            pixel = row * width + first
            store(out, pixel, values[0] * a + values[1] * b + values[2] * c + values[3] * d)
            store(out_slopes, pixel, slopes[0] * a + slopes[1] * b + slopes[2] * c + slopes[3] * d)


@step
def evenly(gap: int) -> Places:
    return varying(0), gap, 2 * gap, 3 * gap


@step
def scaled(weights: Weights, factor: float) -> Weights:
    return single(
        factor * weights[0], factor * weights[1], factor * weights[2], factor * weights[3]
    )


@routine
def interpolate(
    numbers: Pointer, emitter: Pointer, window: Window, out: Pointer, with_slopes: bool
) -> None:
    """`draw`, or `draw_slopes`."""
    fineness, rows, columns = (
        int(numbers[FINENESS]),
        int(numbers[KNOT_ROWS]),
        int(numbers[KNOT_COLUMNS]),
    )
    halve, stride = fineness >> 1, window.stride  # a shift by `halve` divides by the fineness
    plane, in_z, by_z = weights_at(emitter[DEPTH] + 2.0)
    row, in_y, by_y = weights_at(numbers[CENTRE] - fineness * emitter[Y])
    column, in_x, by_x = weights_at(numbers[CENTRE] - fineness * emitter[X])
    # The pixels whose knots all lie in the volume. The others are dark.
    top, bottom = max(-(row >> halve), 0), min(((rows - 4 - row) >> halve) + 1, window.height)
    left = max(-(column >> halve), 0)
    right = min(((rows - 4 - column) >> halve) + 1, window.width)
    height, width = bottom - top, right - left
    is_whole = height == window.height and width == window.width
    for term in range(DEPTH + 1 if with_slopes else 1):
        for pixel in range(window.size - WIDTH if is_whole else 0, window.size, WIDTH):
            store(out, term * stride + pixel, splat(0.0))
    if height <= 0 or width <= 0:
        return

    row, column = row + fineness * top, column + fineness * left
    run = whole_vectors(width + 3)  # of one phase of one row
    line, knot_rows = fineness * run, fineness * (height - 1) + 4
    flat, flat_by_z = window.work, skip(window.work, knot_rows * line)
    value = skip(flat_by_z, knot_rows * line)
    plane_size = rows * fineness * columns
    knots = skip(numbers, COEFFICIENTS + plane * plane_size + row * fineness * columns)
    knots, corner = skip(knots, column >> halve), skip(out, top * window.width + left)
    # Where a pixel's four knots lie along each axis:
    along_z, along_y, along_x = evenly(plane_size), evenly(line), evenly(varying(1))
    if halve:
        along_x = (run, 1, run + 1, 2) if column & 1 else (0, run, 1, run + 1)
    photons = emitter[PHOTONS]
    pull = np.float32(-fineness) * photons
    varies, lines = numbers[LAST_NODE] > 0, knot_rows * fineness
    if varies:
        at, shares = nodes_around(numbers, emitter, window)
        taps = scaled(by_z, photons)
        blend_nodes(at, shares, in_z, taps, knots, plane_size, columns, flat, flat_by_z, lines, run)
    # In this order, each term shares the most passes with the one before it.
    for term in (PHOTONS, X, Y, DEPTH):
        if term == DEPTH:
            flat = flat_by_z
        if term in (PHOTONS, DEPTH) and not varies:
            taps = scaled(by_z, photons) if term == DEPTH else in_z
            blend(taps, knots, along_z, columns, flat, run, lines, run)
        if term != X:
            taps = scaled(by_y, pull) if term == Y else in_y
            blend(taps, flat, along_y, fineness * line, value, line, height, line)
        taps = scaled(by_x, pull) if term == X else in_x
        image = skip(corner, term * stride * with_slopes)
        blend(taps, value, along_x, line, image, window.width, height, width)
        if not with_slopes:
            break


@step
def draw(numbers: Pointer, emitter: Pointer, window: Window, out: Pointer) -> None:
    interpolate(numbers, emitter, window, out, varying(False))


@step
def sketch(numbers: Pointer, emitter: Pointer, window: Window, out: Pointer) -> None:
    side = int(numbers[SKETCH_SIDE])
    (top, row), (left, column) = phase_of(emitter[Y], side), phase_of(emitter[X], side)
    plane = int(emitter[DEPTH] / numbers[SKETCH_PLANES])
    start = int(numbers[SKETCHES]) + ((plane * PHASES + row) * PHASES + column) * side * side
    image = skip(numbers, start - top * side - left)
    for pixel in range(0, window.size, WIDTH):
        store(out, pixel, splat(0.0))
    right = min(left + side, window.width)
    left = max(left, 0)
    for j in range(left + (right - left - 1 & -WIDTH), left - 1, -WIDTH):  # as in `blend`
        is_inside = lanes_from(j) < right
        for i in range(max(top, 0), min(top + side, window.height)):
            store(out, i * window.width + j, where(is_inside, load(image, i * side + j), 0.0))


@step
def phase_of(place: float, side: int) -> tuple[int, int]:
    """The first pixel of the nearest sketch, and its phase."""
    pixel = math.floor(place + 0.5)
    return pixel - side // 2, min(int((place + 0.5 - pixel) * PHASES), PHASES - 1)


@step
def draw_slopes(numbers: Pointer, emitter: Pointer, window: Window, slopes: Pointer) -> None:
    interpolate(numbers, emitter, window, slopes, varying(True))


@step
def limits(numbers: Pointer, emitter: Pointer, index: int) -> tuple[float, float, float]:
    return numbers[LOWEST] + 0.0, numbers[HIGHEST] + 0.0, numbers[LONGEST] + 0.0


@step
def prior(numbers: Pointer, emitter: Pointer, index: int) -> tuple[float, float, float]:
    return 0.0, 0.0, 0.0


@step
def shape_at(numbers: Pointer, depth: float, emitter: Pointer) -> None:
    emitter[DEPTH] = numbers[LOWEST] + depth * (numbers[HIGHEST] - numbers[LOWEST])


@step
def extent(numbers: Pointer, emitter: Pointer) -> float:
    return float(numbers[REACH] + 0.0)
