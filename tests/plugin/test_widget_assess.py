"""The test with added molecules, in the widget."""

import pandas as pd

import napari_psfit as psfit
from napari_psfit.plugin.views import dialogs
from napari_psfit.simulate.recordings import record_scene


def test_the_button_gives_the_scripts_report(user, viewer, tmp_path, monkeypatch):
    user.page.preview.setChecked(False)
    movie = record_scene(shape=(16, 48, 56)).movie
    viewer.add_image(movie, name="movie")
    user.page.assess.start.click()
    user.wait()
    report = psfit.assess(movie, **user.session.draft.settings().keywords())
    assert user.page.assess.note.text() == str(report)

    monkeypatch.setattr(dialogs, "ask_save", lambda *_: tmp_path / "report.csv")
    user.page.assess.findChild(dialogs.PlotWindow).save.click()
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "report.csv"), report.table)

    user.fill(user.page.camera, offset="90")
    assert user.page.assess.note.text() == ""


def test_a_movie_that_is_too_short_is_refused(user, viewer):
    user.page.preview.setChecked(False)
    viewer.add_image(record_scene(shape=(4, 48, 56)).movie, name="movie")
    user.page.assess.start.click()
    user.wait()
    assert "needs 8 frames or more" in user.message
