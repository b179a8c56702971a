"""Run on a movie that grows."""

import pandas as pd
import pytest
from movie_files import write_dax

import napari_psfit as psfit
from napari_psfit.simulate import SAMPLE_CAMERA, random_spots, simulate_movie

SHAPE = (700, 24, 32)
CAMERA = {"offset": "100", "photons_per_adu": "0.5", "pixel_size_nm": "108"}


@pytest.fixture(scope="module")
def frames():
    return simulate_movie(random_spots(SHAPE, 2), SHAPE, camera=SAMPLE_CAMERA)


def opened(user, viewer, path, frames):
    write_dax(path, frames, count=len(frames))
    (layer,) = viewer.open(path, plugin="napari-psfit")
    user.fill(user.page.camera, **CAMERA)
    return layer


def append(path, frames):
    with path.open("ab") as file:
        file.write(frames.tobytes())


def test_run_takes_the_frames_that_came_since_the_file_was_opened(user, viewer, tmp_path, frames):
    layer = opened(user, viewer, tmp_path / "run.dax", frames[:20])
    write_dax(tmp_path / "run.dax", frames[:50])
    table = user.run()
    assert (len(layer.data), table["frame"].max()) == (50, 49)
    pd.testing.assert_frame_equal(table, user.rerun_script())


def test_following_shows_the_movie_so_far_and_ends_with_it(user, viewer, tmp_path, frames):
    layer = opened(user, viewer, path := tmp_path / "run.dax", frames[:520])
    user.page.follow.setChecked(True)
    user.fill(user.page.waiting, wait_s=600)
    user.page.run.click()
    user.until(lambda: user.widget.runner.live.window)
    assert "keeping up" in user.page.status.text()
    user.until(lambda: any("picture" in one.name for one in viewer.layers))
    append(path, frames[520:])
    path.with_suffix(".inf").write_text(path.with_suffix(".inf").read_text().replace("520", "700"))
    recording = user.widget.runner.live.run.stream.recording
    user.until(lambda: len(recording) > 520)
    recording.hurry = lambda: 0.1  # in place of the ten minutes
    user.wait()
    camera = psfit.Camera(offset=100, photons_per_adu=0.5, pixel_size_nm=108)
    expected = pd.concat(psfit.localize_iter(iter(frames), camera=camera))
    pd.testing.assert_frame_equal(user.table(), expected)
    assert len(layer.data) == 700


def test_a_layer_that_grows_is_followed_until_cancel(user, viewer, frames):
    layer = viewer.add_image(frames[:30], metadata={"psfit": {"camera": SAMPLE_CAMERA}})
    user.page.follow.setChecked(True)
    user.page.run.click()
    user.until(lambda: "Waiting for enough frames: 14" in user.page.status.text())
    layer.data = frames[:520]
    user.until(lambda: user.page.progress.value() == 256)
    user.click(user.page.run)
    assert user.table()["frame"].max() == 255
