"""A table's first layer."""

from __future__ import annotations

from typing import Any

from napari.layers import Points

from napari_psfit.plugin.layers.paint import layer_keywords
from napari_psfit.plugin.layers.placement import place_table
from napari_psfit.plugin.layers.scatter import Scatter
from napari_psfit.plugin.models.markers import Drawn, Style


def add_scatter(
    viewer: Any, drawn: Drawn, style: Style, image: Any | None, name: str, *, visible: bool = True
) -> Scatter:
    """Add the layer of `drawn` on top of `image`, in 3D if it has z and is visible."""
    ndim = 3 if "z" in drawn.result.quantities and visible else 2
    keywords = layer_keywords(drawn, style, place_table(drawn.result.version.base, image), ndim)
    layer = Points(drawn.coordinates(ndim), name=name, visible=visible, **keywords)
    scatter = Scatter(viewer, layer, image, style)
    viewer.add_layer(layer)
    if ndim == 3:
        scatter.depth.turn(True)
    scatter.follow_view()
    return scatter
