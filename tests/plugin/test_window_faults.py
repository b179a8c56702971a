"""What only a real window shows: the mouse, the sliders, the canvas and the console."""

import threading

import numpy as np
import pytest
from PIL import Image
from plugin_helpers import (
    assert_in_view,
    assert_same_table,
    assert_to_scale,
    drag,
    on_canvas,
    random_table,
    saved,
    small_movie,
)
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QApplication, QProgressDialog, QPushButton

import napari_psfit as psfit
from napari_psfit.pipeline.job import Job
from napari_psfit.plugin.layers.scatter import scatter_of


def sliders(window):
    return len(window.window._qt_viewer.dims.slider_widgets)


def test_a_table_with_z_alone_leaves_3d_with_no_slider(window, window_user, tmp_path):
    user = window_user
    for leave in (lambda s: s.depth.turn(False), lambda _: setattr(window.dims, "ndisplay", 2)):
        scatter = user.open(random_table(600, z=True), tmp_path / "z.hdf5")
        assert window.dims.ndisplay == 3
        leave(scatter)
        user.wait()
        assert (window.dims.ndim, sliders(window), window.layers["z picture"].visible) == (
            2,
            2,
            True,
        )
        window.layers.remove("z")
        user.until(lambda: not window.layers)


def test_drawing_goes_on_after_a_layer_was_removed(window, window_user, qtbot):
    """With napari left to free a layer in the wrong OpenGL context, this ends the process."""
    user = window_user
    window.add_image(small_movie())
    user.wait()
    for frame in range(3):
        rows = len(user.run())
        qtbot.wait(300)  # for a repaint
        user.session.scatter.layer.remove([0])
        assert len(user.table()) == rows - 1
        user.page.preview.setChecked(True)
        window.dims.set_current_step(0, frame)
        user.wait()
        qtbot.wait(300)
    assert window.screenshot(flash=False)[..., :3].any()


def test_the_3d_view_is_saved_to_scale(window, window_user, tmp_path):
    locs = random_table(2, z=True).assign(y=20.0, x=[10.0, 50.0], z_nm=[-1.0, 1.0])
    window_user.open(locs, tmp_path / "two.hdf5")
    window.scene.camera.zoom = 0.1
    window_user.click(window_user.widget.footer.save_picture, tmp_path / "3d.png")
    with Image.open(tmp_path / "3d.png") as image:
        pixels, em = np.asarray(image), image.width // 36
    lit = np.flatnonzero(pixels[: -3 * em].any(axis=(0, 2)))
    bar = np.count_nonzero((pixels[-3 * em + em // 2 + 1, : image.width // 3] == 255).all(axis=1))
    assert (lit[-1] - lit[0]) / bar == pytest.approx(4000 / 1000, rel=0.03)
    assert "pixels of 10 nm" in window_user.message


def test_a_dragged_box_deletes_exactly_its_rows_beyond_the_cap(
    window, window_user, qtbot, tmp_path
):
    user, locs = window_user, random_table(9000)
    layer = user.open(locs, tmp_path / "many.hdf5").layer
    user.fill(user.widget.display.form, cap=1000)
    user.wait()
    layer.mode = "select"
    drag(qtbot, window, on_canvas(window, layer, -1, -1), on_canvas(window, layer, 20, 30))
    user.wait()
    layer.remove_selected()
    user.wait()
    table, screen_pixel = user.table(), 1 / window.scene.camera.zoom / 100
    depth = np.minimum(20 - locs.y, 30 - locs.x)
    assert set(locs.photons[depth < -screen_pixel]) <= set(table.photons)
    assert np.minimum(20 - table.y, 30 - table.x).max() < screen_pixel
    assert_same_table(user.rerun_script(), table)


def test_a_shift_of_either_layer_is_a_step_of_the_table(window, window_user, qtbot, tmp_path):
    user, locs = window_user, random_table(600, dtype=float)
    scatter = user.open(locs, tmp_path / "a.hdf5")
    scatter.layer.translate = (200, -300)
    np.testing.assert_allclose(saved(scatter.layer)[["y", "x"]], locs[["y", "x"]] + [2, -3])
    user.wait()
    picture = window.layers["a picture"]
    picture.translate += (0, 100)
    window.scene.camera.zoom *= 0.7
    user.wait()
    np.testing.assert_allclose(user.table()[["y", "x"]], locs[["y", "x"]] + [2, -2])
    assert picture.translate[1] == pytest.approx(-50, abs=10)

    window.layers.selection.active, picture.mode = picture, "transform"
    drag(qtbot, window, *(on_canvas(window, scatter.layer, y, 30) for y in (20, 25)))
    user.wait()
    np.testing.assert_allclose(user.table().y - locs.y, 7, atol=0.3)
    moved = user.table()
    scatter.layer.scale = (300, 300)  # which would change every distance
    user.wait()
    assert scatter.layer.scale[0] == 100
    assert_same_table(user.rerun_script(), moved)
    assert_same_table(user.table(), moved)
    for _ in range(3):
        user.click(user.widget.footer.undo)
    np.testing.assert_array_equal(user.table().x, locs.x)


@pytest.mark.parametrize("cancels", [False, True])
def test_a_call_from_the_console_shows_its_progress_in_a_live_window(
    window, qtbot, monkeypatch, cancels
):
    gate, closed, seen = threading.Event(), threading.Event(), []

    def chunks(job, client):
        try:
            yield job.run(job.frames[:10])
            gate.wait(120)
            yield job.run(job.frames[10:])
        finally:
            closed.set()

    def look():
        for dialog in QApplication.topLevelWidgets():
            if isinstance(dialog, QProgressDialog) and dialog.isVisible() and dialog.value() == 10:
                seen.append(dialog.labelText())
                dialog.findChild(QPushButton).click() if cancels else gate.set()

    monkeypatch.setattr(Job, "chunks", chunks)
    timer, layer = QTimer(), window.add_image(small_movie())
    timer.timeout.connect(look)
    timer.start(20)
    camera = psfit.Camera(offset=100, photons_per_adu=0.5)
    if cancels:
        with pytest.raises(KeyboardInterrupt):
            psfit.localize(layer, camera=camera)
        gate.set()
    else:
        assert psfit.localize(layer, camera=camera).frame.max() == 23
        with pytest.raises(psfit.PsfitError, match="box must be"):
            psfit.localize(layer, box=2)
    timer.stop()
    assert seen[0] == "localize: 10 of 24 frames"
    assert closed.wait(120)


@pytest.mark.parametrize("seed", [6, 7, 8])
def test_a_random_walk_raises_nothing(window, window_user, tmp_path, seed, caplog):
    """Qt's slots are covered too: pytest-qt fails a test in which one raises."""
    user, widget, rng = window_user, window_user.widget, np.random.default_rng(seed)
    for name, z in (("flat", False), ("deep", True)):
        psfit.write_localizations(random_table(600, z=z), tmp_path / f"{name}.hdf5")

    def pick(options):
        return options[rng.integers(len(options))]

    def on_layer(action):
        return lambda: window.layers and action(pick(window.layers))

    def on_table(action):
        return lambda: user.session.scatter and action(user.session.scatter)

    def choose(form, name):
        return on_table(lambda _: user.fill(form, **{name: pick(form.fields[name].choices)}))

    actions = {
        "open": lambda: window.open(tmp_path / "flat.hdf5", plugin="napari-psfit"),
        "open z": lambda: window.open(tmp_path / "deep.hdf5", plugin="napari-psfit"),
        "movie": lambda: window.add_image(small_movie()),
        "run": user.page.run.click,
        "delete": on_layer(window.layers.remove),
        "delete table": on_table(lambda scatter: window.layers.remove(scatter.layer)),
        "rename": on_layer(lambda layer: setattr(layer, "name", pick(["a", "b"]))),
        "hide": on_layer(lambda layer: setattr(layer, "visible", not layer.visible)),
        "napari's 3D": lambda: setattr(window.dims, "ndisplay", 5 - window.dims.ndisplay),
        "our 3D": on_table(lambda scatter: scatter.depth.turn(scatter.layer.ndim == 2)),
        "edit": on_table(lambda scatter: scatter.layer.remove([0][: len(scatter.layer.data)])),
        "merge": widget.refine.operations["merge"].run.click,
        "undo": widget.footer.undo.click,
        "pixel": lambda: user.fill(widget.footer.pixel, pixel_size_nm=pick(["65", "160"])),
        "colour": choose(widget.display.form, "colour_by"),
        "table": choose(widget.footer.form, "table"),
        "look": choose(widget.footer.look, "look"),
        "draw": widget.measure.draw["add_line"].click,
    }
    for _ in range(40):
        name = pick(list(actions))
        print(name, end=", ")  # shown if the test fails
        before = user.session.scatter
        actions[name]()
        user.wait() if rng.random() < 0.6 or name == "table" else user.qtbot.wait(1)
        has_run = name == "run" and not widget.busy and user.session.scatter is not before
        if user.session.scatter is not None and (
            has_run or (name == "table" and user.session.scatter is not before)
        ):
            assert_in_view(window, user.session.scatter)
        assert_to_scale(window)
        assert sliders(window) == window.dims.ndim
        assert np.isfinite(window.scene.camera.center).all()
    user.wait()
    assert not [record for record in caplog.records if record.exc_info]
    for scatter in filter(None, map(scatter_of, window.layers)):
        assert scatter.layer.ndim == (window.dims.ndisplay if scatter.has_z else 2)
        scatter.looks.restyle(one_frame=False)
        user.wait()
        assert len(saved(scatter.layer)) == len(scatter.layer.data)
