"""One scale, the markers, 3D, stepping through regions, and the Filter tab's plots."""

import numpy as np
import pytest
import tifffile
from napari._app_model import get_app_model
from napari._qt.dialogs.qt_notification import NapariQtNotification
from PIL import Image
from plugin_helpers import assert_in_view, assert_to_scale, random_table, settled, small_movie
from qtpy.QtCore import QPoint, Qt

import napari_psfit as psfit
from napari_psfit.analysis import stacks
from napari_psfit.analysis.angles import seen_from
from napari_psfit.plugin.views.dialogs import PlotWindow
from napari_psfit.plugin.views.gate import GateWindow
from napari_psfit.plugin.views.numbers import NumbersWindow


def is_marked_as_guess(viewer):
    return any(
        one.visible and "Guessed" in getattr(one, "text", "")
        for one in viewer.canvas.overlays.values()
    )


def test_each_cell_in_turn_is_shown_to_scale(user, viewer):
    user.page.preview.setChecked(False)
    user.wait()
    assert not user.widget.footer.empty.isHidden()
    viewer.add_image(np.zeros((5, 300, 300)), name="beads")
    tables = []
    for size in ("160", "", "65"):
        movie = viewer.add_image(small_movie())
        marks = viewer.add_points([(10, 20)])
        user.wait()
        assert is_marked_as_guess(viewer)
        user.fill(user.page.camera, pixel_size_nm=size)
        user.run()
        tables.append(user.session.scatter)
        assert_in_view(viewer, tables[-1])
        assert_to_scale(viewer)
        assert movie.scale[-1] == marks.scale[-1] == float(size or 100)
        assert is_marked_as_guess(viewer) == (not size)
        viewer.layers.remove(marks)
    user.fill(user.widget.footer.form, table=tables[0])
    user.wait()
    assert_in_view(viewer, tables[0])
    assert user.session.shown() == tables[:1]


def test_a_movie_that_is_opened_after_its_table_takes_its_scale(user, viewer, tmp_path):
    locs = random_table(600)
    locs.attrs["pixel_size_nm"] = 130.0
    scatter = user.open(locs, tmp_path / "cell.hdf5")
    movie = viewer.add_image(np.zeros((20, 40, 60)))
    user.wait()
    assert (movie.scale[-1], is_marked_as_guess(viewer)) == (130, False)
    assert_in_view(viewer, scatter)
    assert_to_scale(viewer)


def test_points_over_the_picture_are_thin_and_fade_as_they_crowd(user, viewer, tmp_path):
    layer = user.open(random_table(20_000), tmp_path / "cell.hdf5").layer
    assert (user.widget.footer.look["look"], layer.opacity) == ("picture", 0)
    user.fill(user.widget.footer.look, look="both")
    opacities = []
    for zoom in (0.02, 2):
        viewer.scene.camera.zoom = zoom
        user.wait()
        opacities.append(layer.opacity)
    assert 0 < opacities[0] < 0.2 < opacities[1]
    assert np.median(layer.border_width * layer.size * 100 * zoom) == pytest.approx(1, rel=0.25)


def test_3d_turns_about_the_rows_and_is_rendered_as_it_is_seen(user, viewer, tmp_path):
    viewer.add_image(np.zeros((20_000, 1, 1), np.uint8) * np.zeros((8, 8), np.uint8))
    locs = random_table(3, z=True, shape=(20_000, 8, 8), dtype=float)
    locs = locs.assign(y=[1.0, 6, 3], x=[1.0, 2, 7], z_nm=[-200.0, 0, 300], z_err_nm=[10.0, 20, 30])
    scatter, page, camera = (
        user.open(locs, tmp_path / "a.hdf5"),
        user.widget.display,
        viewer.scene.camera,
    )
    viewer.reset_view()
    assert camera.center == pytest.approx((50, 350, 400), abs=30)
    user.wait()
    bars = viewer.layers["PSFIT z errors"]
    np.testing.assert_allclose(bars.data[:, 1, 0] * bars.scale[0], 2 * locs.z_err_nm)

    camera.set_view_direction((-0.5, -1, 0.7), (1, 0, 0))
    drawn = []
    user.monkeypatch.setattr(
        psfit, "render", lambda *a, real=psfit.render, **k: drawn.append(k) or real(*a, **k)
    )
    user.click(page.angle)
    assert user.widget.findChildren(PlotWindow)
    seen = seen_from(locs, drawn[0]["tilt_deg"], drawn[0]["turn_deg"])
    up, towards = np.array(camera.up_direction), np.array(camera.view_direction)
    on_screen = scatter.layer.data @ np.transpose([-up, np.cross(towards, up)])
    np.testing.assert_allclose(seen[["y", "x"]], on_screen, atol=1e-6)

    user.click(page.stack, tmp_path / "stack.tif")
    with tifffile.TiffFile(tmp_path / "stack.tif") as tiff:
        stack, about = tiff.asarray(), tiff.imagej_metadata
    depths = (np.arange(len(stack)) - about["zorigin"]) * about["spacing"] * 1000
    assert stack.sum() == pytest.approx(3, rel=0.02)
    assert np.average(depths, weights=stack.sum(axis=(1, 2))) == pytest.approx(33, abs=4)
    user.monkeypatch.setattr(stacks, "_FILM_FRAMES", 4)
    user.click(page.film, tmp_path / "turn.gif")
    with Image.open(tmp_path / "turn.gif") as film:
        assert film.n_frames == 4
    user.fill(page.form, in_3d=False)
    user.wait()
    assert "PSFIT z errors" not in viewer.layers


def test_regions_are_numbered_stepped_through_and_dropped(user, viewer, tmp_path):
    page, camera = user.widget.measure, viewer.scene.camera
    user.open(random_table(5000), tmp_path / "cell.hdf5")
    user.click(page.draw["add_ellipse"])
    shapes = viewer.layers.selection.active
    shapes.add_lines([np.array([(1, 1), (2, 2)])])
    shapes.add_ellipses([np.array([(10, x), (2, 2)]) for x in (10, 25, 40)])
    user.click(page.number)
    assert list(shapes.text.values) == ["", "0", "1", "2"]
    window = user.widget.findChildren(NumbersWindow)[-1]
    window.view.clicked.emit(window.model.index(1, 0))
    user.wait()
    assert (camera.center[1:], set(shapes.selected_data)) == ((1000, 2500), {2})
    assert np.array(shapes.edge_width) * 100 * camera.zoom == pytest.approx(1.5, rel=0.1)
    user.click(page.next)
    assert camera.center[2] == 4000
    user.click(page.previous)
    user.click(page.drop)
    assert ([one.mean(axis=0)[1] for one in shapes.data[1:]], camera.center[2]) == ([10, 40], 4000)


def test_a_long_tail_gets_a_log_axis_and_two_columns_are_gated(user, tmp_path):
    locs = random_table(3000, dtype=float)
    locs["x_err"] = locs["y_err"] = np.random.default_rng(0).lognormal(-3, 1, 3000)
    user.open(locs, tmp_path / "cell.hdf5")
    user.widget.filters.ranges["uncertainty"].slider.setValue((0, 250))
    user.wait()
    assert 0.3 < len(user.table()) / len(locs) < 0.7
    user.click(user.widget.filters.clear)
    user.click(user.widget.filters.gate)
    (window,) = user.widget.findChildren(GateWindow)
    user.fill(window.form, y="chi-square")
    window.canvas.draw()
    ends = window.canvas.figure.axes[0].transData.transform([(1000, 0.8), (2000, 1.2)])
    start, end = (QPoint(round(x), window.canvas.height() - round(y)) for x, y in ends)
    user.qtbot.mousePress(window.canvas, Qt.MouseButton.LeftButton, pos=start)
    user.qtbot.mouseMove(window.canvas, end)
    user.qtbot.mouseRelease(window.canvas, Qt.MouseButton.LeftButton, pos=end)
    user.wait()
    kept = user.table()[["photons", "chi2"]].agg(["min", "max"])
    np.testing.assert_allclose(kept, [(1000, 0.8), (2000, 1.2)], rtol=0.02)


def test_keys_on_the_canvas_step_and_drop_and_closing_the_dock_keeps_the_work(
    window, window_user, qtbot, tmp_path
):
    user, canvas = window_user, window.window._qt_viewer.canvas.native
    user.open(random_table(600), tmp_path / "cell.hdf5")
    user.click(user.widget.measure.draw["add_ellipse"])
    shapes = window.layers.selection.active
    shapes.add_ellipses([np.array([(10, x), (2, 2)]) for x in (10, 25, 40)])
    for key in "...,/":
        qtbot.keyClick(canvas, key)
    assert [one.mean(axis=0)[1] for one in shapes.data] == [10, 40]
    user.type_limit("photons", 0, "1000")
    window.window.remove_dock_widget(user.widget)
    user.until(lambda: user.session.is_closed)
    assert (tmp_path / "config/unsaved.psfit").is_file()


def test_3d_is_framed_beside_a_movie_with_channels(user, viewer, tmp_path):
    viewer.add_image(np.zeros((2, 30, 40, 60), np.uint8))
    scatter = user.open(random_table(z=True), tmp_path / "a.hdf5")
    viewer.reset_view()
    assert viewer.scene.camera.center == pytest.approx((0, 1950, 2950), abs=60)
    assert 0.8 < 5900 * viewer.scene.camera.zoom / viewer.canvas.size[1] < 1
    assert scatter.layer.ndim == 3


def test_a_table_takes_no_scale_from_a_movie_that_cannot_be_its_own(user, viewer):
    small = viewer.add_image(np.zeros((3, 20, 20)), scale=(1, 160, 160), units=("px", "nm", "nm"))
    user.page.preview.setChecked(False)
    locs = random_table()
    locs.attrs = {}
    layer = psfit.show(locs, viewer)
    user.wait()
    assert (layer.scale[-1], small.visible) == (100, False)
    assert viewer.canvas.overlays["psfit_guess"].visible


def test_the_layers_menu_opens_one_widget_at_its_tab(window):
    for entry, title in ("measure", "Measure"), ("view", "View"):
        get_app_model().commands.execute_command(f"napari-psfit.{entry}").result()
        (widget,) = window.window.dock_widgets.values()
        assert widget.tabs.tabText(widget.tabs.currentIndex()) == title


def test_no_warning_covers_the_scale_bar_in_3d(window, qtbot):
    window.canvas.overlays.scale_bar.visible = True
    window.add_image(np.zeros((20, 40, 60)), scale=(1, 100, 100), units=("pixel", "nm", "nm"))
    settled(qtbot, psfit.show(random_table(z=True), window))
    toasts = window.window._qt_window.findChildren(NapariQtNotification)
    assert window.dims.ndisplay == 3
    assert not any(toast.isVisible() for toast in toasts)
