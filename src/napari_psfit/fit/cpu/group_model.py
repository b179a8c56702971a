"""The likelihood of several emitters in a window, with its gradient and Fisher matrix.

A fit's *terms* are a level for each camera and then each emitter's parameters. `Room.slopes` has a
row for each term and then one for the residual, so their products are the Fisher matrix, with the
gradient as one more row and chi-square at that row's end.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_psfit.compute.cpu.lanes import WIDTH, load, maximum, skip, splat, store
from napari_psfit.compute.cpu.pointers import Pointer, aligned, lane_sum
from napari_psfit.compute.cpu.special import log
from napari_psfit.compute.cpu.squares import ENTRIES, SIDE, multiply_rows, whole_vectors
from napari_psfit.compute.jit import routine, step
from napari_psfit.fit.emitters import MAX_CAMERAS, PARAMETERS, PHOTONS, SHAPE
from napari_psfit.fit.models import Model, count_cameras, draw, draw_slopes, prior
from napari_psfit.fit.models.base import PART, Psf, Window
from napari_psfit.fit.rois import MIN_MODEL

# A fit is its terms; for each the mean and the precision of a normal prior, its anchor;
# and then their covariance matrix, with the last step as one more column.
ANCHORS = SIDE + 16  # after room for one more emitter, which a search proposes
PRECISIONS, COVARIANCE = 2 * ANCHORS, 3 * ANCHORS
assert SIDE + PARAMETERS <= ANCHORS
FIT_SIZE = COVARIANCE + ENTRIES

SPARE_LIGHT = 1e6  # in the pixels without weight, so that no level takes them to zero
PLANES = 6  # of a `Window`
_ROWS = PLANES + 1 + SIDE + 3
_PARTS = 32  # floats, in whole cache lines
assert MAX_CAMERAS * PART <= _PARTS


class Room(NamedTuple):
    """A window, and the space to fit it in."""

    window: Window
    image: Pointer  # of one emitter
    slopes: Pointer


def most_emitters(psf: Psf) -> int:
    """How many a fit has room for, as its terms and its residual must fit in a matrix."""
    return (SIDE - 1 - len(psf.zooms)) // (SHAPE + psf.shape_terms)


def most_pixels(psf: Psf, side: int) -> int:
    """On all cameras, of a window that is up to `side` × `side` on the first."""
    return sum(math.ceil(zoom * side) ** 2 + SIDE for zoom in psf.zooms)


def new_space(psf: Psf, side: int) -> NDArray[np.float32]:
    """Memory for a `Room` of up to `side` × `side` pixels."""
    rows = _ROWS * (most_pixels(psf, side) + WIDTH)
    return np.zeros(_PARTS + rows + psf.work_size(side) + 32, np.float32)


@step
def lay_room(space: Pointer, height: int, width: int) -> Room:
    """For one camera. The caller fills in the pixels, row by row, and calls `close_window`."""
    return lay_parts(space, height, width, whole_vectors(height * width))


@step
def lay_parts(space: Pointer, height: int, width: int, size: int) -> Room:
    """For `size` pixels in all, whose parts the caller has written to `aligned(space)`."""
    stride, start = size + WIDTH, skip(aligned(space), _PARTS)
    window = Window(
        height, width, size, stride, start, skip(start, stride), skip(start, 2 * stride),
        skip(start, 3 * stride), skip(start, 4 * stride), skip(start, 5 * stride),
        skip(start, _ROWS * stride), aligned(space),
    )  # fmt: skip
    return Room(window, skip(start, PLANES * stride), skip(start, (PLANES + 1) * stride))


@step
def terms_of(model: Model, count: int) -> int:
    """Of a fit with `count` emitters, which is also where the next one's start."""
    return int(count_cameras(model) + count * model.terms)


@step
def close_window(room: Room) -> None:
    """Make the spare pixels harmless, and write the level's slope."""
    window = room.window
    end = window.height * window.width
    for plane in (window.y, window.x, window.usable):
        store(plane, end, splat(0.0))
    for plane in (window.data, window.floor):
        store(plane, end, splat(SPARE_LIGHT))
    for pixel in range(0, window.size, WIDTH):
        store(room.slopes, pixel, splat(1.0))


@routine
def add_to_floor(model: Model, room: Room, emitter: Pointer, sign: float) -> None:
    """Hold an emitter fixed, or with a `sign` of −1 let it go again."""
    window, photons = room.window, sign * emitter[PHOTONS]
    draw(model, emitter, window, room.image)
    for pixel in range(0, window.size, WIDTH):
        store(window.floor, pixel, load(window.floor, pixel) + photons * load(room.image, pixel))


@step
def add_row(window: Window, light: Pointer, factor: float, row: Pointer) -> None:
    """To the expected `light`. The sum goes where its weights will be."""
    for pixel in range(0, window.size, WIDTH):
        store(window.weights, pixel, load(light, pixel) + factor * load(row, pixel))


@step
def fisher_sums(model: Model, room: Room, params: Pointer, count: int, fisher: Pointer) -> float:
    """Fill the Fisher matrix, the gradient and chi-square. Returns the deviance."""
    window, stride, terms = room.window, room.window.stride, terms_of(model, count)
    for camera in range(count_cameras(model)):
        light = window.weights if camera else window.floor
        add_row(window, light, params[camera], skip(room.slopes, camera * stride))
    for place in range(count):
        first = terms_of(model, place)
        draw_slopes(model, skip(params, first), window, skip(room.slopes, first * stride))
        shares = skip(room.slopes, (first + PHOTONS) * stride)
        add_row(window, window.weights, params[first + PHOTONS], shares)
    surprise = splat(0.0)
    for pixel in range(0, window.size, WIDTH):
        seen, usable = load(window.data, pixel), load(window.usable, pixel)
        expected = maximum(load(window.weights, pixel), 0.5 * MIN_MODEL)
        inverse = 1.0 / expected
        store(window.weights, pixel, usable * inverse)
        store(room.slopes, terms * stride + pixel, seen - expected)
        ratio = maximum(seen * inverse, 1e-20)  # used twice, so that its rounding cancels
        surprise += usable * expected * (ratio * log(ratio) - (ratio - 1.0))
    multiply_rows(room.slopes, terms + 1, stride, window.weights, window.size, fisher)
    return float(2.0 * lane_sum(surprise))


@step
def add_priors(model: Model, fit: Pointer, params: Pointer, count: int, fisher: Pointer) -> float:
    """Add the priors to the Fisher matrix and the gradient. Returns their part of the cost."""
    total, terms = 0.0, terms_of(model, count)
    for term in range(terms):
        if fit[PRECISIONS + term]:
            offset = params[term] - fit[ANCHORS + term]
            fisher[term * (SIDE + 1)] += fit[PRECISIONS + term]
            fisher[terms * SIDE + term] -= fit[PRECISIONS + term] * offset
            total += fit[PRECISIONS + term] * offset * offset
    for place in range(count):
        first = terms_of(model, place)
        for index in range(SHAPE, model.terms):
            cost, pull, precision = prior(model, skip(params, first), index)
            fisher[(first + index) * (SIDE + 1)] += precision
            fisher[terms * SIDE + first + index] -= pull
            total += cost
    return total


@step
def oddness(model: Model, emitter: Pointer) -> float:
    """What the priors make an emitter's shape cost."""
    total = 0.0
    for index in range(SHAPE, model.terms):
        total += prior(model, emitter, index)[0]
    return total


@step
def clear_fit(fit: Pointer) -> None:
    for index in range(0, COVARIANCE, WIDTH):
        store(fit, index, splat(0.0))


@step
def copy_fit(source: Pointer, fit: Pointer, size: int) -> None:
    for index in range(0, size, WIDTH):
        store(fit, index, load(source, index))
