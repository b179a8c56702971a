"""The shapes that the user measures with: any Shapes layer, or one made to lie on a table."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import count
from typing import Any

import numpy as np
from napari.layers import Shapes

from napari_psfit.analysis.region import AREAS, Region
from napari_psfit.plugin.layers import follow
from napari_psfit.plugin.layers.placement import (
    HELPER,
    in_pixels,
    matrix_of,
    to_data,
    visible_region,
)
from napari_psfit.plugin.layers.scatter import Scatter
from napari_psfit.plugin.models.quantities import Floats

SEARCH = "psfit_search"
"""In a layer's metadata: what Find similar was given there, and what it found."""

_EDGE = 1.5  # screen pixels


def shapes_in(viewer: Any) -> list[Any]:
    """Top first, and without the rectangle that limits a run."""
    layers = (layer for layer in reversed(viewer.layers) if isinstance(layer, Shapes))
    return [layer for layer in layers if layer.metadata.get(HELPER) is not True]


def new_shapes(scatter: Scatter) -> Any:
    """An empty layer that stays on the table, also when its pixel size or its movie changes."""
    look = {"edge_color": "white", "face_color": "transparent"}
    keywords = {"metadata": {HELPER: "shapes"}, **look, **scatter.placement.keywords()}
    layer = Shapes(ndim=2, name="PSFIT shapes", **keywords)
    first = scatter.result.version.pixel_scale

    def place() -> None:
        step = scatter.result.version.pixel_scale / first
        scatter.placement.of_grid(((step - 1) / 2,) * 2, step).apply(layer)

    scatter.seat.placed.connect(place)
    scatter.viewer.add_layer(layer)
    suit_edge(scatter, layer)
    return layer


def suit_edge(scatter: Scatter, layer: Any) -> None:
    """An edge's width is in the layer's pixels, so new shapes get one that suits the zoom."""
    view = visible_region(scatter.viewer, scatter.placement)
    if layer.metadata.get(HELPER):
        layer.selected_data = set()  # or they would get it too
        layer.current_edge_width = 0.1 if view is None else _EDGE * view[1]


def suit_look(scatter: Scatter, layer: Any) -> None:
    """Keep the outlines on a layer of ours thin at this zoom, and its regions numbered."""
    view = visible_region(scatter.viewer, scatter.placement)
    if not layer.metadata.get(HELPER) or view is None or not layer.visible:
        return
    width, numbers = _EDGE * view[1], count()
    words = [str(next(numbers)) if kind in AREAS else "" for kind in layer.shape_type]
    if np.any(abs(np.log2(np.divide(layer.edge_width, width))) > 0.5):
        layer.edge_width = [width] * len(words)
        layer.refresh()
    if words and words != np.ravel(layer.text.values).tolist():
        look = {"color": "white", "size": 8, "anchor": "upper_left"}
        layer.text = {"string": {"array": words, "default": ""}, **look}


def shapes_on(scatter: Scatter, layer: Any, kinds: Sequence[str]) -> dict[int, tuple[Floats, str]]:
    """The vertices, in the table's pixels, and the kind of each shape of these `kinds`."""
    to_world, found = matrix_of(layer)[-3:-1], {}
    for number, (vertices, kind) in enumerate(zip(layer.data, layer.shape_type, strict=True)):
        if kind in kinds:
            world = np.asarray(vertices, float) @ to_world[:, :-1].T + to_world[:, -1]
            pixels = in_pixels(world, layer.units[-1], scatter.placement)
            found[number] = pixels.round(5), kind  # short in a script, and far below any error
    return found


def add_regions(scatter: Scatter, layer: Any, regions: Sequence[Region]) -> None:
    if not regions:
        return
    corners = np.array([(0.0, 0.0), (1.0, 0.0), (0.0, 1.0)])
    to_world = matrix_of(layer)[-3:-1, -3:]
    world = corners @ to_world[:, :2].T + to_world[:, 2]
    origin, *ends = in_pixels(world, layer.units[-1], scatter.placement)
    to_layer = np.linalg.inv(np.subtract(ends, origin))
    here = to_data(scatter.viewer, layer, scatter.viewer.dims.point)[:-2]
    vertices = [(region.vertices - origin) @ to_layer for region in regions]
    data = [np.column_stack([np.tile(here, (len(one), 1)), one]) for one in vertices]
    with follow.one_redraw(layer):
        layer.add(data, shape_type=[region.kind for region in regions])
