import json

import numpy as np
import pandas as pd
import pytest
import tifffile
from blinking_tables import blinking_table
from click.testing import CliRunner
from PIL import Image
from scipy.ndimage import center_of_mass
from scipy.stats import norm

import napari_psfit as psfit
from napari_psfit.analysis import render as render_module
from napari_psfit.analysis import stacks
from napari_psfit.cli import main


def table(y, x, error=None, **columns):
    locs = pd.DataFrame({"y": y, "x": x, **columns}, dtype=float)
    if error is not None:
        locs["y_err"], locs["x_err"] = error
    locs.attrs = {"pixel_size_nm": 100.0, "movie_shape": [1, 12, 20]}
    return locs


def test_histogram_equals_numpy():
    rng = np.random.default_rng(0)
    locs = table(rng.uniform(-2, 14, 5000), rng.uniform(-2, 22, 5000))
    expected = np.histogram2d(locs.y, locs.x, (36, 60), [(-0.5, 11.5), (-0.5, 19.5)])[0]
    np.testing.assert_array_equal(psfit.render(locs, zoom=3), expected)


def test_gaussian_is_the_integral_of_its_own_errors():
    picture = psfit.render(table([4.37], [13.81], (0.12, 0.31)), bin_nm=10)
    down = np.diff(norm.cdf(np.arange(121) / 10 - 0.5, 4.37, 0.12))
    across = np.diff(norm.cdf(np.arange(201) / 10 - 0.5, 13.81, 0.31))
    np.testing.assert_allclose(picture, np.outer(down, across), atol=1e-4)


@pytest.mark.parametrize("error", [0.001, 0.1, 0.9, 0, -1, np.nan])
@pytest.mark.parametrize("zoom", [0.3, 1, 7.7])
def test_intensity_is_conserved(error, zoom):
    rng = np.random.default_rng(1)
    locs = table(rng.uniform(4, 7, 300), rng.uniform(4, 15, 300), (error, error))
    picture = psfit.render(locs, zoom=zoom, method="gaussian")
    assert picture.counts.sum() == pytest.approx(300, rel=1e-6)


def test_a_failed_fit_is_drawn_no_wider_than_three_pixels():
    wide, failed = (psfit.render(table([5], [9], (e, e)), zoom=2) for e in (3, np.inf))
    np.testing.assert_array_equal(wide, failed)


@pytest.mark.parametrize("region", [None, (2.3, 9.1, -4, 17.5)])
def test_napari_lays_it_over_the_movie(region):
    from napari.components import ViewerModel

    picture = psfit.render(table([5.23], [11.68], (0.4, 0.4)), zoom=3.7, region=region)
    layer = ViewerModel().add_image(picture, scale=picture.scale, translate=picture.translate)
    centre = [np.average(axis, weights=picture.data) for axis in np.indices(picture.shape)]
    np.testing.assert_allclose(layer.data_to_world(centre), [5.23, 11.68], atol=1e-3)


def test_a_region_is_a_cut_of_the_whole_however_it_is_shared_out(monkeypatch):
    locs = blinking_table(5000, side=24, precision_nm=30)
    whole = psfit.render(locs, zoom=4)
    monkeypatch.setattr(render_module, "_BAND_VALUES", 100)
    part = psfit.render(locs, zoom=4, region=(5, 17, 8, 13))
    np.testing.assert_allclose(part, whole[20:68, 32:52], atol=1e-5)


def test_more_rows_than_a_batch_in_one_pixel_all_count():
    locs = table(np.full(600_000, 3.0), 3.0, (0.2, 0.2))
    assert psfit.render(locs, zoom=1).counts.sum() == pytest.approx(600_000, rel=1e-6)


def test_color_runs_from_blue_to_red_and_is_grey_without_z():
    locs = table([1, 2, 3, 4], 5, z_nm=[-900, 0, 200, np.nan])
    picture = psfit.render(locs, zoom=1, color_by_z=True, z_range_nm=(-200, 200))
    expected = [[0, 0, 255], [0, 255, 0], [255, 0, 0], [255, 255, 255]]
    np.testing.assert_array_equal(np.asarray(picture)[1:5, 5], expected)
    assert picture.counts.sum() == pytest.approx(4)


def test_foreign_table_with_nan_and_a_far_outlier():
    locs = pd.DataFrame({"y": [*range(-50, 150), np.nan, 1e9], "x": 7}, index=[3] * 202)
    with pytest.warns(psfit.PsfitWarning) as caught:
        picture = psfit.render(locs.astype({"x": "Int64"}))
    assert ["no position" in str(w.message) for w in caught] == [True, False]
    assert picture.counts.sum() == 200
    assert picture.shape == (2030, 40)
    assert picture.bin_nm is None


def test_a_region_that_holds_no_row_is_warned_of():
    locs = pd.DataFrame({"y": [10.0, 20], "x": [15.0, 30], "y_err": 0.1, "x_err": 0.1})
    with pytest.warns(psfit.PsfitWarning, match="in camera pixels"):
        psfit.render(locs, region=(1000, 1010, 1000, 1010))


def test_empty_table_gives_a_black_picture(tmp_path):
    picture = psfit.render(table([], [], z_nm=[]), color_by_z=True)
    assert picture.shape == (120, 200, 3)
    assert not picture.data.any()
    picture.save(tmp_path / "black.png")


@pytest.mark.parametrize("color", [False, True])
def test_tiff_holds_the_values_the_scale_and_the_history(tmp_path, color):
    picture = psfit.render(table([3], [4], z_nm=[0]), bin_nm=8, color_by_z=color)
    picture.save(tmp_path / "a.TIF")
    with tifffile.TiffFile(tmp_path / "a.TIF") as tiff:
        np.testing.assert_array_equal(tiff.asarray(), picture)
        assert tiff.pages[0].resolution == pytest.approx((125, 125))
        assert tiff.imagej_metadata["unit"] == "um"
        assert json.loads(tiff.imagej_metadata["Info"])["history"][-1]["zoom"] == 12.5


@pytest.mark.parametrize(("bin_nm", "bar_pixels"), [(4, 125), (50, 100)])
def test_png_scale_bar_is_500_nm(tmp_path, bin_nm, bar_pixels):
    psfit.render(table([3], [4]), bin_nm=bin_nm).save(tmp_path / "a.png")
    with Image.open(tmp_path / "a.png") as image:
        pixels = np.asarray(image)
    assert bar_pixels / pixels.shape[1] * 2000 == 500  # the movie is 2000 nm wide
    strip = pixels[pixels.shape[1] * 12 // 20 :]
    assert (strip == 255).all(2).sum(1).max() == bar_pixels


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "gaussian"}, "'y_err', 'x_err'"),
        ({"color_by_z": True}, "'z_nm'"),
        ({"method": "dots"}, "method must be"),
        ({"zoom": 2, "bin_nm": 5}, "only one"),
        ({"zoom": 0}, "zoom must be"),
        ({"bin_nm": 0.001}, "smaller region"),
        ({"region": (5, 1, 0, 3)}, "region must be"),
        ({"region": 7}, "region must be"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(psfit.PsfitError, match=message):
        psfit.render(table([1], [1]), **options)


def moments(picture):
    """The centre and the standard deviations of a picture, in camera pixels."""
    axes = np.indices(picture.shape) * picture.scale[0] + np.reshape(picture.translate, (2, 1, 1))
    centre = np.array([np.average(axis, weights=picture.counts) for axis in axes])
    squares = (axes - centre[:, None, None]) ** 2
    return [*centre, *(np.average(one, weights=picture.counts) ** 0.5 for one in squares)]


@pytest.mark.parametrize(
    ("tilt", "turn", "expected"),
    [
        (90, 0, (-2, 5, 0.3, 0.1)),
        (90, 90, (-2, 3, 0.3, 0.2)),
        (0, 90, (-5, 3, 0.1, 0.2)),
        (60, 0, (1.5 - 3**0.5, 5, (0.2**2 / 4 + 0.3**2 * 3 / 4) ** 0.5, 0.1)),
    ],
)
def test_a_row_is_seen_from_any_side_with_its_errors(tilt, turn, expected):
    row = {"y": 3.0, "x": 5.0, "z_nm": 200.0, "y_err": 0.2, "x_err": 0.1, "z_err_nm": 30.0}
    locs = pd.DataFrame([row])
    locs.attrs["pixel_size_nm"] = 100.0
    picture = psfit.render(locs, tilt_deg=tilt, turn_deg=turn, zoom=50)
    assert moments(picture) == pytest.approx(expected, abs=0.005)


def test_a_table_without_errors_is_blurred_as_asked_or_by_its_precision():
    rng = np.random.default_rng(0)
    y, x = (np.repeat(rng.uniform(5, 60, (3000, 2)), 2, axis=0) + rng.normal(0, 0.12, (6000, 2))).T
    locs = pd.DataFrame({"frame": np.arange(6000) // 20 * 2 + np.arange(6000) % 2, "y": y, "x": x})
    locs.loc[0, ["y", "x"]] = -10
    locs.attrs["pixel_size_nm"] = 100.0
    for blur, sigma in ((25, 0.25), ("auto", 0.12)):
        picture = psfit.render(locs, blur_nm=blur, region=(-12, -7, -12, -7), zoom=40)
        assert moments(picture)[2:] == pytest.approx([sigma] * 2, rel=0.08)


def test_gamma_brightens_the_colours_and_leaves_the_counts():
    locs = pd.DataFrame({"y": 1.0, "x": [1.0] * 4 + [3.0] + [5.0] * 4, "z_nm": 0.0})
    plain, bright = (psfit.render(locs, zoom=1, color_by_z=True, gamma=g) for g in (1, 0.5))
    np.testing.assert_array_equal(plain.counts, bright.counts)
    assert [np.unique(one.data.max(axis=2)).tolist() for one in (plain, bright)] == [
        [0, 64, 255],
        [0, 128, 255],
    ]


def test_a_z_stack_keeps_each_channels_rows_and_a_film_turns(tmp_path, monkeypatch):
    locs = pd.DataFrame({"y": [2.0, 5], "x": [3.0, 9], "z_nm": [-100.0, 200], "z_err_nm": 30.0})
    locs = locs.assign(y_err=0.1, x_err=0.1)
    locs.attrs["pixel_size_nm"] = 100.0
    stack = psfit.render({"low": locs[:1], "high": locs[1:]}, z_step_nm=25)
    for counts, row in zip(stack.channels.values(), locs.itertuples(), strict=True):
        middle = np.array(center_of_mass(counts)) * stack.scale + stack.translate
        assert counts.sum() == pytest.approx(1, abs=0.02)
        np.testing.assert_allclose(middle, [row.z_nm / 100, row.y, row.x], atol=0.01)

    monkeypatch.setattr(stacks, "_FILM_FRAMES", 4)
    psfit.write_localizations(locs.assign(frame=0), tmp_path / "a.parquet")
    arguments = ["render", str(tmp_path / "a.parquet"), "-o", str(tmp_path), "--film"]
    for said in "Film of 4 frames", "skipped":
        assert said in CliRunner().invoke(main, [*arguments, "--format", "gif"]).output
    frames = psfit.render(locs, film=True, tilt_deg=90).data[:, :-60].sum(axis=-1)
    np.testing.assert_allclose(frames[0].sum(0), frames[2].sum(0)[::-1], atol=20)
    with pytest.raises(psfit.PsfitError, match="seen from above"):
        psfit.render(locs, z_step_nm=25, tilt_deg=30)
