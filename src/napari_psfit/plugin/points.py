"""Tables as Points layers, and back."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any
from weakref import WeakSet, ref

import napari
import numpy as np
import pandas as pd
from napari.components import ViewerModel
from napari.layers import Image, Points, Shapes
from napari.utils.notifications import notification_manager
from numpy.typing import NDArray

from napari_psfit.base.errors import PsfitError
from napari_psfit.base.table import require_columns
from napari_psfit.plugin.background import has_event_loop
from napari_psfit.plugin.layers.adding import add_scatter
from napari_psfit.plugin.layers.depth import close_false_alarm
from napari_psfit.plugin.layers.follow import claim_canvas
from napari_psfit.plugin.layers.paint import DRAWN, layer_keywords
from napari_psfit.plugin.layers.placement import find_image, in_pixels, place_table
from napari_psfit.plugin.layers.scatter import Scatter, scatter_of
from napari_psfit.plugin.models import script
from napari_psfit.plugin.models.markers import ROW, Drawn, Style, choose, default_style
from napari_psfit.plugin.models.result import Result, Version

if TYPE_CHECKING:
    from napari.types import FullLayerData

_watched: WeakSet[Any] = WeakSet()


def show(
    locs: pd.DataFrame, viewer: ViewerModel, *, name: str = "localizations", image: Image = None
) -> Points:
    """Add a table to a napari viewer: its picture, and points whose radius is their standard error.

    The points show once you hide the picture, or select, and a table of under 500 rows has only
    them. The columns become their features. A table with ``z_nm`` turns the viewer to 3D. Of more
    than 100,000 rows the layer holds that many, from those in view; saving it with this plugin's
    writer still saves them all.

    Parameters
    ----------
    locs
        A table with ``y`` and ``x``.
    viewer
        The viewer, which needs no window.
    name
        The layer's name.
    image
        The Image layer to lie on, whose scale, translation and units the points follow. By default
        the one that best matches the table's movie. With none, the points are in nanometres.

    Returns
    -------
    napari.layers.Points

    Examples
    --------
    >>> points = show(localize(viewer.layers["run"]), viewer)
    """
    if not isinstance(viewer, ViewerModel):
        raise PsfitError(f"viewer must be a napari.Viewer(), not {type(viewer).__name__}.")
    if not isinstance(image, Image | None):
        raise PsfitError(f"image must be an Image layer, not {type(image).__name__}.")
    drawn, style = _first_drawn(locs)
    viewer = own_viewer(viewer)
    if image is None:
        image = find_image(locs, viewer)
    image = next((layer for layer in viewer.layers if layer == image), image)  # not a proxy of it
    watch(viewer)
    scatter = add_scatter(viewer, drawn, style, image, name)
    scatter.looks.add_picture()
    return scatter.layer


def points_layer_data(
    locs: pd.DataFrame, name: str, *, path: str | None = None, **options: Any
) -> FullLayerData:
    """What a reader returns for `locs`, which is ``read_localizations(path, **options)``."""
    code = [] if path is None else [script.call("read_localizations", [repr(str(path))], options)]
    drawn, style = _first_drawn(locs, *code)
    image = None
    if (viewer := napari.current_viewer()) is not None:
        watch(viewer)
        image = find_image(locs, viewer)
    keywords = layer_keywords(drawn, style, place_table(locs, image), _ndim(drawn))
    return drawn.coordinates(_ndim(drawn)), {"name": name, **keywords}, "points"


def table_of(data: NDArray[Any], meta: Mapping[str, Any]) -> pd.DataFrame:
    """The table behind a Points layer: every row that passes its filters, with the user's edits."""
    data, features = np.asarray(data, float), pd.DataFrame(meta.get("features"))
    drawn = meta.get("metadata", {}).get(DRAWN)
    if isinstance(drawn, Drawn):
        return drawn.with_edits(data, features).result.table()
    return _foreign_table(data, features, meta)


def watch(viewer: Any) -> None:
    """Look after the layers of ours that come to `viewer` by a reader or by duplication."""
    if viewer not in _watched:
        _watched.add(viewer)
        viewer.layers.events.inserted.connect(partial(_adopt_new, viewer), position="last")
        viewer.layers.events.removing.connect(lambda _: claim_canvas(viewer), position="last")
        notification_manager.notification_ready.connect(close_false_alarm)
        for layer in list(viewer.layers):
            _adopt(viewer, layer)


def own_viewer(viewer: Any) -> Any:
    """The viewer itself, where napari has handed over a proxy, whose layers are proxies too."""
    current = napari.current_viewer()
    return current if viewer in {current} else inspect.unwrap(viewer)


def _adopt_new(viewer: Any, event: Any) -> None:
    _adopt(viewer, event.value)


def _adopt(viewer: Any, layer: Any) -> None:
    if isinstance(layer.metadata.get(DRAWN), Drawn) and scatter_of(layer) is None:
        layer.metadata = dict(layer.metadata)
        result = layer.metadata[DRAWN].result
        image = find_image(result.version.base, viewer)
        scatter = Scatter(viewer, layer, image, default_style(result))
        if layer.ndim == 3:
            scatter.depth.turn(True)
        if has_event_loop():  # or its layer would be inserted within this insertion
            scatter.looks.add_picture()
    elif isinstance(layer, Shapes):
        layer.psfit_in_pixels = partial(_shapes_in_pixels, ref(viewer), ref(layer))


def _shapes_in_pixels(viewer: Any, layer: Any, world: NDArray[Any], locs: pd.DataFrame) -> Any:
    """For `select`, which knows no viewer: where shapes lie on `locs`, as `show` places that."""
    image = None if viewer() is None else find_image(locs, viewer())
    return in_pixels(world, layer().units[-1], place_table(locs, image))


def _first_drawn(locs: pd.DataFrame, *code: str) -> tuple[Drawn, Style]:
    require_columns(locs, ("y", "x"), "Showing points")
    if any(locs.dtypes[name].kind not in "iuf" for name in "yx"):
        raise PsfitError(
            "Showing points needs numbers in y and x: convert them with astype(float)."
        )
    result = Result(Version(locs.reset_index(drop=True), code))
    style = default_style(result)
    return choose(result, style.cap), style


def _ndim(drawn: Drawn) -> int:
    return 3 if "z" in drawn.result.quantities else 2


def _foreign_table(
    data: NDArray[Any], features: pd.DataFrame, meta: Mapping[str, Any]
) -> pd.DataFrame:
    """Any other Points layer. A third axis is z if its unit is a length, and else the frame."""
    if data.shape[1] > 3:
        raise PsfitError(
            f"These points have {data.shape[1]} axes, and localizations have at most 3 "
            "(frame or z, y, x): save them with napari's own writer."
        )
    table = features.drop(columns=ROW, errors="ignore").reindex(range(len(data)))
    table = table.assign(y=data[:, -2], x=data[:, -1])
    steps = [
        scale * unit
        for scale, unit in zip(meta.get("scale", ()), meta.get("units", ()), strict=False)
    ]
    sizes = [abs(float(s.to("nm").magnitude)) if s.check("[length]") else None for s in steps]
    if data.shape[1] == 3:
        if sizes and sizes[0] is not None:
            table["z_nm"] = data[:, 0] * sizes[0]
        else:
            table["frame"] = np.rint(data[:, 0]).astype(np.int64)
    table.attrs = {"pixel_size_nm": sizes[-1] if sizes else None}
    return table
