"""Camera maps from a dark movie, in the widget."""

import numpy as np
import pytest
import tifffile

from napari_psfit.plugin.views import dialogs


@pytest.fixture
def make_maps(user, tmp_path, monkeypatch):
    def make_maps(dark):
        tifffile.imwrite(tmp_path / "dark.tif", dark)
        monkeypatch.setattr(dialogs, "ask_open", lambda *_: tmp_path / "dark.tif")
        monkeypatch.setattr(dialogs, "ask_save", lambda parent, title, start, kinds: start)
        user.page.dark.start.click()
        user.wait()

    user.page.preview.setChecked(False)
    return make_maps


def dark_frames(*shape):
    return np.random.default_rng(0).normal(100, 3, shape).astype(np.uint16)


def test_the_maps_are_saved_and_become_the_movies_camera(user, make_maps, movie, tmp_path):
    dark = dark_frames(200, *movie.data.shape[1:])
    user.fill(user.page.camera, read_noise="1.5")
    make_maps(dark)
    camera = user.session.draft.settings().camera
    assert (camera.offset, camera.read_noise) == (str(tmp_path / "dark_offset.tif"), None)
    np.testing.assert_allclose(tifffile.imread(camera.offset), dark.mean(axis=0), rtol=1e-6)
    np.testing.assert_allclose(tifffile.imread(camera.variance), dark.var(0, ddof=1), rtol=1e-5)
    assert "uncertain by 10%" in user.page.dark.note.text()


def test_a_map_that_the_dialog_did_not_name_is_kept_unless_confirmed(make_maps, movie, tmp_path):
    (tmp_path / "dark_variance.tif").write_text("older")
    make_maps(dark_frames(30, *movie.data.shape[1:]))
    assert (tmp_path / "dark_variance.tif").read_text() == "older"
    assert not (tmp_path / "dark_offset.tif").exists()


def test_a_dark_movie_of_another_region_is_refused(user, make_maps, movie, tmp_path):
    make_maps(dark_frames(30, 8, 9))
    assert "record the same region" in user.message
    assert [file.name for file in tmp_path.glob("dark*")] == ["dark.tif"]
