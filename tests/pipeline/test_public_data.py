"""Other people's movies, with default settings."""

import h5py
import numpy as np
import pandas as pd
from matching import errors, score
from scenes import deep_storm, storm_analysis
from scipy import ndimage

from napari_psfit import localize, open_movie, read_localizations


def test_storm_analysis_movie(shared_data):
    movie, truth = storm_analysis(shared_data)
    locs = localize(movie)
    assert score(locs, truth)[0] >= 0.98
    assert np.hypot(*errors(locs, truth)[["dy", "dx"]].mean()) < 0.01


def test_deep_storm_movie(shared_data):
    movie, truth = deep_storm(shared_data)
    jaccard, rmse = score(localize(movie), truth)
    assert jaccard >= 0.70
    assert rmse <= 0.36


def test_positions_are_picassos(shared_data):
    with h5py.File(shared_data / "picasso" / "testdata_locs.hdf5") as file:
        theirs = pd.DataFrame(file["locs"][:])
    rows = errors(localize(shared_data / "picasso" / "testdata.raw"), theirs)
    assert len(rows) > 0.99 * len(theirs)
    assert np.hypot(rows["dy"], rows["dx"]).median() < 0.02


def test_real_frames_agree_with_rapidstorm(shared_data):
    folder = shared_data / "locan"
    theirs = read_localizations(folder / "rapidSTORM_from_images.txt", pixel_size_nm=133.5)
    theirs = theirs[theirs["frame"] < 5]  # the list goes on beyond the frames in the file
    rows = errors(localize(folder / "images.tif"), theirs)
    assert len(rows) >= 0.75 * len(theirs)
    assert np.hypot(rows["dy"], rows["dx"]).median() < 0.1


def test_real_microtubules_lie_on_the_ridges_of_the_mean_image(shared_data):
    movie = open_movie(shared_data / "3densestorm" / "tubulins.tif")
    locs = localize(movie, frames=(200, 215))
    ridges = -ndimage.gaussian_laplace(movie[:].mean(axis=0), 2)
    on_ridge = ndimage.map_coordinates(ridges, [locs["y"], locs["x"]], order=1) > 0
    assert len(locs) > 300
    assert on_ridge.mean() > 1.5 * (ridges > 0).mean()


def test_narrow_astigmatic_spots_are_fitted(shared_data):
    folder = shared_data / "palm-tracer"
    theirs = pd.read_csv(next(folder.glob("stack-localizations*.csv")))
    theirs = pd.DataFrame({"frame": theirs["Plane"] - 1, "y": theirs["Y"], "x": theirs["X"]})
    locs = localize(folder / "stack.tif")
    assert 430 <= len(locs) <= 520
    assert len(errors(locs, theirs, 2)) > 0.95 * len(theirs)


def test_a_real_bead_that_moves_through_its_focus_has_one_row_in_each_frame(shared_data):
    locs = localize(shared_data / "3densestorm" / "calibration.tif")
    assert locs["frame"].tolist() == list(range(81))
