"""The entries in napari's Layers menus, each of which opens the widget at one of its tabs."""

from collections.abc import Callable

import napari

from napari_psfit.plugin.widget import PsfitWidget

_DOCK = "Localize (PSFIT)"  # as the Plugins menu names it, which then opens no second one


def dock_widget(viewer: napari.Viewer) -> PsfitWidget:
    """The viewer's widget, shown, and made if there is none."""
    docked = viewer.window.dock_widgets.values()
    widget = next((one for one in docked if isinstance(one, PsfitWidget)), None)
    if widget is None:
        viewer.window.add_dock_widget(widget := PsfitWidget(viewer), name=_DOCK)
    widget.parentWidget().show()
    widget.parentWidget().raise_()
    return widget


def _opens(page: str) -> Callable[[napari.Viewer], None]:
    def command(viewer: napari.Viewer) -> None:
        widget = dock_widget(viewer)
        widget.tabs.setCurrentWidget(getattr(widget, page))

    return command


view, filters, refine, measure = map(_opens, ("display", "filters", "refine", "measure"))
