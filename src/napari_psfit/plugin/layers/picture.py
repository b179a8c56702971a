"""The super-resolved Image layer, rendered again for whatever is in view."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from napari.layers import Image
from psygnal import Signal

from napari_psfit.plugin.background import Debounced, Latest
from napari_psfit.plugin.layers import follow
from napari_psfit.plugin.layers.placement import HELPER, place_table, visible_region
from napari_psfit.plugin.models.markers import Region
from napari_psfit.plugin.models.quantities import Limits

_MARGIN = 0.15  # of the view, on each side, so that a short pan shows no edge
_MAX_ZOOM = {True: 500.0, False: 20.0}  # with errors to draw, and as a histogram
_SIDE_OUTSIDE_XY = 1024


class PictureLayer:
    """Adds its layer with the first picture, and stops when the user deletes that layer."""

    changed = Signal()

    def __init__(
        self, viewer: Any, name: str, image: Any | None, failed: Callable[[Exception], None]
    ) -> None:
        self.viewer, self.name = viewer, name
        self.layer: Any | None = None
        self.below: Callable[[], Any] = lambda: None  # gives the layer that should cover this one
        self.is_closed = False
        self._visible = True
        self._like = pd.DataFrame()
        self._prepared: Callable[[], tuple[Any, Region, float]] | None = None
        self._picture: Any = None
        self._is_stale = False
        self._renders = Latest(failed)
        self._render_soon = Debounced(self._render, 120)
        self._connections = follow.Connections()
        self._connections.add(
            self._on_view, *follow.view_events(viewer), viewer.dims.events.ndisplay
        )
        self._connections.add(self._on_removed, viewer.layers.events.removed)
        self.lie_on(image)

    @property
    def busy(self) -> bool:
        return self._renders.busy or self._render_soon.pending

    @property
    def visible(self) -> bool:
        return not self.is_closed and (self._visible if self.layer is None else self.layer.visible)

    @visible.setter
    def visible(self, visible: bool) -> None:
        self._visible = visible
        if self.layer is not None and visible != self.layer.visible:
            self.layer.visible = visible
        self._on_visible()

    def set_table(
        self, like: pd.DataFrame, rows: Callable[[], pd.DataFrame], z_range: Limits | None = None
    ) -> None:
        """Draw ``rows()``, which is called in the background, in the field of the table `like`."""

        @cache
        def prepared() -> tuple[Any, Region, float]:
            from napari_psfit.analysis.columns import has_errors
            from napari_psfit.analysis.render import Renderer, default_region

            table = rows()
            whole = default_region(like) if len(like) or "movie_shape" in like.attrs else (0, 1) * 2
            return Renderer(table, z_range_nm=z_range), whole, _MAX_ZOOM[has_errors(table)]

        self._like, self._prepared = like, prepared
        # Adding the layer takes a while, and should not fall in the same turn as the points'.
        self._render_soon() if self.layer is None else self._render()

    def lie_on(self, image: Any | None) -> None:
        self.image = image
        self._connections.add(self._place, *follow.transform_events(image))
        self._place()

    def close(self) -> None:
        self.is_closed, self._prepared = True, None
        self._connections.cut()
        self._renders.cancel()
        self._render_soon.cancel()
        self.changed.emit()

    @property
    def _is_wanted(self) -> bool:
        return self.visible and self.viewer.dims.ndisplay == 2  # napari fails on flat RGB in 3D

    def _render(self) -> None:
        prepared, self._is_stale = self._prepared, not self._is_wanted
        if prepared is not None and self._is_wanted:
            view = visible_region(self.viewer, place_table(self._like, self.image))
            self._renders.submit(lambda: _draw(*prepared(), view), self._deliver)

    def _deliver(self, picture: Any) -> None:
        if not follow.is_open(self.viewer) or not self._is_wanted:
            self._is_stale = True
            return
        before, self._picture = self._picture, picture
        if self.layer is None or before.ndim != picture.ndim:
            self._add_layer()
        else:
            # Counts a pixel change with the zoom, so keep the user's contrast relative to them.
            gain = picture.contrast_limits[1] / before.contrast_limits[1]
            limits = [gain * limit for limit in self.layer.contrast_limits]
            self.layer.data = picture.data
            self._place()
            self._set_contrast(limits)

    def _add_layer(self) -> None:
        picture, old, layers = self._picture, self.layer, self.viewer.layers
        look = {"rgb": True} if picture.ndim == 3 else {"colormap": "inferno", "gamma": 0.7}
        name, cover = self.name if old is None else old.name, old or self.below()
        self.layer = Image(
            picture.data,
            name=name,
            contrast_limits=picture.contrast_limits,
            metadata={HELPER: True},
            **look,
            **self._placement().keywords(),
        )
        self._set_contrast(picture.contrast_limits)
        self._connections.add(self._on_visible, self.layer.events.visible)
        index = layers.index(cover) if cover in layers else len(layers)
        follow.insert_unselected(self.viewer, index, self.layer)
        if old is not None:
            layers.remove(old)
            self.layer.name = name
        self.changed.emit()

    def _set_contrast(self, limits: Any) -> None:
        if self.layer is not None and not self.layer.rgb:
            top = max(4 * self._picture.contrast_limits[1], limits[1])
            self.layer.contrast_limits = limits
            self.layer.contrast_limits_range = (min(0, limits[0]), top)

    def _placement(self) -> Any:
        table = place_table(self._like, self.image)
        return table.of_grid(self._picture.translate, self._picture.scale[0])

    def _place(self) -> None:
        if self.layer is not None:
            self._placement().apply(self.layer)

    def _on_view(self) -> None:
        self._render_soon()

    def _on_visible(self) -> None:
        if self.visible and self._is_stale:
            self._render()
        self.changed.emit()

    def _on_removed(self, event: Any) -> None:
        if event.value is self.layer:
            self.close()


def _draw(renderer: Any, whole: Region, max_zoom: float, view: tuple[Region, float] | None) -> Any:
    """The part of `whole` that is in `view`, at a pixel for each of the screen's."""
    low, high = np.array(whole[::2]), np.array(whole[1::2])
    zoom = _SIDE_OUTSIDE_XY / max(high - low)
    if view is not None:
        near, far = np.array(view[0][::2]) + 0.5, np.array(view[0][1::2]) + 0.5
        margin = _MARGIN * (far - near)
        start, stop = np.maximum(low, near - margin), np.minimum(high, far + margin)
        if (start < stop).all():
            low, high, zoom = start, stop, 1 / view[1]
    picture = renderer.draw((low[0], high[0], low[1], high[1]), min(zoom, max_zoom))
    picture.contrast_limits  # noqa: B018 (cached, so that the window's thread need not work it out)
    return picture
