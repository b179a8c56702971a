"""The View, Filter and Refine tabs and the footer, on a viewer with no window."""

import subprocess
import threading

import numpy as np
import pandas as pd
import pytest
import tifffile
from plugin_helpers import assert_same_table, random_table, small_truth
from qtpy.QtWidgets import QApplication

import napari_psfit as psfit
from napari_psfit import simulate
from napari_psfit.compute.cuda.diagnose import Problem
from napari_psfit.pipeline.steps import Step
from napari_psfit.plugin.controllers import devices
from napari_psfit.plugin.models.acting import applied
from napari_psfit.plugin.models.result import Action
from napari_psfit.plugin.models.spot import original_fit
from napari_psfit.plugin.views import dialogs
from napari_psfit.simulate import depth as simulate_3d


def plots(user):
    return [window.windowTitle() for window in user.widget.findChildren(dialogs.PlotWindow)]


def test_filters_are_reversible_and_saving_ignores_the_cap(user, tmp_path):
    locs = random_table(5000, z=True, dtype=float)
    scatter = user.open(locs, tmp_path / "in.hdf5")
    whole = user.table()
    user.fill(user.widget.display.form, cap=1000)
    user.type_limit("uncertainty", 1, "15")
    user.type_limit("z", 0, "-200")
    user.type_limit("width", 0, "nonsense")
    user.widget.filters.ranges["photons"].slider.setValue((100, 500))
    user.wait()

    fewest = float(user.widget.filters.ranges["photons"].boxes[0].text())
    assert fewest == pytest.approx(760, abs=20)
    error_nm = 100 * np.hypot(locs.x_err, locs.y_err) / np.sqrt(2)
    expected = locs[(error_nm <= 15) & (locs.z_nm >= -200) & (locs.photons >= fewest)]
    assert len(scatter.layer.data) <= 1000 < len(expected)
    assert f"{len(expected):,} of 5,000" in user.widget.footer.count.text()
    user.click(user.widget.footer.save_table, tmp_path / "out.hdf5")
    np.testing.assert_array_equal(psfit.read_localizations(tmp_path / "out.hdf5").x, expected.x)
    assert_same_table(user.rerun_script(), user.table())
    user.click(user.widget.filters.clear)
    assert_same_table(user.table(), whole)


def test_multiplier_colours_and_current_frame(user, viewer):
    viewer.add_image(np.zeros((20, 40, 60), np.uint16), scale=(0.5, 1, 1), translate=(3, 0, 0))
    locs, form = random_table(), user.widget.display.form
    layer = psfit.show(locs, viewer)
    radius = layer.size / 2
    user.fill(form, multiplier=3, colour_by="photons")
    user.wait()
    np.testing.assert_allclose(layer.size / 2, 3 * radius)
    dim, bright = layer.face_color[[locs.photons.argmin(), locs.photons.argmax()]]
    assert dim[2] > dim[0]
    assert bright[0] > bright[2]
    user.fill(user.widget.footer.look, look="movie")
    viewer.dims.set_point(0, 3 + 0.5 * 7)
    user.wait()
    assert layer.features.photons.tolist() == locs.photons[locs.frame == 7].tolist()
    assert_same_table(user.table(), locs)


def test_picture_sharpens_on_zoom_and_lies_on_its_points(user, viewer, tmp_path):
    where = {"scale": (1, 0.1, 0.1), "translate": (0, 7, -3), "units": ("s", "um", "um")}
    viewer.add_image(np.zeros((20, 40, 60), np.uint16), **where)
    locs = random_table(1).assign(y=11.3, x=40.6)
    points = psfit.show(locs, viewer)
    viewer.add_points(ndim=2, units=("nm", "nm"))  # which makes the viewer's own unit nm
    place = np.array(points.data_to_world(points.data[0]))
    user.fill(user.widget.footer.look, look="picture")
    for zoom in (0.1, 3):
        viewer.scene.camera.center, viewer.scene.camera.zoom = 1000 * place + 20, zoom
        user.wait()
        picture = viewer.layers["localizations picture"]
        assert picture.scale[-1] * 1000 == pytest.approx(1 / zoom)
        assert picture.data.sum() == pytest.approx(1, rel=0.01)
        centre = [np.average(axis, weights=picture.data) for axis in np.indices(picture.data.shape)]
        np.testing.assert_allclose(picture.data_to_world(centre), place, atol=5e-4)

    user.fill(user.widget.display.form, bin_nm="20", whole=True)
    user.click(user.widget.footer.save_picture, tmp_path / "picture.tif")
    assert tifffile.imread(tmp_path / "picture.tif").shape == (200, 300)
    user.click(user.widget.footer.save_picture, tmp_path / "nowhere" / "picture.tif")
    assert "nowhere" in user.message


def test_steps_edits_and_undo_on_a_table_from_another_tool(user, tmp_path):
    rng = np.random.default_rng(0)
    sites, frame = rng.uniform(3, 37, (60, 2)), np.repeat(np.arange(600), 20)
    lit = np.repeat(rng.integers(0, 60, (300, 20)), 2, axis=0).ravel()  # each for two frames
    y, x = (sites[lit] + rng.normal(0, 0.08, (len(frame), 2))).T
    locs = random_table(len(frame), shape=(600, 40, 60)).assign(frame=frame, y=y, x=x + frame / 600)
    path = tmp_path / "it's ThunderSTORM.csv"
    scatter, page = user.open(locs, path), user.widget.refine
    opened = user.table()

    scatter.layer.remove([5, 6])
    user.click(page.operations["drift"].run)
    slope = np.polyfit(user.table().frame, user.table().x_drift, 1)[0]
    assert 600 * slope == pytest.approx(1, abs=0.05)
    user.type_limit("photons", 0, "400")
    user.click(user.widget.measure.operations["resolution"].run)
    assert sorted(plots(user)) == ["Drift", "Resolution"], user.message
    assert "nm" in user.message
    user.click(page.operations["merge"].run)
    assert user.table().n_frames.max() > 1
    steps = [step["step"] for step in user.table().attrs["history"]]
    assert steps[-4:] == ["edit", "correct_drift", "merge", "filter"]
    assert_same_table(user.rerun_script(), user.table())

    user.click(user.widget.filters.clear)
    for _ in range(3):
        user.click(user.widget.footer.undo)
    assert_same_table(user.table(), opened)
    assert not user.widget.footer.undo.isEnabled()


def test_a_step_that_fails_or_is_stopped_changes_nothing(user, viewer, monkeypatch):
    locs = random_table().drop(columns="frame")
    psfit.show(locs, viewer)
    user.click(user.widget.refine.operations["merge"].run)
    assert "'frame'" in user.message
    gate = threading.Event()
    monkeypatch.setattr(psfit, "merge", lambda table, **_: gate.wait() and table[:1], raising=False)
    user.widget.refine.operations["merge"].run.click()
    user.click(user.widget.footer.stop)
    gate.set()
    user.qtbot.wait(50)
    assert_same_table(user.table(), locs)
    user.click(user.widget.footer.copy_script)
    assert "made outside the widget" in user.message


def test_a_point_leads_back_to_its_fit_through_drift_merging_and_edits(user, movie):
    user.fill(user.page.camera, pixel_size_nm="100")
    fits = user.run()
    version = user.session.scatter.result.version

    def shifted(table):
        return table.assign(x=table.x + 13)[::-1]  # onto its neighbour's place

    drifted = version.followed_by(Action(Step("correct_drift")), shifted(version.table), None)
    (merged,), _ = applied(Action(Step("merge")), [drifted])
    assert len(merged.base) < len(fits)
    for later in (drifted, merged):
        for label, row in later.base.iterrows():
            frame, position = original_fit(later, label)
            pd.testing.assert_frame_equal(
                frame, fits[fits.frame == row.frame].reset_index(drop=True)
            )
            assert abs(frame.x[position] + 13 - row.x) + abs(frame.y[position] - row.y) < 0.3


def test_spot_of_a_table_from_a_script(user, viewer, movie, monkeypatch):
    shown = []
    monkeypatch.setattr(user.widget.display, "show_spot", lambda *images: shown.append(images))
    layer = psfit.show(psfit.localize(movie, camera=simulate.SAMPLE_CAMERA), viewer)
    layer.remove([0])
    user.widget.spots.inspect(user.session.scatter, 9)
    user.wait()
    ((photons, model, residual),) = shown
    frame, y, x = layer.features.loc[9, ["frame", "y", "x"]].round().astype(int)
    assert photons[len(photons) // 2, len(photons) // 2] == (movie.data[frame, y, x] - 100) / 2
    assert 0.6 < np.std(residual / np.sqrt(model)) < 1.4
    assert len(layer.data) == len(small_truth()) - 1


def add_movies(viewer, *movies):
    metadata = {"psfit": {"camera": simulate.SAMPLE_CAMERA}}
    return [viewer.add_image(movie, metadata=metadata) for movie in movies]


def z_error(table, truth):
    pairs = table.merge(truth, on="frame", suffixes=("", "_true"))
    pairs = pairs[np.hypot(pairs.x - pairs.x_true, pairs.y - pairs.y_true) < 0.3]
    assert len(pairs) > len(truth) / 2
    return (pairs.z_nm - pairs.z_nm_true).abs().median()


def test_astigmatism_from_beads_to_3d(user, viewer, tmp_path):
    frames, truth = simulate_3d.astigmatic_movie(12)
    user.page.preview.setChecked(False)
    beads, _ = add_movies(viewer, simulate_3d.astigmatic_beads(), frames)
    page, path = user.widget.refine, tmp_path / "it's.yaml"
    user.run()
    user.fill(page.beads["Astigmatism"], layer0=beads)
    user.click(page.calibrate["Astigmatism"], path)
    assert "“Stage step (nm)” is blank" in user.message
    user.fill(page.beads["Astigmatism"], z_step_nm="10")
    user.click(page.calibrate["Astigmatism"], path)
    assert plots(user) == ["Astigmatism calibration"]

    for action in (lambda: user.click(page.add_z, path), user.run):
        action()
        assert "z_nm" in user.table(), user.message
        assert z_error(user.table(), truth) < 30
        assert viewer.dims.ndisplay == user.session.scatter.layer.ndim == 3
        assert_same_table(user.rerun_script(), user.table())


def test_ipalm_from_beads_to_3d(user, viewer, tmp_path):
    frames, truth = simulate_3d.ipalm_movies(12)
    user.page.preview.setChecked(False)
    layers, page = add_movies(viewer, *simulate_3d.ipalm_beads(), *frames), user.widget.refine
    user.click(page.localize_ipalm)
    assert "“Movie, camera 1” needs a layer" in user.message
    user.fill(page.beads["iPALM"], z_step_nm="10", **{f"layer{n + 1}": layers[n] for n in range(3)})
    user.click(page.calibrate["iPALM"], tmp_path / "ipalm.yaml")
    user.fill(page.ipalm, **{f"layer{n + 1}": layers[3 + n] for n in range(3)})
    user.fill(user.page.fit, max_emitters=2, box="9")
    user.click(page.localize_ipalm)
    assert z_error(user.table(), truth) < 10
    assert user.table().attrs["settings"]["max_emitters"] == 2
    assert user.message == "iPALM has no use for: Box (px)."
    assert_same_table(user.rerun_script(), user.table())


@pytest.fixture
def no_cupy(monkeypatch, open_widget):
    """A widget on a machine with a card but no CuPy, and the commands that it has run."""

    def open_with(command, returncode=0):
        def run(command, **_):
            ran.append(command)
            return subprocess.CompletedProcess(command, returncode, "", "No space left on device")

        ran = []
        monkeypatch.setattr(devices, "diagnose", lambda: Problem("No CuPy", (command,), "", True))
        monkeypatch.setattr(devices.subprocess, "run", run)
        user = open_widget()
        user.wait()
        return user, ran

    return open_with


@pytest.mark.parametrize(("returncode", "words"), [(0, "Restart napari"), (1, "No space left")])
def test_cupy_is_installed_only_once_its_command_is_confirmed(no_cupy, returncode, words):
    command, questions = ("some-python", "-m", "pip", "install", "cupy-cuda12x"), []
    user, ran = no_cupy(command, returncode)
    assert "the CPU" in user.page.device.text()
    for answer in (False, True):
        assert not ran
        ask = lambda *words, answer=answer: questions.append(words[-1]) or answer  # noqa: E731
        user.monkeypatch.setattr(dialogs, "confirm", ask)
        user.click(user.page.install)
    assert " ".join(command) in questions[0]
    assert ran == [command]
    assert words in user.message


def test_conda_gets_its_command_shown_not_run(no_cupy):
    user, ran = no_cupy(("conda", "install", "cupy"))
    assert "conda install cupy" in user.page.device.text()
    user.click(user.page.install)
    assert (QApplication.clipboard().text(), ran) == ("conda install cupy", [])


def test_two_colours_from_beads_to_one_frame_of_reference(user, viewer, tmp_path):
    rng, page = np.random.default_rng(0), user.widget.refine
    beads = np.array(list(np.ndindex(4, 6))) * 14 + 10 + rng.uniform(-3, 3, (24, 2))
    warp = np.array([[1.01, 0.02], [-0.02, 1.01]])
    spots = {"frame": 0, "photons": 20_000, "sigma_y": 1.3, "sigma_x": 1.3}
    images = [
        simulate.simulate_movie(pd.DataFrame(at, columns=["y", "x"]).assign(**spots), (1, 66, 96))
        for at in (beads, beads @ warp + (2, -1))
    ]
    user.page.preview.setChecked(False)
    layers = add_movies(viewer, *images)
    user.click(page.calibrate["Channels"])
    assert "“Beads, channel 0” needs a layer" in user.message
    user.fill(page.beads["Channels"], layer0=layers[0], layer1=layers[1])
    user.click(page.calibrate["Channels"], tmp_path / "channels.yaml")

    true = random_table(shape=(1, 66, 96), dtype=float).query("x > 2")
    seen = true.copy()
    seen[["y", "x"]] = true[["y", "x"]].to_numpy() @ warp + (2, -1)
    seen.attrs["pixel_size_nm"] = 108.0
    user.open(seen, tmp_path / "red.hdf5")
    user.fill(page.operations["align"].form, channel="1")
    user.click(page.operations["align"].run)
    np.testing.assert_allclose(user.table()[["y", "x"]], true[["y", "x"]], atol=0.05)
    assert_same_table(user.rerun_script(), user.table())


def test_a_round_is_aligned_to_another_and_its_script_makes_both(user, tmp_path):
    rng = np.random.default_rng(0)
    y, x = rng.normal(np.tile(rng.uniform(3, (37, 57), (150, 2)), (40, 1)), 0.1).T
    locs = random_table(6000, dtype=float).assign(y=y, x=x)
    first = user.open(locs[::2], tmp_path / "first.hdf5")
    user.type_limit("photons", 0, "400")
    user.open(locs.assign(y=y + 1.5)[1000:], tmp_path / "second.hdf5")
    user.fill(user.widget.refine.operations["align"].form, reference=first)
    user.click(user.widget.refine.operations["align"].run)
    np.testing.assert_allclose(user.table().y, y[1000:], atol=0.03)
    assert_same_table(user.rerun_script(), user.table())


def test_a_measured_psf_is_calibrated_and_set_for_the_next_run(user, viewer, tmp_path):
    user.page.preview.setChecked(False)
    (beads,), page = add_movies(viewer, simulate_3d.astigmatic_beads()), user.widget.refine
    user.fill(page.beads["PSF"], layer0=beads, z_step_nm="10")
    user.click(page.calibrate["PSF"], tmp_path / "psf.h5")
    assert plots(user) == ["PSF calibration"], user.message
    saved = psfit.read_calibration(user.session.draft.settings().z_calibration)
    assert str(saved) == str(psfit.calibrate_psf(beads, z_step_nm=10))
