import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from napari.layers import Layer, Points
from plugin_helpers import assert_same_table, random_table, run_script, saved, settled

import napari_psfit as psfit
from napari_psfit.pipeline.steps import Step
from napari_psfit.plugin.layers.scatter import scatter_of
from napari_psfit.plugin.models.acting import applied
from napari_psfit.plugin.models.result import Action
from napari_psfit.plugin.points import points_layer_data, watch


def world(layer):
    return np.array([layer.data_to_world(point) for point in layer.data])


def test_radius_is_the_standard_error_and_columns_are_features(viewer):
    locs = random_table()
    layer = psfit.show(locs, viewer)
    np.testing.assert_allclose(layer.size / 2, np.hypot(locs.x_err, locs.y_err) / 2**0.5, 1e-6)
    pd.testing.assert_frame_equal(layer.features[locs.columns], locs)
    np.testing.assert_allclose(world(layer), locs[["y", "x"]] * 100, rtol=1e-6)
    assert [str(unit) for unit in layer.units] == ["nanometer"] * 2
    assert_same_table(saved(layer), locs)


@pytest.mark.parametrize(
    "transform",
    [
        {},
        {"scale": (0.02, 0.1, 0.13), "translate": (1, -7, 30), "units": ("s", "um", "um")},
        {"scale": (1, -2, 3), "translate": (0, 5, 5), "rotate": 30},
        {"affine": [[1, 0, 0, 0], [0, 2, 0.3, 4], [0, -0.1, 3, 9], [0, 0, 0, 1]]},
    ],
)
def test_points_lie_on_the_image_and_follow_it(viewer, transform):
    locs = random_table(20)
    image = viewer.add_image(np.zeros((20, 40, 60)), **transform)
    viewer.add_image(np.zeros((9, 9)), scale=(7, 7), units=image.units[-2:])
    layer = psfit.show(locs, viewer)
    for _ in range(2):
        expected = [image.data_to_world((0, y, x))[1:] for y, x in zip(locs.y, locs.x, strict=True)]
        np.testing.assert_allclose(world(layer), expected, atol=1e-4)
        assert layer.units == image.units[1:]
        image.translate = (0, 11, -3)


def test_table_read_at_another_pixel_size_keeps_its_nanometres(viewer):
    viewer.add_image(np.zeros((30, 30)), scale=(0.16, 0.16), units=("um", "um"))
    locs = pd.DataFrame({"y": [-0.5, 15.5], "x": [-0.5, 31.5]})
    locs.attrs["pixel_size_nm"] = 100
    corner = -0.08
    np.testing.assert_allclose(
        world(psfit.show(locs, viewer)) - corner, [[0, 0], [1.6, 3.2]], 0, 1e-9
    )


def test_table_opened_before_its_movie_moves_onto_it(viewer):
    locs = random_table(5)
    layer = psfit.show(locs, viewer)
    viewer.add_image(np.zeros((20, 40, 60)), translate=(0, 3, 3))
    np.testing.assert_allclose(world(layer), 100 * (locs[["y", "x"]] + 3), rtol=1e-6)


def test_z_shows_in_3d_and_flat_in_2d(qtbot, viewer):
    locs = random_table(z=True)
    movie = viewer.add_image(
        np.zeros((20, 40, 60)), scale=(1, 100, 100), units=("pixel", "nm", "nm")
    )
    layer = psfit.show(locs, viewer, name="deep")
    assert viewer.dims.ndisplay == 3
    assert not movie.visible
    np.testing.assert_allclose(world(layer), locs[["z_nm", "y", "x"]] * [1, 100, 100], rtol=1e-6)
    layer.remove([0])
    viewer.dims.ndisplay = 2
    assert movie.visible
    assert [layer.name for layer in viewer.layers] == [movie.name, "deep"]
    assert viewer.layers["deep"].data.shape == (199, 2)
    assert viewer.dims.range[0] == (0, 19, 1)
    pd.testing.assert_frame_equal(saved(viewer.layers["deep"]), locs[1:].reset_index(drop=True))
    viewer.layers.remove(psfit.show(locs, viewer))
    viewer.layers.remove("deep")
    qtbot.waitUntil(lambda: viewer.dims.ndisplay == 2 and movie.visible)


@pytest.mark.parametrize(
    "locs",
    [
        random_table(0),
        random_table(0, z=True),
        random_table(5).assign(z_nm=0.0),
        pd.DataFrame({"y": [1, 2], "x": [3, 4], "note": ["a", None]}, index=[7, 7]),
        random_table(5).assign(x_err=np.nan, x=[np.nan, 1, 2, 3, 4]),
    ],
)
def test_odd_tables_show_and_come_back(viewer, locs):
    layer = psfit.show(locs, viewer)
    assert layer.ndim == 2
    assert np.isfinite(layer.data).all()
    assert (layer.size > 0).all()
    assert_same_table(saved(layer), locs.reset_index(drop=True))


def test_bad_arguments_are_named(viewer):
    with pytest.raises(psfit.PsfitError, match="'y'"):
        psfit.show(pd.DataFrame({"x": [1.0]}), viewer)
    with pytest.raises(psfit.PsfitError, match="viewer must be"):
        psfit.show(random_table(), None)


def test_cap_draws_what_is_in_view_and_says_so(qtbot, viewer):
    locs = random_table(5000)
    layer = psfit.show(locs, viewer)
    scatter_of(layer).picture.visible = False
    scatter_of(layer).looks.restyle(cap=500)
    settled(qtbot, layer)
    assert 490 < len(layer.data) <= 500
    assert "of 5,000" in viewer.canvas.overlays.text.text
    whole = layer.extent.world
    viewer.scene.camera.center, viewer.scene.camera.zoom = (1000, 4000), 1
    settled(qtbot, layer)
    height, width = viewer.canvas.size
    inside = (abs(locs.y * 100 - 1000) < height / 2) & (abs(locs.x * 100 - 4000) < width / 2)
    assert set(locs.photons[inside]) <= set(layer.features.photons)
    assert len(layer.data) <= inside.sum() + 4
    assert not viewer.canvas.overlays.text.visible
    np.testing.assert_array_equal(layer.extent.world, whole)
    assert_same_table(saved(layer), locs)


def test_a_hidden_table_rests_and_leaves_the_note_of_another_alone(qtbot, viewer):
    shown, hidden = (psfit.show(random_table(rows), viewer) for rows in (5000, 4000))
    hidden.visible = False
    for layer in (shown, hidden):
        scatter_of(layer).picture.visible = False
        scatter_of(layer).looks.restyle(cap=500)
        settled(qtbot, layer)
    assert "of 5,000" in viewer.canvas.overlays.text.text
    before = hidden.data.copy()
    viewer.scene.camera.center, viewer.scene.camera.zoom = (1000, 4000), 1
    for layer in (shown, hidden):
        settled(qtbot, layer)
    np.testing.assert_array_equal(hidden.data, before)
    hidden.visible = True
    settled(qtbot, hidden)
    assert len(hidden.data) < len(before) / 2


@pytest.mark.parametrize("wait", [False, True])
def test_edits_under_a_cap_and_a_filter_reach_the_file_and_the_script(qtbot, viewer, wait):
    locs = random_table(3000).assign(note='it\'s "text"')
    layer = viewer.add_layer(Layer.create(*points_layer_data(locs, "run")))
    watch(viewer)
    scatter = scatter_of(layer)
    version = replace(scatter.result.version, code=("locs = original.copy()",))
    scatter.set_result(replace(scatter.result, version=version, filters={"photons": (500, np.inf)}))
    scatter.looks.restyle(cap=100)
    settled(qtbot, layer)

    deleted, moved = layer.features.photons[[3, 10]]
    layer.data[10] = (1.25, 2.5)
    layer.remove([3])
    if wait:
        scatter.current()
    layer.add([[30.5, 31.5], [32.5, 33.5]])
    layer.remove([len(layer.data) - 1])
    if wait:
        settled(qtbot, layer)

    table = saved(layer)
    expected = locs[(locs.photons >= 500) & (locs.photons != deleted)].reset_index(drop=True)
    expected.loc[expected.photons == moved, ["y", "x"]] = (1.25, 2.5)
    pd.testing.assert_frame_equal(table[:-1], expected)
    assert table[["y", "x"]].iloc[-1].tolist() == [30.5, 31.5]
    assert_same_table(run_script(scatter.current().script(), original=locs), table)
    scatter.set_result(replace(scatter.current(), filters={}))
    assert len(saved(layer)) == len(locs)


def test_a_shown_table_has_no_script_even_after_a_step(viewer):
    result = scatter_of(psfit.show(random_table(), viewer)).result
    for version in (result.version, *applied(Action(Step("merge")), [result.version])[0]):
        with pytest.raises(psfit.PsfitError, match="script is unknown"):
            replace(result, version=version).script()


def test_a_duplicate_is_edited_on_its_own(qtbot, viewer):
    watch(viewer)
    layer = psfit.show(random_table(), viewer)
    twin = viewer.add_layer(Layer.create(*layer.as_layer_data_tuple()))
    twin.remove([0, 1])
    settled(qtbot, twin)
    assert (len(saved(layer)), len(saved(twin))) == (200, 198)


def test_points_from_elsewhere_become_a_table():
    data = [[2, 5.5, 6.5]]
    in_time = saved(Points(data, features={"photons": [9]}))
    assert in_time.to_dict("list") == {"photons": [9], "y": [5.5], "x": [6.5], "frame": [2]}
    in_space = saved(Points(data, scale=(0.05, 0.1, 0.1), units=("um",) * 3))
    assert in_space.z_nm[0] == pytest.approx(100)
    assert in_space.attrs["pixel_size_nm"] == pytest.approx(100)


def test_show_needs_no_qt():
    code = """if True:
        import sys
        sys.modules.update(dict.fromkeys(["qtpy", "PyQt6", "PyQt5", "PySide6"]))
        import pandas as pd, napari_psfit as psfit
        from napari.components import ViewerModel
        layer = psfit.show(pd.DataFrame({"y": [1.0, 2], "x": [3.0, 4]}), ViewerModel())
        layer.remove([0])
        layer.add([5, 6])
        print(layer.psfit_scatter.current().table().x.tolist())
    """
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout.strip() == "[4.0, 6.0]", done.stderr


@pytest.mark.parametrize("z", [False, True])
def test_deleting_or_moving_a_region_takes_its_undrawn_rows_along(qtbot, viewer, z):
    locs = random_table(30_000, z=z, dtype=float)
    layer = psfit.show(locs, viewer)
    scatter_of(layer).looks.restyle(cap=3000)
    settled(qtbot, layer)
    layer.data[layer.data[:, -1] > 45, -2] += 100
    layer.remove(np.flatnonzero(layer.data[:, -1] < 20).tolist())
    table = saved(layer).set_index("photons")
    locs = locs.set_index("photons")
    assert table.x.min() > 18
    assert len(table) == pytest.approx((locs.x >= 20).sum(), rel=0.01)
    lift = (table.y - locs.y).dropna().round(6)
    assert set(lift[table.x > 47]) == {100}
    assert set(lift[table.x < 43]) == {0}

    scatter_of(layer).redraw()
    settled(qtbot, layer)
    layer.remove([7, 90])  # single points stand for no others
    assert len(saved(layer)) == len(table) - 2


@pytest.mark.parametrize("movie", [{}, {"scale": (1, 0.1, 0.1), "units": ("s", "um", "um")}, None])
def test_select_takes_naparis_shapes_wherever_they_lie(viewer, movie):
    locs = random_table(400)
    if movie is not None:
        viewer.add_image(np.zeros((20, 40, 60)), translate=(0, 7, -3), **movie)
    points = psfit.show(locs, viewer)
    shapes = viewer.add_shapes(ndim=2, scale=(3, 3), translate=(1, 2), units=points.units)
    corners = [shapes.world_to_data(points.data_to_world(at)) for at in ((5, 10), (25, 40))]
    shapes.add([np.array(corners)] * 2, shape_type=["rectangle", "line"])
    expected = locs[locs.y.between(5, 25) & locs.x.between(10, 40)]
    pd.testing.assert_frame_equal(psfit.select(locs, shapes), expected)
    if movie is None:  # and with no viewer, by the layer's units
        loose = Layer.create(*shapes.as_layer_data_tuple())
        pd.testing.assert_frame_equal(psfit.select(locs, loose), expected)
