"""Opening and saving through napari itself, with no window."""

import h5py
import npe2
import numpy as np
import pandas as pd
import pytest
import tifffile
from napari.components import ViewerModel
from napari_builtins.io import napari_write_points
from table_samples import assert_identical, fitted_table

import napari_psfit as psfit
from napari_psfit.io.movies import as_movie
from napari_psfit.plugin.readers import get_movie_reader, get_table_reader

PLUGIN = "napari-psfit"


@pytest.fixture
def viewer():
    npe2.PluginManager.instance().discover()  # a window would do this
    return ViewerModel()


@pytest.fixture
def points(viewer, tmp_path):
    psfit.write_localizations(fitted_table(), tmp_path / "run.hdf5")
    return viewer.open(tmp_path / "run.hdf5", plugin=PLUGIN)[0]


def test_a_table_opens_as_points_sized_by_uncertainty(points):
    locs = fitted_table()
    assert points.name == "run"
    np.testing.assert_allclose(points.data, locs[["y", "x"]])
    np.testing.assert_allclose(points.scale, 108)
    ratio = points.size / np.hypot(locs.x_err, locs.y_err)
    np.testing.assert_allclose(ratio, ratio[0], rtol=1e-5)


def test_an_untouched_layer_saves_its_table(points, tmp_path):
    points.save(str(tmp_path / "saved.hdf5"), plugin=PLUGIN)
    assert_identical(psfit.read_localizations(tmp_path / "saved.hdf5"), fitted_table())


@pytest.mark.parametrize("name", ["saved.csv", "saved.hdf5"])
def test_saving_reflects_the_edits(points, tmp_path, name):
    moved = points.data.copy()
    moved[0] = 5, 7
    points.data = moved
    points.selected_data = {1, 2}
    points.remove_selected()
    points.add([11, 13])
    points.save(str(tmp_path / name), plugin=PLUGIN)
    saved, kept = psfit.read_localizations(tmp_path / name), fitted_table().drop([1, 2])
    expected = [[5, 7], *kept[["y", "x"]].to_numpy()[1:], [11, 13]]
    np.testing.assert_allclose(saved[["y", "x"]], expected, rtol=1e-6)
    np.testing.assert_array_equal(saved.photons[:-1], kept.photons)


def test_any_points_layer_can_be_saved(viewer, tmp_path):
    layer = viewer.add_points([[1.0, 2]], scale=(0.1, 0.1), units="um", features={"cell": ["=A1"]})
    layer.save(str(tmp_path / "picked.csv"), plugin=PLUGIN)
    written = pd.read_csv(tmp_path / "picked.csv")
    assert written.to_dict("records") == [{"id": 1, "x [nm]": 250, "y [nm]": 150, "cell [code]": 0}]


def test_a_movie_opens_whole_lazily_and_to_scale(viewer, tmp_path):
    data = np.arange(3 * 2 * 5 * 6, dtype=np.uint16).reshape(3, 2, 5, 6)
    metadata = {"axes": "TCYX", "PhysicalSizeX": 0.108, "PhysicalSizeY": 0.108}
    tifffile.imwrite(tmp_path / "run.ome.tif", data, metadata=metadata, photometric="minisblack")
    (layer,) = viewer.open(tmp_path / "run.ome.tif", plugin=PLUGIN)
    assert (layer.name, layer.axis_labels) == ("run", ("time", "channel", "y", "x"))
    assert not isinstance(layer.data, np.ndarray)
    np.testing.assert_array_equal(layer.data, data)
    np.testing.assert_allclose(layer.scale, [1, 1, 108, 108])
    movie = as_movie(layer, {"channel": 1})
    np.testing.assert_array_equal(movie[:], data[:, 1])
    assert movie.camera.pixel_size_nm == pytest.approx(108)


def test_each_reader_takes_only_its_own(viewer, tmp_path):
    psfit.write_localizations(fitted_table(), tmp_path / "table.h5")
    psfit.write_localizations(fitted_table(), tmp_path / "table.csv")
    with h5py.File(tmp_path / "movie.h5", "w") as file:
        file["frames"] = np.zeros((2, 8, 8), np.uint16)
    tifffile.imwrite(tmp_path / "photo.tif", np.zeros((8, 8, 3), np.uint8))
    (tmp_path / "penalties.csv").write_text("item,penalty\nbox,3\n")
    (tmp_path / "notes.txt").write_text("The stage drifts in x and y\nso wait an hour.\n")
    (tmp_path / "noise.dat").write_bytes(np.random.default_rng(0).bytes(5000))
    (tmp_path / "empty").mkdir()
    own = viewer.add_points([[1.0, 2]], features={"x": [0], "y": [0]})
    napari_write_points(str(tmp_path / "napari.csv"), *own.as_layer_data_tuple()[:2])
    paths = [*map(str, tmp_path.iterdir()), str(tmp_path / "missing.csv")]
    tables = sorted(filter(get_table_reader, paths))
    assert tables == [str(tmp_path / "table.csv"), str(tmp_path / "table.h5")]
    assert list(filter(get_movie_reader, paths)) == [str(tmp_path / "movie.h5")]
    assert len(get_table_reader(tables)(tables)) == 2
    assert get_table_reader(paths) is get_movie_reader([]) is None
