"""The Localize tab, on a viewer with no window."""

import gc
import os
import sys
import threading
from dataclasses import replace

import numpy as np
import pytest
import tifffile
from napari.layers import Points
from plugin_helpers import assert_same_table, saved, small_movie, small_truth
from qtpy.QtCore import QCoreApplication, QEvent, Qt
from scipy.spatial import KDTree

import napari_psfit as psfit
from napari_psfit.base.errors import Keyword, worded
from napari_psfit.calibration.options import OPTIONS
from napari_psfit.io.settings_file import load_settings, save_settings
from napari_psfit.pipeline import job as job_module
from napari_psfit.pipeline.job import Job
from napari_psfit.plugin.layers.scatter import scatter_of
from napari_psfit.plugin.models import memory
from napari_psfit.plugin.models.wording import in_labels
from napari_psfit.plugin.views.form import Form
from napari_psfit.settings import Classic, Settings

CAMERA = {"offset": "100", "photons_per_adu": "0.5", "read_noise": "1.2", "pixel_size_nm": "108"}


@pytest.fixture
def stall(monkeypatch):
    """Makes runs hang after 10 frames until the test ends, or raise `stall.error` there."""
    gate = threading.Event()

    def chunks(job, client):
        yield job.run(job.frames[:4])
        yield job.run(job.frames[4:10])
        if gate.error:
            raise gate.error
        gate.wait()

    gate.error = None
    monkeypatch.setattr(Job, "chunks", chunks)
    gate.lift = lambda: monkeypatch.setattr(Job, "chunks", real)
    yield gate
    gate.set()


real = Job.chunks


def start_and_stall(user):
    user.page.run.click()
    user.until(
        lambda: user.page.progress.value() == 10 and "movie picture" in user.session.viewer.layers
    )


def marks(viewer, symbol):
    layer = viewer.layers["PSFIT preview"]
    return layer.data[layer.symbol.astype(str) == symbol]


def test_run_gives_the_table_of_localize_and_keeps_earlier_runs(user, viewer, movie):
    user.fill(user.page.camera, **CAMERA, emccd=False)
    first = user.run()
    camera = psfit.Camera(**{name: float(text) for name, text in CAMERA.items()}, emccd=False)
    assert_same_table(first, psfit.localize(small_movie(), camera=camera))
    assert f"{len(small_truth())} localizations from 24 frames" in user.page.status.text()

    user.fill(user.page.limits, first_frame="4", last_frame="7")
    assert sorted(set(user.run().frame)) == [4, 5, 6, 7]
    assert_same_table(user.rerun_script(), user.table())
    shown = [layer.name for layer in viewer.layers if layer.visible]
    assert shown == ["movie", "movie localizations 2"]  # too few for a picture

    second, layers = user.table(), len(viewer.layers)
    user.run()
    assert len(viewer.layers) == layers
    user.fill(user.widget.footer.form, table=user.session.runs.earlier[0])
    user.wait()
    assert_same_table(saved(viewer.layers["movie localizations"]), first)
    assert len(viewer.layers) == layers
    viewer.layers["movie localizations"].name = "mine"  # which is then left in the viewer
    user.run()
    assert_same_table(saved(viewer.layers["mine"]), first)
    user.widget.deleteLater()
    QCoreApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)
    assert_same_table(saved(viewer.layers["movie localizations 2"]), second)


def test_scale_bar_is_made_true_but_a_given_scale_is_left_alone(user, viewer, movie):
    for size in (108, 160):
        user.fill(user.page.camera, pixel_size_nm=str(size))
        user.run()
        for layer in (movie, user.session.scatter.layer):
            assert (layer.scale[-1], str(layer.units[-1])) == (size, "nanometer")
    movie.scale = (1, 130, 130)
    user.run()
    assert movie.scale[-1] == 130
    assert "160 nm a pixel" in user.message
    assert "says 130 nm" in user.message


def test_preview_follows_the_slider_and_the_settings_in_one_layer(user, viewer, movie):
    truth = small_truth()
    for frame in (2, 9):
        viewer.dims.set_current_step(0, frame)
        user.wait()
        spots = KDTree(truth.loc[truth.frame == frame, ["y", "x"]])
        assert len(marks(viewer, "square")) == len(marks(viewer, "cross")) == 4
        assert spots.query(marks(viewer, "cross"))[0].max() < 0.2
    user.fill(user.page.basics, threshold=900)
    user.wait()
    assert user.page.preview_note.text() == "0 detected, 0 fitted"
    assert [len(layer.data) for layer in viewer.layers if isinstance(layer, Points)] == [0]
    assert viewer.layers.selection.active is movie
    viewer.layers.remove("PSFIT preview")
    assert not user.page.preview.isChecked()


def test_blank_fields_say_what_is_used_and_whence(user, viewer):
    viewer.add_image(small_movie(), metadata={"psfit": {"camera": psfit.Camera(offset=100)}})
    user.wait()
    hints = {name: user.page.camera.fields[name].native.placeholderText() for name in CAMERA}
    assert hints["offset"] == "100 (metadata)"
    gain, origin = hints["photons_per_adu"].split()
    assert (float(gain), origin) == (pytest.approx(0.5, rel=0.1), "(estimated)")
    assert hints["pixel_size_nm"] == "unknown"


def test_threshold_comes_from_the_movie_until_it_is_set(user, qtbot, viewer, monkeypatch):
    survey = job_module.survey_movie  # an estimate that cannot be mistaken for the default
    monkeypatch.setattr(
        job_module, "survey_movie", lambda *a, **k: replace(survey(*a, **k), threshold=4.5)
    )
    box, back = user.page.basics.fields["threshold"].native, user.page.use_estimate
    assert box.suffix() == " (auto)"
    viewer.add_image(small_movie())
    user.wait()
    qtbot.keyClick(box, Qt.Key.Key_Return)  # passing through the field sets nothing
    assert (box.value(), box.suffix(), back.isHidden()) == (4.5, " (estimated)", True)
    attrs = user.run().attrs
    assert (attrs["threshold"], attrs["settings"]["threshold"]) == (4.5, None)
    assert memory.recall().threshold is None

    box.stepUp()
    assert (user.session.draft.settings().threshold, box.suffix()) == (5, "")
    assert user.run().attrs["threshold"] == 5
    assert_same_table(user.rerun_script(), user.table())

    user.fill(user.page.camera, offset="100")
    user.click(back)
    assert (box.value(), box.suffix(), back.isHidden()) == (4.5, " (estimated)", True)
    assert user.session.draft.settings() == Settings(camera=psfit.Camera(offset=100))

    box.selectAll()
    qtbot.keyClicks(box, box.cleanText())
    qtbot.keyClick(box, Qt.Key.Key_Return)
    assert (user.session.draft.settings().threshold, box.suffix()) == (4.5, "")


def test_news_of_a_run_goes_with_its_movie_and_table(user, viewer, movie):
    user.run()
    user.click(user.widget.footer.copy_script)
    user.fill(user.page.basics, threshold=7)
    assert "localizations" in user.page.status.text()
    assert "Copied" in user.message
    viewer.layers.clear()
    assert (user.page.status.text(), user.message) == ("", "")


def test_a_run_that_rejects_most_fits_says_what_to_check(user, movie, monkeypatch):
    def chunks(job, client):
        yield replace(job.run(job.frames), rejected={"too_wide": 500})

    monkeypatch.setattr(Job, "chunks", chunks)
    user.run()
    assert "fits were rejected, most as too_wide" in user.page.status.text()
    assert "“PSF width σ”" in user.page.status.text()


def test_rectangle_limits_the_run_on_a_scaled_movie(user, viewer):
    movie = viewer.add_image(small_movie(), scale=(1, 2, 3), translate=(0, 50, -9))
    user.click(user.page.draw_region)
    shapes = viewer.layers.selection.active
    corners = [movie.data_to_world((0, y, x))[1:] for y, x in ((-8, 12.6), (25.4, 38.5))]
    shapes.add_rectangles(np.array([shapes.world_to_data(corner) for corner in corners]))
    user.until(user.page.scope.text)
    assert user.page.scope.text() == "Run with: y 0 to 25, x 13 to 38"
    assert len(user.run()) == len(small_truth().query("y < 25.5 and 12.5 < x < 38.5")) > 0
    viewer.layers.remove(shapes)
    assert len(user.run()) == len(small_truth())


def test_other_axes_follow_their_sliders(user, viewer):
    channels = np.stack([np.zeros_like(small_movie()), small_movie()], axis=1)
    viewer.add_image(channels, axis_labels=("time", "channel", "y", "x"))
    viewer.dims.set_current_step(1, 1)
    assert user.page.scope.text() == "Run with: channel 1"
    assert len(user.run()) == len(small_truth())
    assert_same_table(user.rerun_script(), user.table())


def test_cancel_keeps_what_was_fitted_without_waiting_for_the_thread(user, movie, stall):
    start_and_stall(user)
    assert "frames/s" in user.page.status.text()
    assert "left" in user.page.status.text()
    assert user.session.viewer.layers["movie picture"].data.sum() == pytest.approx(40, rel=0.01)
    user.click(user.page.run)
    assert "the first 10 of 24 frames" in user.page.status.text()
    stall.lift()
    assert_same_table(user.table(), psfit.localize(movie, frames=(0, 10)))
    assert_same_table(user.rerun_script(), user.table())
    assert len(user.run()) == len(small_truth())


def test_an_error_midway_is_told_and_loses_nothing(user, movie, stall):
    stall.error = RuntimeError("the card fell off the bus")
    assert len(user.run()) == 40
    assert "the card fell off the bus" in user.page.status.text()
    assert user.page.run.text() == "Run"


@pytest.mark.parametrize("victim", ["movie", "movie picture", "widget"])
def test_deleting_things_midway_loses_nothing(user, viewer, movie, stall, victim):
    start_and_stall(user)
    if victim == "widget":
        user.widget.deleteLater()
        QCoreApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)
    else:
        viewer.layers.remove(victim)
    if victim == "movie picture":
        stall.set()
    user.wait()
    assert len(saved(viewer.layers["movie localizations"])) == 40
    assert ("movie picture" in viewer.layers) == (victim != "movie picture")
    viewer.layers.remove("movie localizations")


@pytest.mark.parametrize(
    ("form", "values", "words"),
    [
        ("camera", {"photons_per_adu": "half"}, "must be a number such as 1.5"),
        ("limits", {"first_frame": "1,000"}, "write 1000 or 1.000"),
        ("limits", {"first_frame": "9", "last_frame": "3"}, "comes before the first"),
        ("limits", {"first_frame": "99"}, "the movie has only 24"),
        ("fit", {"box": "8"}, "“Box” must be an odd number"),
    ],
)
def test_wrong_settings_get_a_sentence(user, movie, form, values, words):
    user.fill(getattr(user.page, form), **values)
    user.wait()
    assert words in user.page.preview_note.text()
    user.click(user.page.run)
    assert words in user.page.status.text()
    assert user.session.scatter is None


def test_no_movie_an_rgb_image_and_a_black_frame(user, viewer):
    user.click(user.page.run)
    assert "There is no movie" in user.page.status.text()
    viewer.add_image(np.zeros((40, 40, 3), np.uint8), rgb=True)
    user.click(user.page.run)
    assert "RGB" in user.page.status.text()
    viewer.add_image(np.zeros((40, 40), np.uint16))
    assert user.run().empty
    assert "lower threshold" in user.page.status.text()


def test_one_movies_camera_and_range_never_reach_another(open_widget, viewer, movie):
    user = open_widget()
    user.fill(user.page.camera, **CAMERA)
    user.fill(user.page.limits, last_frame="3")
    user.fill(user.page.basics, threshold=7)
    user.run()
    typed = user.session.draft.settings()

    viewer.add_image(small_movie(), name="other")
    assert user.session.draft.settings() == Settings(threshold=7)
    assert user.page.camera["offset"] == ""
    user.until(user.page.preview.isChecked)
    user.fill(user.page.source, movie=movie)
    assert user.session.draft.settings() == typed

    later = open_widget()
    assert later.session.draft.settings() == Settings(threshold=7)
    later.click(later.page.last_camera)
    assert later.session.draft.settings() == replace(typed, frames=None)


def test_a_damaged_memory_is_ignored(open_widget):
    memory.folder().mkdir()
    (memory.folder() / "last-settings.yaml").write_bytes(b"\x00\xff{[")
    assert open_widget().session.draft.settings() == Settings()


def test_settings_go_through_the_form_and_files_unchanged(user, viewer, movie, tmp_path):
    np.save(tmp_path / "dark.npy", np.full((40, 60), 100.0))
    settings = Settings(
        camera=psfit.Camera(offset=tmp_path / "dark.npy", photons_per_adu=1 / 3, emccd=True),
        classic=Classic(particles=64, w=0.7298, c1=1.49618),
        threshold=4.125,
        frames=(2, 9),
        region=(1, 30, 5, 50),
        method="classic",
        box=9,
        seed=2**32 - 1,
        device=("cpu", "auto"),
    )
    user.page.preview.setChecked(False)
    save_settings(settings, tmp_path / "in.yaml")
    user.click(user.page.load, tmp_path / "in.yaml")
    assert viewer.layers["PSFIT region"].data[0].max(axis=0).tolist() == [29.5, 49.5]
    assert user.page.classic["particles"] == 64
    user.click(user.page.save, tmp_path / "out.yaml")
    assert load_settings(tmp_path / "out.yaml") == settings
    user.click(user.page.reset)
    assert user.session.draft.settings() == Settings()


def test_script_survives_quotes_in_names(user, viewer, tmp_path):
    path = tmp_path / "it's a \"run\" \\n'''.tif"
    if os.name == "nt":
        path = tmp_path / "it's a run'''.tif"
    tifffile.imwrite(path, small_movie())
    viewer.open(path, plugin="napari-psfit")
    user.fill(user.page.camera, **CAMERA)
    from_file = user.run()
    viewer.layers.remove(user.session.movie)
    assert_same_table(user.rerun_script(), from_file)

    layer = viewer.add_image(small_movie())
    user.run()
    layer.name = 'renamed \']) "later"'
    assert_same_table(user.rerun_script(), user.table())
    assert scatter_of(viewer.layers[-1]).image is layer


def test_every_field_explains_itself(user):
    fields = [field for form in user.widget.findChildren(Form) for field in form.fields.values()]
    assert len(fields) > 40
    assert [field.name for field in fields if len(field.tooltip) < 25] == []
    typed = [field for field in fields if field.widget_type.endswith(("LineEdit", "SpinBox"))]
    assert [field.label for field in typed if not field.label.endswith(")")] == []


def test_a_decimal_comma_is_read_in_every_kind_of_field(user, qtbot):
    user.fill(user.page.camera, photons_per_adu="0,46")
    box = user.page.basics.fields["threshold"].native
    box.selectAll()
    qtbot.keyClicks(box, "4,5")
    qtbot.keyClick(box, Qt.Key.Key_Return)
    camera = psfit.Camera(photons_per_adu=0.46)
    assert user.session.draft.settings() == Settings(camera=camera, threshold=4.5)


def test_the_process_is_left_as_it_was(open_widget, movie):
    user = open_widget()
    user.until(lambda: "psfit" not in [thread.name for thread in threading.enumerate()])
    user.wait()
    before = sys.getswitchinterval(), gc.get_threshold()
    user.run()
    assert (sys.getswitchinterval(), gc.get_threshold()) == before
    assert before[0] > 0.001


def test_run_shares_the_survey_that_the_preview_is_making(user, viewer, monkeypatch):
    surveys, measured, fitting = [], threading.Event(), threading.Event()
    survey = job_module.survey_movie

    def slow_survey(*arguments, **keywords):
        surveys.append(arguments)
        measured.wait()
        return survey(*arguments, **keywords)

    def chunks(job, client):
        fitting.wait()
        yield job.run(job.frames)

    monkeypatch.setattr(job_module, "survey_movie", slow_survey)
    monkeypatch.setattr(Job, "chunks", chunks)
    movie = viewer.add_image(small_movie())
    user.until(lambda: surveys)
    user.page.run.click()
    user.until(lambda: "Measuring the movie" in user.page.status.text())
    measured.set()
    user.until(lambda: "Fitting" in user.page.status.text())
    fitting.set()
    user.wait()
    assert (len(surveys), user.page.preview_note.text()) == (1, "")
    movie.data += 1  # the same array, with other values
    user.run()
    assert len(surveys) == 2


def test_messages_name_the_fields_labels_and_leave_paths_alone(user):
    labels = {
        field.label for form in user.widget.findChildren(Form) for field in form.fields.values()
    }
    assert {option.label for option in OPTIONS.values()} <= labels
    named = Keyword("emccd", True), Keyword("method", "hybrid"), Keyword("max_gap")
    error = psfit.PsfitError(worded("{}: use {}, {} or {}.", "region 1.tif", *named))
    assert str(error) == "region 1.tif: use emccd=True, method='hybrid' or max_gap."
    assert in_labels(error) == "region 1.tif: use “EM gain” on, “Method” hybrid or “Longest gap”."
    assert in_labels("read_noise is no file.") == "read_noise is no file."
