"""The window of ``psfit demo``."""

from __future__ import annotations

from typing import Any

import napari

from napari_psfit.plugin.background import post
from napari_psfit.plugin.menus import dock_widget


def open_demo(viewer: Any) -> Any:
    """Load the sample into `viewer` and start the widget on it. Returns the widget."""
    viewer.open_sample("napari-psfit", "blinking")
    viewer.canvas.overlays.scale_bar.visible = True
    widget = dock_widget(viewer)
    post(viewer.reset_view)  # once the dock has taken its room
    widget.localize.reset.click()  # the demo neither uses nor replaces the remembered settings
    widget.runner.start(remember=False)
    return widget


def run_demo() -> None:
    open_demo(napari.Viewer(title="PSFIT demo"))
    napari.run()
