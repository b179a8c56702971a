"""What the plugin's tests share: data, checks, and a stand-in for the user's hands."""

from functools import cache

import numpy as np
import pandas as pd
from qtpy.QtCore import QPoint, Qt
from qtpy.QtWidgets import QApplication

import napari_psfit as psfit
from napari_psfit import simulate
from napari_psfit.plugin.layers.placement import movies_in
from napari_psfit.plugin.layers.scatter import scatter_of
from napari_psfit.plugin.points import table_of
from napari_psfit.plugin.views import dialogs

PATIENCE_MS = 240_000  # enough to compile on a busy machine


@cache
def small_truth():
    """Four spots a frame, each of which lasts two frames."""
    first = simulate.random_spots((12, 40, 60), 4, photons=2000, spacing=13)
    pairs = [first.assign(frame=2 * first.frame + step) for step in (0, 1)]
    return pd.concat(pairs).sort_values("frame", ignore_index=True)


def small_movie():
    return simulate.simulate_movie(small_truth(), (24, 40, 60))


def random_table(rows=200, *, z=False, dtype=np.float32, shape=(20, 40, 60), seed=0):
    rng = np.random.default_rng(seed)
    columns = {
        "y": rng.uniform(0, shape[1] - 1, rows),
        "x": rng.uniform(0, shape[2] - 1, rows),
        "photons": rng.uniform(200, 3000, rows),
        "sigma_y": rng.uniform(1, 1.5, rows),
        "sigma_x": rng.uniform(1, 1.5, rows),
        "y_err": rng.uniform(0.03, 0.2, rows),
        "x_err": rng.uniform(0.03, 0.2, rows),
        "chi2": rng.uniform(0.7, 1.4, rows),
    }
    if z:
        columns["z_nm"] = rng.uniform(-300, 300, rows)
    table = pd.DataFrame(columns).astype(dtype)
    table.insert(0, "frame", np.sort(rng.integers(0, shape[0], rows)))
    table.attrs = {"pixel_size_nm": 100.0, "movie_shape": list(shape)}
    return table


def saved(layer):
    """The table that napari's Save would write."""
    return table_of(*layer.as_layer_data_tuple()[:2])


def settled(qtbot, layer):
    """The layer's Scatter, once it has drawn."""
    scatter = scatter_of(layer)
    qtbot.waitUntil(lambda: not scatter.busy, timeout=PATIENCE_MS)
    return scatter


def run_script(source, name="locs", **names):
    exec(source, names)
    return names[name]


def assert_same_table(table, expected):
    pd.testing.assert_frame_equal(table, expected, check_exact=True)
    assert table.attrs == expected.attrs


def assert_in_view(viewer, scatter):
    """The table's middle is on the canvas, it is no speck, and no other movie is shown."""
    movies = [one for one in movies_in(viewer) if one.visible]
    assert all(one is scatter.image for one in movies)
    if viewer.dims.ndisplay == 2 and len(scatter.layer.data) > 10:
        (low, high), camera = scatter.layer.extent.world[:, -2:], viewer.scene.camera
        room = np.array(viewer.canvas.size) / camera.zoom
        assert (abs((low + high) / 2 - camera.center[-2:]) < room / 2).all()
        assert ((high - low) / room).max() > 0.2


def assert_to_scale(viewer):
    """Every layer is in nanometres, and each table lies on its movie's pixels."""
    assert {str(layer.units[-1]) for layer in viewer.layers} <= {"nanometer"}
    for scatter in filter(None, map(scatter_of, viewer.layers)):
        if scatter.image in viewer.layers:
            assert scatter.layer.scale[-1] == scatter.image.scale[-1]


def on_canvas(viewer, layer, y, x):
    camera, (height, width) = viewer.scene.camera, viewer.canvas.size
    down, right = (np.array(layer.data_to_world((0, y, x)))[-2:] - camera.center[-2:]) * camera.zoom
    return QPoint(round(width / 2 + right), round(height / 2 + down))


def drag(qtbot, viewer, start, end):
    canvas, left = viewer.window._qt_viewer.canvas.native, Qt.MouseButton.LeftButton
    qtbot.mousePress(canvas, left, pos=start)
    for place in ((start + end) / 2, end):
        qtbot.wait(30)
        qtbot.mouseMove(canvas, place)
    qtbot.wait(30)
    qtbot.mouseRelease(canvas, left, pos=end)


class Driver:
    """Works the widget's own fields and buttons, and waits as a user would."""

    def __init__(self, qtbot, widget, monkeypatch):
        self.qtbot, self.widget, self.monkeypatch = qtbot, widget, monkeypatch
        self.session, self.page = widget.session, widget.localize

    def until(self, condition):
        self.qtbot.waitUntil(lambda: bool(condition()), timeout=PATIENCE_MS)

    def wait(self):
        self.until(lambda: not self.widget.busy)

    def fill(self, form, **values):
        for name, value in values.items():
            form.fields[name].value = value

    def click(self, button, file=None):
        """`file` is the answer to the dialog that the button opens."""
        for question in ("ask_save", "ask_open", "ask_many", "ask_folder"):
            self.monkeypatch.setattr(dialogs, question, lambda *_: file)
        assert button.isEnabled()
        button.click()
        self.wait()

    def open(self, locs, path):
        psfit.write_localizations(locs, path)
        self.session.viewer.open(path, plugin="napari-psfit")
        self.wait()
        return self.session.scatter

    def type_limit(self, name, side, text):
        box = self.widget.filters.ranges[name].boxes[side]
        box.setText(text)
        box.editingFinished.emit()
        self.wait()

    def run(self):
        self.click(self.page.run)
        return self.table()

    def table(self):
        return saved(self.session.scatter.layer)

    def rerun_script(self, name="locs"):
        self.click(self.widget.footer.copy_script)
        return run_script(QApplication.clipboard().text(), name, viewer=self.session.viewer)

    @property
    def message(self):
        return self.widget.footer.message.text()
