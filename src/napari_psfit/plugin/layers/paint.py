"""How a Points layer's markers look: discs on their own, and outlines over the picture."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from napari_psfit.plugin.layers.placement import Placement, unit_factor
from napari_psfit.plugin.models import markers
from napari_psfit.plugin.models.markers import Drawn, Style

DRAWN = "psfit_table"
"""Where a Points layer's metadata holds its `Drawn`."""


def layer_keywords(drawn: Drawn, style: Style, placement: Placement, ndim: int) -> dict[str, Any]:
    """What `Points` takes beside ``drawn.coordinates(ndim)``."""
    return {
        "ndim": ndim,
        "features": drawn.features(),
        "size": markers.diameters(drawn.rows, style.multiplier),
        "face_color": markers.colours(drawn, style) if len(drawn.rows) else "cyan",
        "border_width": 0,
        "border_color": "transparent",
        "blending": style.blending,
        "antialiasing": 0.5,
        "metadata": {DRAWN: drawn},
        **placement.keywords(ndim),
    }


def paint(layer: Any, style: Style, outline: float | None) -> None:
    """`outline` is the width of the outlines in the table's pixels, or None for discs."""
    drawn = layer.metadata[DRAWN]
    if len(drawn.rows):
        layer.size = sizes = markers.diameters(drawn.rows, style.multiplier)
        colours = markers.colours(drawn, style)
        if outline is not None:
            layer.border_color, layer.face_color = colours, "transparent"
            layer.border_width = np.minimum(outline / sizes, 0.5)
        else:
            layer.face_color = colours
            if layer.border_width.any():
                layer.border_width = 0


def overdraw(viewer: Any, layer: Any, placement: Placement, *, as_outlines: bool) -> float:
    """How many markers cover a screen pixel, where a typical one of them lies."""
    camera, points = viewer.scene.camera, layer.data[:, -2:]
    zoom = camera.zoom * abs(placement.scale[-1]) * unit_factor(viewer, placement)
    if layer.ndim == 3:
        up, towards = np.array(camera.up_direction), np.array(camera.view_direction)
        points = layer.data @ np.transpose([up, np.cross(towards, up)])
    if not len(points):
        return 0.0
    across = max(float(np.median(layer.size)) * zoom, layer.canvas_size_limits[0], 1)
    cells = np.floor(points * zoom / across)
    cell = pd.factorize(cells[:, 0] * 2**24 + cells[:, 1])[0]
    neighbours = float(np.median(np.bincount(cell)[cell]))
    return neighbours * min(np.pi / across if as_outlines else 1, np.pi / 4)
