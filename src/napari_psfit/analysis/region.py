"""A region of the field: a polygon or an ellipse, in a table's pixels."""

from __future__ import annotations

import json
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml
from numpy.typing import NDArray

from napari_psfit.analysis.columns import Floats, nm_per_pixel, warn
from napari_psfit.analysis.picks import picks_of, shapes_of
from napari_psfit.base.errors import MissingFileError, PsfitError
from napari_psfit.base.table import pixel_size_of
from napari_psfit.io.atomic import as_path, atomic_path
from napari_psfit.io.headers import read_yaml

FORMAT, VERSION = "psfit-regions", 1
AREAS = ("polygon", "rectangle", "ellipse")
"""Those of napari's shape types that have an inside."""

_PICKS = (".yaml", ".yml")
_SCAN_LINES = 1024


@dataclass(frozen=True, eq=False)
class Region:
    """As in napari, an ellipse is given by the four corners of the box around it."""

    vertices: Floats  # (n, 2) of y, x
    kind: str = "polygon"

    @classmethod
    def circle(cls, centre: Floats, radius: float) -> Region:
        return cls(centre + radius * np.array([(-1, -1), (-1, 1), (1, 1), (1, -1)]), "ellipse")

    def plain(self) -> tuple[list[list[float]], str]:
        """Plain values that `as_regions` reads."""
        return self.vertices.tolist(), self.kind

    def contains(self, points: Floats) -> NDArray[np.bool_]:
        """Which (y, x) lie inside. A polygon that crosses itself has the even-odd rule."""
        from skimage.measure import points_in_poly

        if self.kind != "ellipse":
            return np.asarray(points_in_poly(points, self.vertices), bool)
        on_axes = (points - self.vertices.mean(axis=0)) @ np.linalg.inv(self._half_axes)
        return np.asarray((on_axes**2).sum(axis=1) <= 1)

    @property
    def area(self) -> float:
        """In pixels. It is summed in strips, as the shoelace formula fails on a crossed loop."""
        if self.kind == "ellipse":
            return float(np.pi * abs(np.linalg.det(self._half_axes)))
        (y0, x0), (y1, x1) = self.vertices.T, np.roll(self.vertices, -1, axis=0).T
        edges = np.union1d(y0, np.linspace(y0.min(), y0.max(), _SCAN_LINES))
        middle = (edges[:-1] + edges[1:])[:, None] / 2
        with np.errstate(divide="ignore", invalid="ignore"):  # a level side crosses no strip
            at = x0 + (middle - y0) / (y1 - y0) * (x1 - x0)
        crossings = np.sort(np.where((y0 < middle) != (y1 < middle), at, np.nan), axis=1)
        return float(np.nansum(np.diff(crossings)[:, ::2], axis=1) @ np.diff(edges))

    @property
    def _half_axes(self) -> Floats:
        return np.asarray((self.vertices[[1, 3]] - self.vertices[0]) / 2)


class RowFinder:
    """Finds the rows in each of many regions, without testing all rows for each."""

    def __init__(self, y: Floats, x: Floats) -> None:
        self._order = np.argsort(y)  # NaN goes last, beyond every region
        self._y, self._x = y[self._order], x[self._order]

    def inside(self, region: Region) -> NDArray[np.intp]:
        (top, left), (bottom, right) = region.vertices.min(axis=0), region.vertices.max(axis=0)
        start, stop = np.searchsorted(self._y, top), np.searchsorted(self._y, bottom, "right")
        band = self._x[start:stop]
        near = start + np.flatnonzero((band >= left) & (band <= right))
        is_inside = region.contains(np.column_stack([self._y[near], self._x[near]]))
        return np.asarray(self._order[near[is_inside]])


def as_regions(given: Any, locs: pd.DataFrame) -> list[Region]:
    """The regions that `select` is `given`, in the pixels of `locs`."""
    if isinstance(given, str | os.PathLike):
        given = _read(given, locs)
    elif hasattr(given, "shape_type"):
        given = _of_layer(given, locs)
    elif not isinstance(given, Sequence | np.ndarray) or _is_one(given):
        given = [given]
    if not len(given):
        raise PsfitError("There is no region: draw a rectangle, an ellipse or a polygon.")
    return [_checked(one, number) for number, one in enumerate(given)]


def save_regions(
    regions: Sequence[Region], path: str | os.PathLike[str], pixel_size_nm: float | None
) -> None:
    """Write `regions` as JSON or, to a .yaml file, as Picasso's picks. `as_regions` reads both."""
    if as_path(path).suffix.lower() in _PICKS:
        picks = picks_of([(one.vertices, one.kind) for one in regions], pixel_size_nm)
        with atomic_path(path) as draft:
            draft.write_text(yaml.safe_dump(picks, default_flow_style=None), encoding="utf-8")
        return
    shapes = [{"type": one.kind, "vertices_yx": one.vertices.tolist()} for one in regions]
    document = {"format": FORMAT, "version": VERSION, "pixel_size_nm": pixel_size_nm}
    with atomic_path(path) as draft:
        draft.write_text(json.dumps({**document, "regions": shapes}), encoding="utf-8")


def _is_typed(value: Any) -> bool:
    return isinstance(value, list | tuple) and len(value) == 2 and isinstance(value[1], str)


def _is_one(given: Any) -> bool:
    """Whether `given` is one shape, and not a list of them."""
    if _is_typed(given) or not len(given):
        return bool(len(given))
    return not isinstance(given[0], Region) and all(
        map(np.isscalar, np.array(given[0], object, ndmin=1))
    )


def _checked(given: Any, number: int) -> Region:
    if isinstance(given, Region):
        return given
    vertices, kind = given if _is_typed(given) else (given, "polygon")
    try:
        vertices = np.array(vertices, float, ndmin=1)
    except (TypeError, ValueError):
        vertices = np.empty(0)
    if kind not in AREAS:
        raise PsfitError(f"Region {number} is a {kind!r}: only {', '.join(AREAS)} have an inside.")
    is_enough = len(vertices) >= 3 if kind == "polygon" else len(vertices) == 4
    if vertices.shape[1:] != (2,) or not is_enough or not np.isfinite(vertices).all():
        count = "3 or more" if kind == "polygon" else "4"
        raise PsfitError(
            f"Region {number} must be {count} corners, each a finite (y, x) in pixels."
        )
    region = Region(vertices, kind)
    if not region.area > 0:
        raise PsfitError(f"Region {number} has no area: delete it, or draw it again.")
    return region


def _of_layer(layer: Any, locs: pd.DataFrame) -> list[tuple[Floats, str]]:
    """The areas of a napari Shapes layer, whose own pixels are seldom the table's."""
    convert = getattr(layer, "psfit_in_pixels", None)  # in a viewer that the plugin has seen
    unit, pixel = 1 * layer.units[-1], 1.0
    if convert is None and unit.check("[length]"):
        pixel = nm_per_pixel(locs) / unit.to("nm").magnitude
    shapes = []
    for vertices, kind in zip(layer.data, layer.shape_type, strict=True):
        if kind in AREAS:
            world = np.array([layer.data_to_world(vertex)[-2:] for vertex in vertices], float)
            shapes.append((world / pixel if convert is None else convert(world, locs), kind))
    return shapes


def _read_picks(path: Path, locs: pd.DataFrame) -> list[tuple[Any, str]]:
    documents = read_yaml(path)
    try:
        return shapes_of(documents[0], lambda: nm_per_pixel(locs))
    except (KeyError, IndexError, TypeError, ValueError, AttributeError):
        raise PsfitError(
            f"{str(path)!r} holds no circles, squares, boxes, rectangles or polygons of Picasso's: "
            "save some with Save pick regions, in its Render."
        ) from None


def _read(path: str | os.PathLike[str], locs: pd.DataFrame) -> list[tuple[Any, str]]:
    path = as_path(path)
    if path.suffix.lower() in _PICKS:
        return _read_picks(path, locs)
    try:
        document = json.loads(path.read_bytes())
        if document["format"] != FORMAT:
            raise KeyError("format")
        is_newer, size = document["version"] > VERSION, float(document.get("pixel_size_nm") or 0)
        shapes = [(one["vertices_yx"], str(one["type"])) for one in document["regions"]]
    except OSError as error:
        raise MissingFileError(
            f"Cannot read the regions in {str(path)!r} ({error.strerror}): check the path."
        ) from error
    except (ValueError, TypeError, KeyError, RecursionError):
        raise PsfitError(
            f"{str(path)!r} is no file of regions: save one on the widget's Measure tab."
        ) from None
    if is_newer:
        raise PsfitError(f"{str(path)!r} is from a newer napari-psfit: upgrade this one.")
    if size and (ours := pixel_size_of(locs)) and not np.isclose(size, ours):
        warn(
            f"The regions were drawn on pixels of {size:g} nm and the table has {ours:g} nm. "
            "They are laid on the same pixels: check that they lie where they should."
        )
    return shapes
