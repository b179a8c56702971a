"""The PSF as measured: a cubic B-spline through its samples in z, y and x.

After Li et al., Nature Methods 15, 367 (2018). A B-spline has one coefficient a knot, and all the
pixels of a molecule share their weights. So its image is three passes of four taps: z, y, then x.
The swarm needs many images and no great precision, so it looks them up in a table of sketches.

A PSF that varies over the field has a volume at each node of a grid. The pass along z then also
interpolates between the four nodes around the emitter, so that there is no seam. The sketches are
those of the middle node alone, and so stay in the cache.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from napari_psfit.compute.cpu.lanes import WIDTH, Lanes, load, skip, splat, store, where
from napari_psfit.compute.cpu.pointers import Pointer, varying
from napari_psfit.compute.cpu.squares import lanes_from, whole_vectors
from napari_psfit.compute.jit import routine, step
from napari_psfit.fit.emitters import PHOTONS, SHAPE, Emitters, X, Y
from napari_psfit.fit.models.base import PART_HEIGHT, PART_LEFT, PART_TOP, Window

DEPTH = SHAPE  # in planes of the volume, from its first

# `numbers` starts with these, and goes on with the coefficients: (plane, row, phase, column). A
# knot's column is fineness × column + phase, so that the knots of a row of pixels lie side by side.
FINENESS, KNOT_ROWS, KNOT_COLUMNS, CENTRE, LOWEST, HIGHEST, REACH, LONGEST = range(8)
# The sketches follow: (plane, phase in y, phase in x, y, x).
SKETCHES, SKETCH_SIDE, SKETCH_PLANES = range(
    8, 11
)  # where they start, and planes to each of theirs
# The nodes' coefficients lie one after the other. The last three here are for y and then for x.
NODE_SIZE, LAST_NODE, NODES_A_PIXEL, CORNER = 11, 12, 14, 16
COEFFICIENTS = 32
PHASES = 3  # places in a pixel: a sixth of a pixel off loses a particle 1% of its score
RIM = 4  # knots of zeros around the volume, over which the spline fades out

_LONGEST_STEP_NM = 150.0
_SKETCH_STEP_NM = 80.0
_SKETCH_RIM = 2  # pixels around the box
_LIKENESS = (
    0.9  # between the PSF at any depth and the nearest template: it loses a tenth of the signal
)
_MOST_TEMPLATES = 12

Weights = tuple[float, float, float, float]
Places = tuple[int, int, int, int]


class SplineKind(NamedTuple):
    name: int = 1


class Nodes(NamedTuple):
    """(rows, columns, z, y, x) `volumes`, `spacing` pixels apart, and the frame's first pixel."""

    volumes: NDArray[np.float32]
    spacing: NDArray[np.float64]
    corner: NDArray[Any]


@dataclass(frozen=True, eq=False)
class Spline:
    """A `Psf`.

    Attributes
    ----------
    volume
        (z, y, x) with an odd side: the share of a molecule's photons in a camera pixel at each
        offset from it, in steps of 1 / `fineness` pixels.
    z_nm
        Of its planes, evenly spaced and rising.
    z_range_nm
        Where a z is a measurement. Fits may go to the volume's ends, so that none pile up inside.
    box
        The side of the square that holds a molecule's image within that range.
    nodes
        If it varies over the field. `volume` is then that of the middle.
    """

    volume: NDArray[np.float32]
    fineness: int
    z_nm: NDArray[np.float64]
    z_range_nm: tuple[float, float]
    box: int
    nodes: Nodes | None = None

    header: ClassVar[str] = "spline.cuh"
    kind: ClassVar[SplineKind] = SplineKind()
    shape_terms: ClassVar[int] = 1
    has_depth: ClassVar[bool] = True
    extra_columns: ClassVar[tuple[str, ...]] = ("z_nm", "z_err_nm")
    zooms: ClassVar[tuple[float, ...]] = (1.0,)

    @classmethod
    def of(cls, calibration: Any, box: int | None = None) -> Spline:
        """From a `PsfCalibration`."""
        values = calibration.volume, calibration.fineness, calibration.z_nm, calibration.z_range_nm
        grid = calibration.grid
        nodes = grid and Nodes(grid.volumes, grid.spacing, np.array(grid.movie_corner or (0, 0)))
        return cls(*values, box or calibration.box, nodes)

    @property
    def _nodes(self) -> Nodes:
        return self.nodes or Nodes(self.volume[None, None], np.ones(2), np.zeros(2))

    @cached_property
    def _coefficients(self) -> NDArray[np.float32]:
        """Of each node, with `RIM` knots around each plane, and two planes more at each end."""
        volumes, margin = self._nodes.volumes, ((2, 2), (0, 0))
        ends = np.pad(np.eye(len(self.z_nm)), margin, "reflect", reflect_type="odd")
        deep, wide = (
            ndimage.spline_filter1d(each, axis=0, output=np.float32, mode="nearest")
            for each in (ends, np.pad(np.eye(volumes.shape[-1]), margin))
        )
        deep, wide = (
            _without_denormals(deep),
            _without_denormals(np.pad(wide, ((RIM, RIM), (0, 0)))),
        )
        planes = deep @ volumes.reshape(*volumes.shape[:3], -1)
        return np.asarray(wide @ planes.reshape(*planes.shape[:3], *volumes.shape[3:]) @ wide.T)

    @cached_property
    def numbers(self) -> NDArray[np.float32]:
        down, across, planes, rows, _ = self._coefficients.shape
        columns, apart = -(-rows // self.fineness), max(int(_SKETCH_STEP_NM / self._step_nm), 1)
        knots = np.zeros((down * across, planes, rows, columns * self.fineness), np.float32)
        knots[..., :rows] = self._coefficients.reshape(-1, planes, rows, rows)
        knots = knots.reshape(-1, planes, rows, columns, self.fineness).swapaxes(3, 4)
        sketches = self._sketches(apart)
        start = np.zeros(COEFFICIENTS)
        spare = -knots.size % COEFFICIENTS  # so that float32 holds the sketches' start exactly
        start[[FINENESS, KNOT_ROWS, KNOT_COLUMNS, CENTRE]] = self.fineness, rows, columns, rows // 2
        start[[LOWEST, HIGHEST]] = 0, len(self.z_nm) - 1
        start[[REACH, LONGEST]] = self.reach, _LONGEST_STEP_NM / self._step_nm
        start[[SKETCHES, SKETCH_SIDE]] = COEFFICIENTS + knots.size + spare, sketches.shape[-1]
        start[[SKETCH_PLANES, NODE_SIZE]] = apart, knots[0].size
        start[LAST_NODE : LAST_NODE + 2] = down - 1, across - 1
        start[NODES_A_PIXEL : NODES_A_PIXEL + 2] = 1 / self._nodes.spacing
        start[CORNER : CORNER + 2] = self._nodes.corner
        parts = start, knots.ravel(), np.zeros(spare), sketches.ravel(), np.zeros(2 * WIDTH)
        return np.concatenate(parts, dtype=np.float32)

    def _sketches(self, apart: int) -> NDArray[np.float32]:
        """Each is for the planes from a multiple of `apart` on, and drawn at their middle."""
        down, right, planes, rows, _ = self._coefficients.shape
        depths = np.minimum(np.arange(0, len(self.z_nm), apart) + apart / 2, len(self.z_nm) - 1)
        half = self.box // 2 + _SKETCH_RIM
        offsets = np.arange(-half, half + 1) - (np.arange(PHASES)[:, None] - PHASES // 2) / PHASES
        across = _b_spline(self.fineness * offsets.reshape(-1, 1) + rows // 2 - np.arange(rows))
        deep = _b_spline(depths[:, None] + 2 - np.arange(planes))
        flat = np.tensordot(deep, self._coefficients[down // 2, right // 2], 1)
        return (across @ flat @ across.T).reshape(-1, *offsets.shape * 2).swapaxes(2, 3)

    @property
    def _step_nm(self) -> float:
        return float(self.z_nm[1] - self.z_nm[0])

    @cached_property
    def size(self) -> float:
        """From the mean square of the gradient, at the median depth."""
        planes = self.volume[self._planes_in_range()].astype(float)
        waves = 2 * np.pi * self.fineness * np.fft.fftfreq(planes.shape[-1])
        power = abs(np.fft.fft2(planes)) ** 2
        steepness = (power * (waves[:, None] ** 2 + waves**2)).sum((1, 2)) / power.sum((1, 2))
        return float(np.median(steepness) ** -0.5)

    @property
    def reach(self) -> float:
        return self.box // 2

    @property
    def constants(self) -> dict[str, Any]:
        names = """DEPTH FINENESS KNOT_ROWS KNOT_COLUMNS CENTRE LOWEST HIGHEST REACH LONGEST
            SKETCHES SKETCH_SIDE SKETCH_PLANES COEFFICIENTS PHASES
            NODE_SIZE LAST_NODE NODES_A_PIXEL CORNER"""
        own = {name: globals()[name] for name in names.split()}
        return own | {"VARIES": int(self.nodes is not None)}

    def work_size(self, side: int) -> int:
        line = self.fineness * whole_vectors.py_func(side + 3)  # type: ignore[attr-defined]
        return int(line * (2 * (self.fineness * side + 3) + side) + 2 * WIDTH)

    def templates(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The fewest planes, chosen one by one, of which one is like each plane in the range.

        That holds in the middle of the field and in its corners.
        """
        half, nodes = max(self.box // 2, 5), self._nodes
        volumes = self.volume[None]
        if self.nodes is not None:
            volumes = np.concatenate([volumes, nodes.volumes[[0, 0, -1, -1], [0, -1, 0, -1]]])
        planes = self._planes_in_range()
        knots = half * self.fineness + self.volume.shape[-1] // 2
        pixels = slice(
            knots - half * self.fineness, knots + half * self.fineness + 1, self.fineness
        )
        padded = np.pad(volumes[:, planes], [(0, 0)] * 2 + [(half * self.fineness,) * 2] * 2)
        images = np.concatenate(padded[..., pixels, pixels], dtype=float)
        covers = np.corrcoef(images.reshape(len(images), -1)) > _LIKENESS
        chosen: list[int] = []
        while (left := ~covers[chosen].any(axis=0)).any() and len(chosen) < _MOST_TEMPLATES:
            chosen.append(int(covers[:, left].sum(axis=1).argmax()))
        chosen.sort()
        depths = np.tile(planes, len(volumes))[chosen]
        return images[chosen], np.c_[depths, np.zeros((len(chosen), 2))]

    def image(
        self, emitter: NDArray[Any], shape: tuple[int, int], place: ArrayLike | None = None
    ) -> NDArray[np.float64]:
        """With the PSF of the (y, x) `place` in the frame, or else of the middle of the field."""
        last = np.subtract(self._coefficients.shape[:2], 1)
        at = last / 2 if place is None else (place + self._nodes.corner) / self._nodes.spacing
        centre, share = self._coefficients.shape[-1] // 2, np.zeros(shape)
        rows, columns = (np.indices(shape) - emitter[[Y, X], None, None]) * self.fineness + centre
        places = [np.full(shape, emitter[DEPTH] + 2.0), rows, columns]
        away = abs(np.indices(self._coefficients.shape[:2]) - np.clip(at, 0, last)[:, None, None])
        weights = np.maximum(1 - away, 0).prod(axis=0)
        for node in zip(*weights.nonzero(), strict=True):
            own = ndimage.map_coordinates(self._coefficients[node], places, float, prefilter=False)
            share += weights[node] * own
        return np.asarray(emitter[PHOTONS] * share)

    def describe(self, emitters: Emitters, rows: NDArray[np.float32], extra: int) -> None:
        from napari_psfit.compute.arrays import beside
        from napari_psfit.fit.models.columns import describe_depths

        low, high = np.interp(self.z_range_nm, self.z_nm, np.arange(len(self.z_nm)))
        widths = beside(emitters, self._widths.astype(np.float32))
        describe_depths(emitters, widths, self.z_nm[0], self._step_nm, low, high, rows, extra)

    def depth_of(self, z_nm: NDArray[Any]) -> NDArray[np.float64]:
        """The shape term at these z."""
        return np.asarray((z_nm - self.z_nm[0]) / self._step_nm)

    @cached_property
    def _widths(self) -> NDArray[np.float64]:
        """In y and in x for each plane, from the moments of its square, which spares the tails."""
        offsets = (np.arange(self.volume.shape[1]) - self.volume.shape[1] // 2) / self.fineness
        profiles = np.array([np.square(self.volume, dtype=float).sum(axis) for axis in (2, 1)])
        profiles /= np.maximum(profiles.sum(axis=2, keepdims=True), 1e-30)
        variance = 2 * (profiles @ offsets**2 - (profiles @ offsets) ** 2)
        return np.asarray(np.sqrt(np.maximum(variance - 1 / 12, 0.01)))

    def _planes_in_range(self) -> NDArray[np.intp]:
        low, high = self.z_range_nm
        margin = self._step_nm / 2
        return np.flatnonzero((self.z_nm >= low - margin) & (self.z_nm <= high + margin))


def _b_spline(distance: NDArray[np.floating]) -> NDArray[np.float32]:
    """The weight of a knot that is so far away."""
    near, far = (np.maximum(reach - abs(distance), 0) ** 3 for reach in (1, 2))
    return np.asarray((far - 4 * near) / 6, np.float32)


def _without_denormals(weights: NDArray[np.float32]) -> NDArray[np.float32]:
    """Products of a filter's faint tails would be so small that they are slow to compute."""
    return np.where(abs(weights) > 1e-9, weights, np.float32(0))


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
