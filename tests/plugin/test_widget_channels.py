import threading
from dataclasses import replace

import numpy as np
import pytest
import tifffile
from matching import match
from plugin_helpers import assert_same_table, random_table, saved
from qtpy.QtCore import QPoint, Qt

import napari_psfit as psfit
from napari_psfit.pipeline.job import Job
from napari_psfit.pipeline.recipe import load_recipe
from napari_psfit.plugin.samples import _layer
from napari_psfit.plugin.views.dyes import DyesWindow
from napari_psfit.settings import Settings
from napari_psfit.simulate import SAMPLE_CAMERA
from napari_psfit.simulate.views import (
    BIPLANE,
    TWO_COLOURS,
    TWO_DYES,
    record_bead_views,
    record_views,
)

FIELD = (64, 80)
COLOURS = (TWO_COLOURS[0], replace(TWO_COLOURS[1], mirror=True))


def add(viewer, data, name, axes=("frame",)):
    data, keywords, _ = _layer(data, name, axes)
    return viewer.add_image(data, **keywords)


def repeated(user, folder, movies):
    """The summary of the widget's recipe on one sample, whose files have no camera of their own."""
    for name, frames in movies.items():
        tifffile.imwrite(folder / name, np.asarray(frames), metadata={"axes": "TYX"})
    user.click(user.widget.recipe.save, folder / "recipe.yaml")
    recipe = load_recipe(folder / "recipe.yaml")
    replace(recipe, settings=(Settings(camera=SAMPLE_CAMERA),)).save(folder / "recipe.yaml")
    sample = tuple(folder / name for name in movies)
    return psfit.run_recipe(folder / "recipe.yaml", [sample], output=folder / "out")


def beads_of(views):
    return record_bead_views(views, 8, FIELD, depth_nm=0, photons=2e5).movies


@pytest.fixture
def user(user):
    user.page.preview.setChecked(False)
    return user


@pytest.mark.filterwarnings("ignore:The drift in y and x is uncertain")  # of so short a movie
def test_every_channel_is_run_aligned_coloured_and_freed_of_one_drift(user, viewer, tmp_path):
    page, panel = user.widget.refine, user.page.channels
    beads = add(viewer, np.concatenate(beads_of(COLOURS)), "beads", ("channel",))
    movies, truth = record_views(COLOURS, (160, *FIELD), per_um2=0.3, drift=(1, -1, 0))
    add(viewer, np.stack(movies, axis=1), "cell", ("frame", "channel"))
    user.fill(page.beads["Channels"], layer0=beads)
    user.click(page.calibrate["Channels"], tmp_path / "channels.yaml")
    user.click(panel.run)

    red, green = user.session.scatters()
    names = [f"cell localizations, channel {k}" for k in (0, 1)]
    assert [one.layer.name for one in user.session.shown()] == names
    assert [one.picture.layer.colormap.name for one in (green, red)] == ["green", "magenta"]
    assert {red.picture.layer.blending, red.layer.blending, green.layer.blending} == {"additive"}
    assert [line[:9] for line in user.page.status.text().splitlines()] == ["Channel 0", "Channel 1"]
    assert "aligned by channels.yaml" in user.page.status.text()
    for dye, one in enumerate((green, red)):
        locs = saved(one.layer)
        assert len(match(locs, truth[truth["dye"] == dye])[0]) > 0.85 * len(locs) > 500

    user.fill(user.widget.footer.form, table=green)
    assert len(user.session.shown()) == 2
    user.fill(page.operations["drift"].form, segment_frames="40", curve=green)
    user.click(page.operations["drift"].run)
    assert [line.partition(":")[0] for line in user.message.splitlines()] == names
    drifts = [psfit.drift_curve(saved(one.layer)).table.set_index("frame") for one in (green, red)]
    assert (drifts[0] - drifts[1]).abs().max(axis=None) < 0.02 < 0.3 < drifts[1]["x"].abs().max()
    user.fill(user.widget.footer.form, table=red)
    assert_same_table(user.rerun_script(), user.table())

    user.click(user.widget.footer.save_picture, tmp_path / "both.tif")
    with tifffile.TiffFile(tmp_path / "both.tif") as tiff:
        assert tiff.imagej_metadata["Labels"] == names

    cell = tmp_path / "cell.ome.tif"
    tifffile.imwrite(cell, np.stack(movies, axis=1), metadata={"axes": "TCYX"})
    user.fill(user.widget.footer.pixel, pixel_size_nm="130")
    user.wait()
    assert [saved(one.layer).attrs["pixel_size_nm"] for one in (green, red)] == [130, 130]
    user.click(user.widget.footer.undo)
    user.click(user.widget.recipe.save, tmp_path / "recipe.yaml")
    psfit.run_recipe(tmp_path / "recipe.yaml", [cell], output=tmp_path / "out")
    again = psfit.read_localizations(tmp_path / "out/cell/final_channel_1.hdf5")
    assert len(match(again, saved(red.layer))[0]) > 0.95 * len(again) > 500
    assert again["x_drift"].abs().max() > 0.3


def test_cancel_stops_the_channels_that_wait(user, viewer, monkeypatch):
    gate, real = threading.Event(), Job.chunks

    def stalled(job, client=None):
        yield job.run(range(4))
        gate.wait(60)

    movies = record_views(COLOURS, (8, *FIELD)).movies
    second, _ = (add(viewer, movie, name) for movie, name in zip(movies, "ba", strict=True))
    assert user.page.channels.run.isHidden()
    user.fill(user.page.channels.form, layer1=second)
    monkeypatch.setattr(Job, "chunks", stalled)
    user.page.channels.run.click()
    user.until(lambda: "left" in user.page.status.text())
    user.click(user.page.run)
    gate.set()
    assert [one.layer.name for one in user.session.scatters()] == ["a localizations"]
    monkeypatch.setattr(Job, "chunks", real)
    user.click(user.page.channels.run)
    assert [one.image.name for one in user.session.shown()] == ["a", "b"]


def test_dyes_from_a_split_camera_by_a_dragged_boundary(user, viewer, qtbot, tmp_path):
    page, panel = user.widget.refine, user.page.channels
    psfit.calibrate_channels(np.concatenate(beads_of(TWO_DYES), 2)).save(tmp_path / "map.yaml")
    add(viewer, np.concatenate(record_views(TWO_DYES, (40, *FIELD)).movies, axis=2), "cell")
    user.click(panel.pick, tmp_path / "map.yaml")
    user.click(panel.run)
    assert user.session.scatter.style.colour_by == "channel"  # each half on its own
    user.fill(panel.form, together=True)
    user.click(panel.run)
    user.click(page.dyes)

    (window,) = page.findChildren(DyesWindow)
    suggested = float(window.form["boundaries"])
    assert suggested == pytest.approx(0.56, abs=0.05)
    window.canvas.draw()
    start, end = (
        QPoint(round(window.axes.transData.transform((ratio, 0))[0]), window.canvas.height() // 2)
        for ratio in (suggested, 0.5)
    )
    qtbot.mousePress(window.canvas, Qt.MouseButton.LeftButton, pos=start)
    qtbot.mouseMove(window.canvas, end)
    qtbot.mouseRelease(window.canvas, Qt.MouseButton.LeftButton, pos=end)
    user.click(window.assign)
    locs = user.table()
    assert locs.attrs["history"][-1]["boundaries"] == pytest.approx([0.5], abs=0.003)
    assert_same_table(user.rerun_script(), locs)

    user.click(page.split_channels)
    parts = [saved(one.layer) for one in user.session.shown()]
    assert [len(part) for part in parts] == [sum(locs["channel"] == k) for k in (0, 1)]
    assert min(map(len, parts)) > 100
    assert_same_table(user.rerun_script(), user.table())

    user.click(page.operations["merge"].run)
    summary = repeated(user, tmp_path, {"cell.ome.tif": user.session.movie.data})
    counts = [len(saved(one.layer)) for one in user.session.shown()]
    found = summary.loc[0, ["localizations_channel_0", "localizations_channel_1"]]
    assert list(found) == pytest.approx(counts, rel=0.02)


def test_biplane_from_beads_to_3d(user, viewer, tmp_path):
    page, panel = user.widget.refine, user.page.channels
    stacks = record_bead_views(BIPLANE, 5, FIELD, z_step_nm=100, photons=1e5).movies
    movies, truth = record_views(BIPLANE, (10, *FIELD), per_um2=0.08, depth_nm=400, photons=6000)
    beads = [add(viewer, stack, f"beads {k}") for k, stack in enumerate(stacks)]
    far, _ = (add(viewer, movies[k], f"camera {k}") for k in (1, 0))
    user.fill(page.beads["Biplane"], layer0=beads[0], z_step_nm="100")
    user.click(page.calibrate["Biplane"])
    assert "channel 1's bead stack" in user.message
    user.fill(page.beads["Biplane"], layer1=beads[1])
    user.click(page.calibrate["Biplane"], tmp_path / "biplane.h5")
    user.click(panel.run)
    assert "2 channels" in user.page.status.text()
    user.fill(panel.form, layer1=far)
    user.click(panel.run)
    found, true = match(locs := user.table(), truth)
    miss = locs["z_nm"].to_numpy()[found] - truth["z_nm"].to_numpy()[true]
    assert len(miss) > 0.7 * len(truth)
    assert np.median(abs(miss - np.median(miss))) < 20
    assert_same_table(user.rerun_script(), locs)

    files = {"near.ome.tif": movies[0], "far.ome.tif": movies[1]}
    assert repeated(user, tmp_path, files)["z_precision_nm"].item() < 30
    again = psfit.read_localizations(tmp_path / "out/near/final.hdf5")
    np.testing.assert_allclose(again["z_nm"], locs["z_nm"], atol=0.1)


def test_tables_with_z_get_a_colour_each_when_shown_together(user, viewer):
    layers = [psfit.show(random_table(z=True, seed=seed), viewer) for seed in (0, 1)]
    user.session.hide_tables()
    user.fill(user.widget.display.form, together=True)
    user.wait()
    colours = [np.unique(one.layer.face_color[:, :3], axis=0) for one in user.session.shown()]
    assert (len(layers), np.concatenate(colours).tolist()) == (2, [[0, 1, 0], [1, 0, 1]])
