"""Between a table's pixels and the viewer's world: where layers lie, and what is in view."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np
import pandas as pd
from napari.layers import Image

from napari_psfit.base.table import ASSUMED_PIXEL_SIZE_NM, pixel_size_of
from napari_psfit.plugin.models.markers import Region
from napari_psfit.plugin.models.quantities import Floats

HELPER = "psfit_helper"
"""Marks, in their metadata, the layers that the plugin draws for itself."""


@dataclass(frozen=True, eq=False)
class Placement:
    """world = affine(pixel × scale + translate), for y and x."""

    scale: Floats = field(default_factory=lambda: np.ones(2))
    translate: Floats = field(default_factory=lambda: np.zeros(2))
    affine: Floats = field(default_factory=lambda: np.eye(3))
    units: tuple[Any, ...] = ("pixel",) * 3  # z, y, x

    def keywords(self, ndim: int = 2) -> dict[str, Any]:
        """A layer's keyword arguments. A third axis is z, in pixels too."""
        affine = np.eye(ndim + 1)
        affine[-3:, -3:] = self.affine
        return {
            "scale": (abs(self.scale[1]), *self.scale)[-ndim:],
            "translate": (0.0, *self.translate)[-ndim:],
            "affine": affine,
            "units": self.units[-ndim:],
        }

    def of_grid(self, origin: tuple[float, float], step: float) -> Placement:
        """The placement of an image whose first pixel is centred on `origin`."""
        translate = self.translate + self.scale * origin
        return Placement(self.scale * step, translate, self.affine, self.units)

    def matrix(self, ndim: int = 2) -> Floats:
        """From (pixels, 1) to the world, in the placement's own units."""
        keywords = self.keywords(ndim)
        plain = np.diag([*keywords["scale"], 1.0])
        plain[:-1, -1] = keywords["translate"]
        return np.asarray(keywords["affine"] @ plain)

    def apply(self, layer: Any) -> None:
        upright = {"rotate": np.eye(layer.ndim), "shear": np.zeros_like(layer.shear)}
        for name, value in (upright | self.keywords(layer.ndim)).items():
            now = layer.affine.affine_matrix if name == "affine" else getattr(layer, name)
            if not np.array_equal(now, value):
                setattr(layer, name, value)


def matrix_of(layer: Any) -> Floats:
    """Where `layer` lies now, as `Placement.matrix`."""
    origin, *ends = (layer.data_to_world(one) for one in np.eye(layer.ndim + 1, layer.ndim, -1))
    matrix = np.eye(layer.ndim + 1)
    matrix[:-1] = np.column_stack([*np.subtract(ends, origin), origin])
    return matrix


def in_pixels(world: Floats, units: Any, placement: Placement) -> Floats:
    """The (y, x) in the pixels of `placement` of `world` points, which are in `units`."""
    inverse = np.linalg.inv(placement.matrix())
    return np.asarray(world * conversion(units, placement) @ inverse[:2, :2].T + inverse[:2, 2])


def conversion(units: Any, placement: Placement) -> float:
    """The placement's units in one of `units`, or 1 if they are not of a kind."""
    one = type(1 * units)(1, placement.units[-1])
    return float((1 * units).to(one.units).magnitude) if one.is_compatible_with(units) else 1.0


def placement_of(image: Any) -> Placement:
    """The placement of the pixels of `image`, with its rotation and shear."""
    leading = [0] * (image.ndim - 2)
    origin, down, right = (
        np.array(image.data_to_world([*leading, *point]))[-2:] for point in ((0, 0), (1, 0), (0, 1))
    )
    scale, translate = np.array(image.scale[-2:]), np.array(image.translate[-2:])
    affine = np.eye(3)
    affine[:2, :2] = np.column_stack([down - origin, right - origin]) / scale
    affine[:2, 2] = origin - affine[:2, :2] @ translate
    if np.allclose(affine, np.eye(3), rtol=0, atol=1e-6 * min(1.0, *abs(scale))):
        affine = np.eye(3)
    # z shares the viewer's third axis with the frames, and napari wants one kind of unit an axis.
    return Placement(scale, translate, affine, (image.units[-1], *image.units)[-3:])


def place_table(table: pd.DataFrame, image: Any | None) -> Placement:
    """On `image` if there is one, and else in nanometres."""
    size = pixel_size_of(table)
    if image is None:
        return Placement(np.full(2, size or ASSUMED_PIXEL_SIZE_NM), units=("nm",) * 3)
    placement, image_size = placement_of(image), pixel_size_of_layer(image)
    if size is None or image_size is None or _fits(table, image):
        return placement
    step = size / image_size  # the table was read at another pixel size; their corners meet
    return placement.of_grid(((step - 1) / 2,) * 2, step)


def pixel_size_of_layer(image: Any) -> float | None:
    """The layer's pixel size in nm, if its unit is a length."""
    size = abs(image.scale[-1]) * image.units[-1]
    return float(size.to("nm").magnitude) if size.check("[length]") else None


def movies_in(viewer: Any) -> list[Any]:
    """The user's own images, top first."""
    images = (layer for layer in reversed(viewer.layers) if isinstance(layer, Image))
    return [image for image in images if HELPER not in image.metadata]


def path_of(image: Any) -> str | None:
    path = image.metadata.get("psfit", {}).get("path") or image.source.path
    return None if path is None else str(path)


def resemblance(table: pd.DataFrame, image: Any) -> tuple[bool, ...]:
    """How much speaks for `image` being the movie of `table`, which may have been moved since."""
    path, source = path_of(image), table.attrs.get("source")
    same_name = (
        bool(path and source) and Path(path or "").name == PureWindowsPath(source or "").name
    )
    same_shape = list(image.level_shapes[0]) == table.attrs.get("movie_shape")
    return same_name and path == source, same_name, same_shape, _fits(table, image)


def find_image(table: pd.DataFrame, viewer: Any) -> Any | None:
    """The image that `table` most likely came from."""
    selected = viewer.layers.selection
    movies = (one for one in movies_in(viewer) if can_hold(one, table))
    return max(movies, key=lambda one: (*resemblance(table, one), one in selected), default=None)


def can_hold(image: Any, table: pd.DataFrame) -> bool:
    """A table with no pixel size takes that of its movie, so it must not reach far beyond that."""
    if pixel_size_of(table) is not None or any(resemblance(table, image)):
        return True
    shape = image.level_shapes[0][-3:-1] if image.rgb else image.level_shapes[0][-2:]
    return not (table[["y", "x"]].quantile(0.99) > 1.1 * np.array(shape)).any()


def to_data(viewer: Any, layer: Any, position: Any) -> Floats:
    """A position in the viewer, whose units may not be the layer's, in the layer's data."""
    position = np.array([0] * layer.ndim + list(position), float)[-layer.ndim :]
    # The viewer may have fewer axes, and other units, while the layer is being removed.
    for axis, world in enumerate(reversed((viewer.layers.units or ())[-layer.ndim :]), 1):
        if world != (own := layer.units[-axis]) and world.is_compatible_with(own):
            position[-axis] *= (1 * world).to(own).magnitude
    return np.asarray(layer.world_to_data(position), float)


def visible_region(viewer: Any, placement: Placement) -> tuple[Region, float] | None:
    """The table's pixels on the canvas, and a screen pixel's size in them. None unless x-y."""
    dims, camera = viewer.dims, viewer.scene.camera
    if sorted(dims.displayed) != [dims.ndim - 2, dims.ndim - 1]:
        return None
    half = np.array(viewer.canvas.viewbox_size(viewer.layers)) / 2 / camera.zoom
    corners = camera.center[-2:] + half * np.array(list(product((-1, 1), repeat=2)))
    factor = unit_factor(viewer, placement)
    corners = corners[:, np.argsort(dims.displayed)] / factor
    matrix, shift = placement.affine[:2, :2], placement.affine[:2, 2]
    pixels = (
        np.linalg.solve(matrix, (corners - shift).T).T - placement.translate
    ) / placement.scale
    (top, left), (bottom, right) = pixels.min(axis=0), pixels.max(axis=0)
    world_a_pixel = factor * math.sqrt(abs(np.linalg.det(matrix * placement.scale)))
    return (top, bottom, left, right), 1 / (camera.zoom * world_a_pixel)


def unit_factor(viewer: Any, placement: Placement) -> float:
    """The viewer's units in one of the placement's."""
    if viewer.layers.units is None:
        return 1.0
    return 1 / conversion(viewer.layers.units[-1], placement)


def _fits(table: pd.DataFrame, image: Any) -> bool:
    """Whether the table's pixels are the image's. Once aligned, they may be another camera's."""
    if any(step.get("step") == "align" for step in table.attrs.get("history", [])):
        return False
    return list(image.level_shapes[0][-2:]) == list(table.attrs.get("movie_shape") or [])[-2:]
