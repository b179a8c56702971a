import napari
import napari.settings
import pytest
from napari.components import ViewerModel
from npe2 import PluginManager
from plugin_helpers import Driver, small_movie
from qtpy.QtCore import QCoreApplication, QEvent, QMimeData
from qtpy.QtWidgets import QApplication

from napari_psfit.plugin.layers.follow import is_open
from napari_psfit.plugin.models import memory
from napari_psfit.plugin.views import dialogs
from napari_psfit.plugin.widget import PsfitWidget


@pytest.fixture(autouse=True)
def _own_settings(monkeypatch, tmp_path):
    """Keep off the settings of whoever runs the tests, napari's and ours."""
    monkeypatch.setattr(memory, "folder", lambda: tmp_path / "config")
    monkeypatch.setattr(napari.settings, "_SETTINGS", napari.settings.NapariSettings(None))


@pytest.fixture(autouse=True)
def _own_clipboard(monkeypatch):
    """The screen has one clipboard for all test processes, which would read each other's text."""
    clipboard = QMimeData()
    monkeypatch.setattr(QApplication, "clipboard", staticmethod(lambda: clipboard))


@pytest.fixture
def viewer(qtbot):
    """A viewer with no window, which is all that the logic needs."""
    PluginManager.instance().discover()
    viewer = ViewerModel()
    yield viewer
    viewer.layers.clear()


@pytest.fixture
def open_widget(qtbot, viewer, monkeypatch):
    widgets = []

    def open_widget():
        widgets.append(PsfitWidget(viewer))
        return Driver(qtbot, widgets[-1], monkeypatch)

    for question in (
        "ask_save",
        "ask_open",
        "ask_many",
        "ask_folder",
        "confirm",
    ):  # a real one would wait for ever
        monkeypatch.setattr(dialogs, question, lambda *_: None)
    yield open_widget
    for widget in widgets:
        if not widget.session.is_closed:
            widget.deleteLater()
    QCoreApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)


@pytest.fixture
def user(open_widget):
    return open_widget()


@pytest.fixture
def movie(viewer):
    """A layer with no camera or scale."""
    return viewer.add_image(small_movie(), name="movie")


@pytest.fixture
def window(qtbot):
    viewer = napari.Viewer()
    viewer.window.resize(1366, 768)
    yield viewer
    if is_open(viewer):
        viewer.close()


@pytest.fixture
def window_user(window, qtbot, monkeypatch):
    _, widget = window.window.add_plugin_dock_widget("napari-psfit", "Localize")
    return Driver(qtbot, widget, monkeypatch)
