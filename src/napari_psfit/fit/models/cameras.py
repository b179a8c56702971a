"""One molecule on several cameras: a PSF that is made of one for each.

The place and the shape are in the first camera's pixels, and the photons are those of all cameras.
The last shape terms are the shares of them that the second and further cameras get. A window has a
part for each camera, which lies on that camera's own pixels.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_psfit.compute.cpu.lanes import WIDTH, load, skip, store
from napari_psfit.compute.cpu.pointers import Pointer, floats, varying
from napari_psfit.compute.jit import routine, step
from napari_psfit.fit import models
from napari_psfit.fit.emitters import (
    MAX_OWN_TERMS,
    PARAMETERS,
    PHOTONS,
    SHAPE,
    Emitters,
    X,
    Y,
)
from napari_psfit.fit.models import Model
from napari_psfit.fit.models.base import PART, PART_LEFT, PART_TOP, Psf, Window, part_of

Doubles = NDArray[np.float64]

# `numbers` starts with these, and goes on with a record for each camera.
COUNT, CELL_ROWS, CELL_COLUMNS, WIDER, RECORDS = range(5)
OWN_NUMBERS, CELLS, USUAL_SHARE, SCALES = range(4)  # the first two say where those start
RECORD = SCALES + MAX_OWN_TERMS
_UNIT = 64  # floats, which hold all that

CELL = 8  # pixels of the first camera, over which a map is as good as affine
OWN_Y, OWN_X, Y_BY_Y, Y_BY_X, X_BY_Y, X_BY_X, CELL_TERMS = range(7)  # at a cell's centre
SHARE_PRECISION = 1.0  # of a prior that only keeps the share of an unseen molecule finite
LONGEST_SHARE = 0.5  # in one step


class CamerasKind(NamedTuple):
    own: Any


@dataclass(frozen=True, eq=False)
class Sight:
    """How one camera sees the first one's field.

    Attributes
    ----------
    cells
        The map from the first camera's pixels to its own, from `cells_of`.
    to_first
        The inverse map, of (n, 2) points.
    scales
        Its own shape terms over the first camera's.
    """

    psf: Psf
    cells: Doubles
    to_first: Callable[[Doubles], Doubles]
    scales: tuple[float, ...] = (1.0,) * MAX_OWN_TERMS

    @cached_property
    def zoom(self) -> float:
        """The most of its pixels that one of the first camera's spans."""
        slopes = self.cells[..., Y_BY_Y:].reshape(-1, 2)
        return float(np.hypot(*slopes.T).max().round(6))

    @property
    def middle_slopes(self) -> Doubles:
        """The map's Jacobian in the middle of the field."""
        rows, columns, _ = self.cells.shape
        return self.cells[rows // 2, columns // 2, Y_BY_Y:].reshape(2, 2)

    @cached_property
    def flat_cells(self) -> NDArray[np.float32]:
        """`cells`, as kernels take them."""
        return self.cells.astype(np.float32)


def cells_of(from_first: Callable[[Doubles], Doubles], shape: tuple[int, ...]) -> Doubles:
    """A map of (n, 2) points as an affine one for each `CELL` of a frame of this `shape`."""
    grid = np.indices([-(-length // CELL) for length in shape])
    centres: Doubles = CELL * grid.reshape(2, -1).T.astype(float) + (CELL - 1) / 2
    slopes = [from_first(centres + step) - from_first(centres - step) for step in np.eye(2) / 2]
    cells = np.c_[from_first(centres), np.stack(slopes, axis=-1).reshape(-1, 4)]
    is_lost = ~np.isfinite(cells).all(axis=1)  # a polynomial can fold, far from its beads
    cells[is_lost] = -1e4, -1e4, *np.median(cells[~is_lost, Y_BY_Y:], axis=0)
    return np.asarray(cells.reshape(*grid.shape[1:], CELL_TERMS))


@dataclass(frozen=True, eq=False)
class Cameras:
    """A `Psf`, of `sights` whose PSFs are of one kind. A search starts from the usual `shares`."""

    sights: tuple[Sight, ...]
    shares: tuple[float, ...]

    header: ClassVar[str] = "cameras.cuh"

    @property
    def first(self) -> Psf:
        return self.sights[0].psf

    @property
    def kind(self) -> CamerasKind:
        return CamerasKind(self.first.kind)

    @property
    def zooms(self) -> tuple[float, ...]:
        return tuple(sight.zoom for sight in self.sights)

    @property
    def shape_terms(self) -> int:
        return self.first.shape_terms + len(self.sights) - 1

    @property
    def has_depth(self) -> bool:
        return self.first.has_depth

    @cached_property
    def size(self) -> float:
        return float(np.mean([sight.psf.size / sight.zoom for sight in self.sights]))

    @cached_property
    def reach(self) -> float:
        return max(sight.psf.reach / sight.zoom for sight in self.sights)

    @cached_property
    def numbers(self) -> NDArray[np.float32]:
        tables: list[NDArray[Any]] = [
            each for sight in self.sights for each in (sight.psf.numbers, sight.cells.ravel())
        ]
        # They start at multiples of `_UNIT`, so that float32 holds their starts exactly.
        tables = [np.pad(each, (0, -len(each) % _UNIT)) for each in tables]
        starts = np.cumsum([_UNIT, *map(len, tables[:-1])])
        assert starts[-1] < 2**24 * _UNIT
        head = len(self.sights), *self.sights[0].cells.shape[:2], self.reach / self.first.reach
        records = np.c_[starts.reshape(-1, 2), self.shares, [sight.scales for sight in self.sights]]
        spare = np.zeros(_UNIT - RECORDS - records.size)
        return np.concatenate([head, records.ravel(), spare, *tables], dtype=np.float32)

    @property
    def constants(self) -> dict[str, Any]:
        names = """CELL_ROWS CELL_COLUMNS WIDER RECORDS OWN_NUMBERS CELLS USUAL_SHARE SCALES RECORD
            CELL OWN_Y OWN_X Y_BY_Y Y_BY_X X_BY_Y X_BY_X CELL_TERMS SHARE_PRECISION LONGEST_SHARE"""
        return self.first.constants | {name: globals()[name] for name in names.split()}

    def work_size(self, side: int) -> int:
        return max(sight.psf.work_size(math.ceil(sight.zoom * side)) for sight in self.sights)

    def templates(self) -> tuple[Doubles, Doubles]:
        """The first camera's. Each camera is searched for its own PSF."""
        return self.first.templates()

    def image(self, emitter: NDArray[Any], shape: tuple[int, int]) -> Doubles:
        """On the first camera."""
        own = np.zeros(PARAMETERS)
        own[: self.first_share] = emitter[: self.first_share]
        own[PHOTONS] *= max(1 - emitter[self.first_share : SHAPE + self.shape_terms].sum(), 0)
        return self.first.image(own, shape)

    @property
    def extra_columns(self) -> tuple[str, ...]:
        """The first camera's, and the photons of each."""
        own = (f"photons_{k}{end}" for k in range(len(self.sights)) for end in ("", "_err"))
        return (*self.first.extra_columns, *own)

    def describe(self, emitters: Emitters, rows: NDArray[np.float32], extra: int) -> None:
        """A share at its bound is a molecule that only some cameras see, and no fault."""
        from napari_psfit.fit.models.columns import describe_shares

        self.first.describe(emitters, rows, extra)
        extra += len(self.first.extra_columns)
        describe_shares(emitters, len(self.sights), self.first_share, rows, extra)

    @property
    def first_share(self) -> int:
        """The parameter that is the second camera's share."""
        return SHAPE + self.first.shape_terms


@step
def count_cameras(model: Model) -> int:
    return int(model.numbers[COUNT])


@step
def record_of(model: Model, camera: int) -> Pointer:
    return skip(model.numbers, RECORDS + camera * RECORD)


@step
def own_model(model: Model, camera: int) -> Model:
    numbers = skip(model.numbers, int(record_of(model, camera)[OWN_NUMBERS]))
    return Model(model.kind.own, numbers, model.terms - count_cameras(model) + 1)


@step
def place_on(model: Model, camera: int, y: float, x: float) -> tuple[float, float, Pointer]:
    """A place of the first camera on this one, and the cell that has the map's slopes there."""
    rows, columns = int(model.numbers[CELL_ROWS]), int(model.numbers[CELL_COLUMNS])
    row = min(max(int((y + 0.5) / CELL), 0), rows - 1)
    column = min(max(int((x + 0.5) / CELL), 0), columns - 1)
    cells = skip(model.numbers, int(record_of(model, camera)[CELLS]))
    cell = skip(cells, (row * columns + column) * CELL_TERMS)
    dy, dx = y - (CELL * row + (CELL - 1) / 2), x - (CELL * column + (CELL - 1) / 2)
    own_y = cell[OWN_Y] + cell[Y_BY_Y] * dy + cell[Y_BY_X] * dx
    return own_y, cell[OWN_X] + cell[X_BY_Y] * dy + cell[X_BY_X] * dx, cell


@step
def window_on(
    model: Model, camera: int, top: int, left: int, height: int, width: int
) -> tuple[int, int, int, int]:
    y, x, cell = place_on(model, camera, top + (height - 1) / 2, left + (width - 1) / 2)
    rows = int(math.sqrt((cell[Y_BY_Y] * height) ** 2 + (cell[Y_BY_X] * width) ** 2) + 0.5)
    columns = int(math.sqrt((cell[X_BY_Y] * height) ** 2 + (cell[X_BY_X] * width) ** 2) + 0.5)
    return math.floor(y - rows / 2 + 1), math.floor(x - columns / 2 + 1), rows, columns


@step
def seen_by(model: Model, camera: int, emitter: Pointer, window: Window, own: Pointer) -> Pointer:
    """Write the parameters for this camera's PSF and part of the window. Returns the cell."""
    y, x = emitter[Y] + 0.0 + window.parts[PART_TOP], emitter[X] + 0.0 + window.parts[PART_LEFT]
    y, x, cell = place_on(model, camera, y, x)
    part = skip(window.parts, camera * PART)
    own[Y], own[X] = y - part[PART_TOP], x - part[PART_LEFT]
    own[PHOTONS] = emitter[PHOTONS] * models.share_of(model, emitter, camera)
    for index in range(SHAPE, own_model(model, camera).terms):
        own[index] = emitter[index] * record_of(model, camera)[SCALES + index - SHAPE]
    return cell


@routine
def draw_parts(
    model: Model, emitter: Pointer, window: Window, out: Pointer, is_rough: bool
) -> None:
    own = floats(PARAMETERS)
    for camera in range(count_cameras(model)):  # in order, as one may run over into the next
        (part, start), share = part_of(window, camera), models.share_of(model, emitter, camera)
        seen_by(model, camera, emitter, window, own)
        if is_rough:
            models.sketch(own_model(model, camera), own, part, skip(out, start))
        else:
            models.draw(own_model(model, camera), own, part, skip(out, start))
        for pixel in range(start, start + part.size, WIDTH):
            store(out, pixel, share * load(out, pixel))


@step
def draw(model: Model, emitter: Pointer, window: Window, out: Pointer) -> None:
    draw_parts(model, emitter, window, out, varying(False))


@step
def sketch(model: Model, emitter: Pointer, window: Window, out: Pointer) -> None:
    draw_parts(model, emitter, window, out, varying(True))


@routine
def draw_slopes(model: Model, emitter: Pointer, window: Window, slopes: Pointer) -> None:
    own, stride, cameras = floats(PARAMETERS), window.stride, count_cameras(model)
    for camera in range(cameras):
        (part, start), share = part_of(window, camera), models.share_of(model, emitter, camera)
        psf, cell = own_model(model, camera), seen_by(model, camera, emitter, window, own)
        models.draw_slopes(psf, own, part, skip(slopes, start))
        scales = skip(record_of(model, camera), SCALES - SHAPE)
        for pixel in range(start, start + part.size, WIDTH):
            here = skip(slopes, pixel)
            by_y, by_x = load(here, Y * stride), load(here, X * stride)
            image = load(here, PHOTONS * stride)
            store(here, Y * stride, cell[Y_BY_Y] * by_y + cell[X_BY_Y] * by_x)
            store(here, X * stride, cell[Y_BY_X] * by_y + cell[X_BY_X] * by_x)
            store(here, PHOTONS * stride, share * image)
            for index in range(SHAPE, psf.terms):
                store(here, index * stride, scales[index] * load(here, index * stride))
            for other in range(1, cameras):
                gain = emitter[PHOTONS] * models.share_slope(camera, other)
                store(here, (psf.terms + other - 1) * stride, gain * image)


@step
def limits(model: Model, emitter: Pointer, index: int) -> tuple[float, float, float]:
    first = own_model(model, 0)
    if index < first.terms:
        return models.limits(first, emitter, index)  # type: ignore[no-any-return]
    return 0.0, emitter[index] + max(models.share_of(model, emitter, 0), 0.0), LONGEST_SHARE


@step
def prior(model: Model, emitter: Pointer, index: int) -> tuple[float, float, float]:
    first = own_model(model, 0)
    if index < first.terms:
        return models.prior(first, emitter, index)  # type: ignore[no-any-return]
    offset = emitter[index] + 0.0 - record_of(model, index - first.terms + 1)[USUAL_SHARE]
    return SHARE_PRECISION * offset * offset, SHARE_PRECISION * offset, SHARE_PRECISION


@step
def shape_at(model: Model, depth: float, emitter: Pointer) -> None:
    first = own_model(model, 0)
    models.shape_at(first, depth, emitter)
    for index in range(first.terms, model.terms):
        emitter[index] = record_of(model, index - first.terms + 1)[USUAL_SHARE]


@step
def extent(model: Model, emitter: Pointer) -> float:
    return float(model.numbers[WIDER] * models.extent(own_model(model, 0), emitter))


models.wrap(
    CamerasKind,
    count_cameras,
    window_on,
    draw,
    sketch,
    draw_slopes,
    limits,
    prior,
    shape_at,
    extent,
)
