"""The real widget in a real window, under the real mouse."""

import threading

import numpy as np
import pytest
from plugin_helpers import Driver, drag, on_canvas, random_table, saved, small_movie
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QScrollArea

import napari_psfit as psfit
from napari_psfit import simulate
from napari_psfit.pipeline.job import Job
from napari_psfit.plugin.demo import open_demo
from napari_psfit.plugin.views.form import Fold

LEFT = Qt.MouseButton.LeftButton


def test_demo_then_a_new_users_round(window, qtbot, monkeypatch, tmp_path):
    frames, truth = simulate.sample_movie(100)
    monkeypatch.setattr(simulate, "sample_movie", lambda: (frames, truth))
    user = Driver(qtbot, open_demo(window), monkeypatch)
    widget, canvas = user.widget, window.window._qt_viewer.canvas.native
    user.wait()
    locs, points = user.table(), user.session.scatter.layer
    assert len(locs) == pytest.approx(len(truth), rel=0.1)
    assert (points.visible, points.opacity) == (True, 0)  # they would tint the picture

    # A click on a point shows its spot, and changes nothing.
    sizes, spot = points.size.copy(), locs.iloc[len(locs) // 2]
    window.scene.camera.center, window.scene.camera.zoom = (108 * spot.y, 108 * spot.x), 5
    user.wait()
    qtbot.mouseClick(canvas, LEFT, pos=on_canvas(window, points, spot.y, spot.x))
    user.until(widget.display.tiles.isVisible)
    assert f"{spot.photons:,.0f}\N{NO-BREAK SPACE}photons" in widget.display.spot.text()
    np.testing.assert_array_equal(points.size, sizes)
    assert user.table().equals(locs)

    user.fill(widget.footer.look, look="both")
    user.wait()
    assert points.opacity > 0 == points.face_color[:, 3].max()  # as outlines

    # The marker's radius on the screen is the standard error.
    user.fill(widget.footer.look, look="points")
    points.remove([n for n in range(len(locs)) if n != len(locs) // 2])
    points.selected_data, window.layers[0].visible = set(), False
    window.canvas.overlays.scale_bar.visible = False
    user.wait()
    image = window.screenshot(flash=False)
    lit = np.count_nonzero(image[..., 2] > image[..., 2].max() / 2) / canvas.devicePixelRatio() ** 2
    error_nm = 108 * np.hypot(spot.x_err, spot.y_err) / np.sqrt(2)
    assert np.sqrt(lit / np.pi) == pytest.approx(5 * error_nm, abs=1.5)
    user.click(widget.footer.undo)
    window.layers.save(tmp_path / "saved.hdf5", selected=True, plugin="napari-psfit")
    assert len(psfit.read_localizations(tmp_path / "saved.hdf5")) == len(locs)

    # A rectangle dragged on the canvas limits the next run.
    window.reset_view()
    user.click(user.page.draw_region)
    start, end = (on_canvas(window, window.layers[0], *at) for at in ((4.5, 4.5), (59.5, 63.5)))
    drag(qtbot, window, start, end)
    user.until(user.page.scope.text)
    assert user.page.scope.text() == "Run with: y 5 to 59, x 5 to 63"

    # 3D and back, and no tab needs more than a 400 px dock.
    psfit.show(random_table(600, z=True), window)
    assert window.screenshot(flash=False)[..., :3].any()
    user.fill(widget.footer.look, look="picture")
    for in_3d in (False, True, False):
        user.fill(widget.display.form, in_3d=in_3d)
        user.wait()
        assert window.layers["localizations"].ndim == 2 + in_3d
        assert window.layers["localizations picture"].rgb
    assert widget.minimumSizeHint().width() <= 400
    for fold in widget.findChildren(Fold):
        fold.button.click()
    for area in widget.findChildren(QScrollArea):
        assert area.widget().minimumSizeHint().width() <= 365  # beside a scroll bar

    # Closing the dock takes the helpers away and leaves the results.
    window.window.remove_dock_widget(widget)
    user.until(lambda: user.session.is_closed)
    assert "PSFIT region" not in window.layers
    assert len(saved(points)) == len(locs)


def test_closing_the_viewer_midway_stops_the_run(window, qtbot, monkeypatch):
    gate, closed = threading.Event(), threading.Event()

    def chunks(job, client=None):
        try:
            while True:
                yield job.run(job.frames[:4])
                gate.wait()
        finally:
            closed.set()

    monkeypatch.setattr(Job, "chunks", chunks)
    window.add_image(small_movie(), name="movie")
    _, widget = window.window.add_plugin_dock_widget("napari-psfit", "Localize")
    user = Driver(qtbot, widget, monkeypatch)
    user.page.run.click()
    user.until(lambda: "movie picture" in window.layers)
    window.close()
    gate.set()
    user.until(lambda: closed.is_set() and not widget.runner.busy)
    assert not window.layers
