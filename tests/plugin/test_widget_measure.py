"""The Measure and Batch tabs, the pixel size and Save picture, on a viewer with no window."""

import numpy as np
import pandas as pd
import pytest
import tifffile
from PIL import Image
from plugin_helpers import assert_same_table, random_table, small_movie

import napari_psfit as psfit
from napari_psfit.plugin.views.numbers import NumbersWindow

CENTRES = np.array(list(np.ndindex(4, 6))) * 9 + 6.0


@pytest.fixture
def blobs():
    """24 blobs of 100 rows each."""
    y, x = np.random.default_rng(1).normal(np.tile(CENTRES, (100, 1)), 0.15).T
    return random_table(2400, dtype=float).assign(y=y, x=x)


def numbers(user):
    assert user.widget.findChildren(NumbersWindow), user.message
    return user.widget.findChildren(NumbersWindow)[-1]


def test_regions_from_a_few_picks_to_a_table_a_file_and_a_script(user, viewer, blobs, tmp_path):
    page, footer = user.widget.measure, user.widget.footer
    user.open(blobs, tmp_path / "blobs.hdf5")
    user.fill(user.widget.display.form, cap=1000)
    user.click(page.keep)
    assert "There is no region" in user.message
    user.click(page.draw["add_ellipse"])
    shapes = viewer.layers.selection.active
    shapes.add_ellipses([np.array([centre, (1, 1)]) for centre in CENTRES[:2]])
    user.click(page.remove)
    assert len(user.table()) == 2200
    assert_same_table(user.rerun_script(), user.table())
    user.click(footer.undo)

    user.click(page.similar)
    assert "Found 22 more" in user.message
    user.type_limit("photons", 0, "1000")
    user.click(page.number)
    table, measured = user.table(), numbers(user).model.table
    assert list(measured["count"]) == list(table[table.region >= 0].groupby("region").size())
    assert sorted(measured[["y", "x"]].round().to_numpy().tolist()) == CENTRES.tolist()
    assert_same_table(user.rerun_script(), table)
    pd.testing.assert_frame_equal(user.rerun_script("regions"), measured)
    user.click(numbers(user).save, tmp_path / "regions.csv")
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "regions.csv"), measured)

    user.click(page.save, tmp_path / "regions.json")
    assert list(psfit.select(table, tmp_path / "regions.json", action="number").region) == list(
        table.region
    )
    viewer.layers.remove(shapes)
    user.click(page.load, tmp_path / "regions.json")
    user.click(page.keep)
    assert len(user.table()) == (table.region >= 0).sum() > 0.97 * len(table)


def test_profile_along_a_line_in_any_shapes_layer(user, viewer, blobs, tmp_path):
    user.open(blobs, tmp_path / "blobs.hdf5")
    user.click(user.widget.measure.cut)
    assert "There is no line" in user.message
    line = np.array([(0.6, 0.1), (0.6, 2.0)])
    viewer.add_shapes(line, shape_type="line", units=("um", "um"))
    user.fill(user.widget.measure.profile, width_nm="150")
    user.click(user.widget.measure.cut)
    cut = user.rerun_script("profile")
    assert cut.peaks_nm == pytest.approx([500, 1400], abs=5)
    assert cut.attrs["history"][-1]["width_nm"] == 150


def test_clusters_are_of_the_filtered_rows_and_filter_by_density(user, blobs, tmp_path):
    scatter = user.open(blobs, tmp_path / "blobs.hdf5")
    user.type_limit("photons", 0, "1000")
    bright = user.table()
    panel = user.widget.measure.operations["clusters"]
    user.fill(panel.form, neighbours=True)
    user.click(panel.run)
    assert "24 clusters" in user.message
    expected = psfit.find_clusters(bright, neighbours=True)
    pd.testing.assert_frame_equal(user.table(), expected)
    assert scatter.picture.layer.rgb
    user.click(*panel.extras.values())
    measured = psfit.find_clusters(bright, measure=True)
    pd.testing.assert_frame_equal(numbers(user).model.table, measured)
    user.type_limit("neighbours", 0, "20")
    assert 0 < len(user.table()) == (expected.neighbours >= 20).sum() < len(bright)
    assert_same_table(user.rerun_script(), user.table())
    user.click(user.widget.footer.undo)
    assert_same_table(user.table(), bright)
    user.click(user.widget.filters.clear)
    assert len(user.table()) == len(blobs)


def test_filter_and_colour_by_any_column_and_slice_z(user, viewer, tmp_path):
    odd = 'it\'s `a` "<b>column" + 1'
    locs = random_table(600, z=True).assign(**{odd: np.arange(600), "z": 1.0})
    user.open(locs, tmp_path / "in.hdf5")
    for name, lowest in {odd: "100", "x": "1500,5", "frame": "5"}.items():
        user.fill(user.widget.filters.form, more=name)
        user.wait()
        user.type_limit(name, 0, lowest)
    user.fill(user.widget.display.form, colour_by=odd, slice_nm=200, slice_at=150)
    user.wait()
    expected = locs[100:].query("x >= 15.005 and frame >= 5 and 50 <= z_nm <= 250")
    assert list(user.table()[odd]) == list(expected[odd])
    assert_same_table(user.rerun_script(), user.table())
    assert viewer.scene.camera.up_direction[0] > 0.5  # z points up


def test_a_pixel_size_typed_after_a_run_reaches_the_table(user, movie, tmp_path):
    fits, field = user.run(), user.widget.footer.pixel.fields["pixel_size_nm"]
    assert (field.value, field.native.placeholderText()) == ("", "100 (guessed)")
    user.fill(user.widget.refine.operations["merge"].form, radius_nm="50")
    user.click(user.widget.refine.operations["merge"].run)
    assert "100 nm is assumed: give it its “Pixel size”" in user.message
    user.click(user.widget.footer.undo)
    user.type_limit("uncertainty", 1, "0.036")
    passing = user.table()
    assert 0 < len(passing) < len(fits)

    user.fill(user.page.camera, pixel_size_nm="65")
    user.wait()
    assert (field.value, movie.scale[-1]) == ("65", 65)
    user.click(user.widget.footer.save_table, tmp_path / "a.csv")
    np.testing.assert_allclose(pd.read_csv(tmp_path / "a.csv")["x [nm]"], 65 * (passing.x + 0.5))
    again = user.rerun_script()
    pd.testing.assert_frame_equal(again, user.table())
    assert again.attrs["pixel_size_nm"] == 65
    user.click(user.widget.footer.undo)
    pd.testing.assert_frame_equal(user.table(), passing)
    assert (field.value, movie.scale[-1]) == ("", 100)


def test_a_file_in_nanometres_keeps_them_at_another_pixel_size(user, viewer, tmp_path):
    path = tmp_path / "theirs.csv"
    path.write_text("frame,x [nm],y [nm],uncertainty [nm]\n1,650,1300,13\n2,3250,975,6.5\n")
    with pytest.warns(psfit.PsfitWarning, match="no pixel size"):
        viewer.open(path, plugin="napari-psfit")
    assert user.widget.footer.pixel["pixel_size_nm"] == ""
    for text, words in (("-3", "“Pixel size” must be"), ("6", "6 nm"), ("65", "nanometres")):
        user.fill(user.widget.footer.pixel, pixel_size_nm=text)
        user.wait()
        assert words in user.message
    pd.testing.assert_frame_equal(user.table(), psfit.read_localizations(path, pixel_size_nm=65))
    with pytest.warns(psfit.PsfitWarning, match="no pixel size"):
        assert_same_table(user.rerun_script(), user.table())


def test_a_file_in_pixels_with_widths_in_nanometres_is_read_again(user, viewer, tmp_path):
    path = tmp_path / "mixed.csv"
    path.write_text("frame,x [px],y [px],sigma [nm]\n1,6.5,13,130\n2,32,9,195\n")
    with pytest.warns(psfit.PsfitWarning, match="no pixel size"):
        viewer.open(path, plugin="napari-psfit")
    before = user.table()
    user.click(user.widget.footer.save_picture, tmp_path / "mixed.png")
    assert "camera px" in user.message  # and not nanometres that rest on the reader's guess
    user.fill(user.widget.footer.pixel, pixel_size_nm="65")
    user.wait()
    assert (list(user.table().x), list(user.table().sigma_x)) == (list(before.x), [2, 3])
    assert_same_table(user.rerun_script(), user.table())


def test_the_saved_picture_is_the_view_with_its_channels(user, viewer, blobs, tmp_path):
    psfit.show(blobs, viewer, name="first")
    second = blobs.assign(y=(blobs.y + 1) * 2, x=blobs.x * 2)
    second.attrs = {"pixel_size_nm": 50.0}
    psfit.show(second, viewer, name="second")
    viewer.scene.camera.center, viewer.scene.camera.zoom = (1500, 2400), 2
    user.wait()
    colours = [viewer.layers[f"{name} picture"].colormap.name for name in ("first", "second")]
    assert colours == ["green", "magenta"]

    user.click(user.widget.footer.save_picture, tmp_path / "view.tif")
    with tifffile.TiffFile(tmp_path / "view.tif") as tiff:
        planes, per_um = tiff.asarray(), tiff.pages[0].resolution[0]
    (height, width), middle = planes.shape[1:], np.array(planes.shape[1:]) / 2
    assert (height, width, per_um) == pytest.approx(
        (*np.multiply(viewer.canvas.size, 2), 4000), 0.01
    )
    centres = [[np.average(a, weights=plane) for a in np.indices(plane.shape)] for plane in planes]
    np.testing.assert_allclose((centres - middle) / 4, [(0, 0), (100, 0)], atol=5)  # nm

    user.click(user.widget.footer.save_picture, tmp_path / "view.png")
    with Image.open(tmp_path / "view.png") as image:
        green, magenta = (np.asarray(image)[round(y), round(x)] for y, x in centres)
    assert green[1] > 100 > green[0]
    assert magenta[0] > 100 > magenta[1]
    viewer.layers["first picture"].visible = False
    assert viewer.layers["second picture"].colormap.name == "inferno"


def test_tables_together_come_out_from_under_later_movies(user, viewer, blobs):
    user.page.preview.setChecked(False)
    for name in ("green", "red"):
        user.session.hide_tables()
        viewer.add_image(small_movie(), name=f"{name} movie")
        psfit.show(blobs, viewer, name=name)
        user.wait()
    user.fill(user.widget.display.form, together=True)
    on_top = [layer.name for layer in viewer.layers if layer.visible][2:]
    assert on_top == ["green picture", "green", "red picture", "red"]
