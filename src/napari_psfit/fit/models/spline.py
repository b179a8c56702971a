"""The PSF as measured: a cubic B-spline through its samples in z, y and x.

After Li et al., Nature Methods 15, 367 (2018). A B-spline has one coefficient a knot, and all the
pixels of a molecule share their weights. So its image is three passes of four taps: z, y, then x.
The swarm needs many images and no great precision, so it looks them up in a table of sketches.

A PSF that varies over the field has a volume at each node of a grid. The pass along z then also
interpolates between the four nodes around the emitter, so that there is no seam. The sketches are
those of the middle node alone, and so stay in the cache.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from napari_psfit.compute.cpu.lanes import WIDTH
from napari_psfit.compute.cpu.squares import whole_vectors
from napari_psfit.fit.emitters import PHOTONS, Emitters, X, Y
from napari_psfit.fit.models import spline_steps as steps
from napari_psfit.fit.models.spline_steps import (
    CENTRE,
    COEFFICIENTS,
    CORNER,
    DEPTH,
    FINENESS,
    HIGHEST,
    KNOT_COLUMNS,
    KNOT_ROWS,
    LAST_NODE,
    LONGEST,
    LOWEST,
    NODE_SIZE,
    NODES_A_PIXEL,
    PHASES,
    REACH,
    SKETCH_PLANES,
    SKETCH_SIDE,
    SKETCHES,
)

RIM = 4  # knots of zeros around the volume, over which the spline fades out

_LONGEST_STEP_NM = 150.0
_SKETCH_STEP_NM = 80.0
_SKETCH_RIM = 2  # pixels around the box
_LIKENESS = 0.9  # of the PSF at any depth to the nearest template, which loses a tenth of it
_MOST_TEMPLATES = 12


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
        own = {name: getattr(steps, name) for name in names.split()}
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
