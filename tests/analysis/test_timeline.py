"""The movie over time."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scenes import SCMOS

import napari_psfit as psfit
from napari_psfit.analysis.timeline import timeline
from napari_psfit.cli import main
from napari_psfit.simulate import random_spots, simulate_movie


def test_it_shows_a_movie_that_thins_out_dims_and_has_specks_at_its_end(tmp_path):
    shape = (400, 48, 64)
    early, late = (random_spots(shape, n, photons=p, spacing=10) for n, p in ((6, 3000), (2, 1500)))
    truth = pd.concat([early[early["frame"] < 200], late[late["frame"] >= 200]])
    specks = random_spots(shape, 1, sigma=0.45, photons=1000, margin=4, seed=1)[300::5]
    movie = simulate_movie(pd.concat([truth, specks]), shape, background=20)
    locs = psfit.localize(movie, camera=SCMOS)
    table = timeline(locs).table.groupby(lambda row: row // 50).mean()
    np.testing.assert_allclose(table["molecules"], [6, 6, 2, 2], rtol=0.03)
    np.testing.assert_allclose(table["photons"], [3000, 3000, 1500, 1500], rtol=0.03)
    np.testing.assert_allclose(table[["background", "sigma"]], [[20, 1.3]] * 4, rtol=0.05)
    np.testing.assert_allclose(table["rejected"], [0, 0, 0, 0.2], atol=0.04)

    psfit.write_localizations(locs, tmp_path / "run.hdf5")
    for name in ("time.csv", "time.png"):
        line = ["timeline", str(tmp_path / "run.hdf5"), "-o", str(tmp_path / name)]
        assert CliRunner().invoke(main, line, catch_exceptions=False).exit_code == 0
    saved = pd.read_csv(tmp_path / "time.csv")
    pd.testing.assert_frame_equal(saved, timeline(locs).table, rtol=1e-4)
    assert (tmp_path / "time.png").stat().st_size > 10_000


def test_another_tools_blinks_count_in_all_their_frames():
    locs = pd.DataFrame({"frame": np.arange(10, 1010), "y": 1.0, "x": 2.0, "photons": 900.0})
    report = timeline(locs.assign(n_frames=3))
    assert list(report.table) == ["frame", "molecules", "photons"]
    assert report.table[["molecules", "photons"]].mean().tolist() == pytest.approx([3, 300])
    assert len(report.plot().axes) == 2
    assert str(timeline(locs[:0])) == "There are no molecules"
