"""From two cameras' movies to each molecule's dye."""

import numpy as np
import pandas as pd
import pytest
import tifffile
from click.testing import CliRunner
from matching import match

import napari_psfit as psfit
from napari_psfit.analysis.dyes import Ratios
from napari_psfit.cli import main
from napari_psfit.pipeline.channel_job import channel_job
from napari_psfit.pipeline.spot_view import view_spot
from napari_psfit.settings import Settings
from napari_psfit.simulate import SAMPLE_CAMERA
from napari_psfit.simulate.views import TWO_DYES, record_bead_views, record_views

SHAPE = (300, 64, 80)


@pytest.fixture(scope="module")
def channels():
    beads = record_bead_views(TWO_DYES, 8, SHAPE[1:], depth_nm=0, photons=2e5).movies
    return psfit.calibrate_channels(beads, camera=SAMPLE_CAMERA)


@pytest.fixture(scope="module")
def recording():
    """At 30:70 and 60:40. A whole frame has 2,000 photons, and a blink's first and last fewer."""
    return record_views(TWO_DYES, SHAPE, photons=2000, per_um2=0.1)


def test_two_dyes_are_confused_in_under_one_percent(channels, recording):
    movies, truth = recording
    locs = psfit.assign_dyes(psfit.localize_channels(movies, channels, camera=SAMPLE_CAMERA))
    found, true = match(locs, truth)
    locs, truth = locs.iloc[found], truth.iloc[true]
    channel, dye = locs["channel"].to_numpy(), 1 - truth["dye"].to_numpy()  # by the second's share
    assert len(locs) > 2000
    assert np.mean(channel == -1) < 0.06
    for own in (dye == 0, dye == 1):
        assert np.mean(channel[own & (channel >= 0)] != dye[own & (channel >= 0)]) < 0.01
    ratios = Ratios.of(locs)
    is_covered = abs(ratios.values - np.take([0.4, 0.7], dye)) < ratios.errors
    assert 0.62 < is_covered.mean() < 0.74


def test_a_spot_is_shown_on_every_camera_with_only_noise_left(channels, recording):
    job = channel_job([m[:20] for m in recording.movies], channels, Settings(camera=SAMPLE_CAMERA))
    _, locs = job.preview(5)
    photons, model, residual = view_spot(job, locs, int(locs["photons"].argmax()))
    assert photons.shape == (job.survey.box, 2 * job.survey.box)
    for half in (0, 1):
        seen, left, light = (np.hsplit(image, 2)[half] for image in (photons, residual, model))
        assert np.mean(left**2 / light) < 2.5 < np.mean((seen - seen.mean()) ** 2 / light) / 3


def test_the_command_takes_each_cameras_values(channels, recording, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    channels.save("channels.yaml")
    for k, movie in enumerate(recording.movies):
        tifffile.imwrite(f"{k}.tif", movie[:20] + 50 * k)
    words = "localize-channels 0.tif 1.tif --calibration channels.yaml --photons-per-adu 0.5 "
    words += "--offset 100 --offset 150 --pixel-size-nm 108 --frames 2:9 -o"
    said = CliRunner().invoke(main, f"{words} locs.hdf5")
    assert "7/7" in said.stderr
    common = {"photons_per_adu": 0.5, "pixel_size_nm": 108}
    cameras = [psfit.Camera(offset=offset, **common) for offset in (100, 150)]
    expected = psfit.localize_channels(["0.tif", "1.tif"], channels, camera=cameras, frames=(2, 9))
    assert len(expected) > 30
    pd.testing.assert_frame_equal(psfit.read_localizations("locs.hdf5"), expected)
    assert "--overwrite" in CliRunner().invoke(main, f"{words} locs.hdf5").output
    assert "each of 2 cameras" in CliRunner().invoke(main, f"{words} new.csv --offset 1").output
