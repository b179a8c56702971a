"""The Recipe and Batch tabs, channels that are shown together, and saved work."""

import shutil
import threading

import numpy as np
import pandas as pd
import pytest
import tifffile
from click.testing import CliRunner
from plugin_helpers import assert_same_table, random_table, saved, small_movie
from qtpy.QtWidgets import QApplication

import napari_psfit as psfit
from napari_psfit.cli import main
from napari_psfit.pipeline.job import Job
from napari_psfit.plugin.views.numbers import NumbersWindow


def blobs(count=24, seed=1, shift=0.0):
    rng = np.random.default_rng(seed)
    centres = (np.array(list(np.ndindex(4, 6))) * 9 + 6.0 + shift)[:count]
    y, x = rng.normal(np.tile(centres, (100, 1)), 0.15).T
    return random_table(100 * count, dtype=float, seed=seed).assign(y=y, x=x)


def draw(user, viewer, *circles):
    user.click(user.widget.measure.draw["add_ellipse"])
    shapes = viewer.layers.selection.active
    shapes.add_ellipses([np.array([(y, x), (radius, radius)]) for y, x, radius in circles])
    return shapes


def steps(user):
    found = user.widget.recipe.steps
    return [found.item(line).text() for line in range(found.count())]


def change(user, line, **values):
    page = user.widget.recipe
    page.steps.setCurrentRow(line)
    user.fill(page.form, **values)
    user.click(page.change if values else page.remove)


def test_an_earlier_step_is_changed_or_removed_and_the_later_ones_are_done_again(user, tmp_path):
    locs, merge = blobs(), user.widget.refine.operations["merge"]
    user.open(locs, tmp_path / "cell.hdf5")
    user.click(merge.run)
    user.type_limit("photons", 0, "2000")
    user.click(user.widget.measure.operations["clusters"].run)
    assert steps(user) == ["1. Merge", "2. Filter: photons 2000 to any", "3. Find clusters"]

    def expected(table, fewest):
        bright = psfit.filter_rows(table, photons=(fewest, None))
        return psfit.find_clusters(bright).reset_index(drop=True)

    change(user, 1, keep="photons=500:")
    assert_same_table(user.table(), expected(psfit.merge(locs), 500))
    change(user, 0, max_gap="0")
    assert_same_table(user.table(), expected(psfit.merge(locs, max_gap=0), 500))
    change(user, 0, max_gap="-1")
    assert "“Longest gap” must be" in user.message
    change(user, 0)
    assert_same_table(user.table(), expected(locs, 500))
    assert_same_table(user.rerun_script(), user.table())


def test_deleted_points_outlast_a_change_only_while_the_rows_are_the_same(user, viewer, tmp_path):
    scatter = user.open(blobs(), tmp_path / "cell.hdf5")
    draw(user, viewer, (6, 6, 1))
    user.click(user.widget.measure.number)
    scatter.layer.remove([5, 7])
    user.wait()
    change(user, 0)
    assert (len(user.table()), steps(user)) == (2398, ["1. Points edited by hand"])
    user.click(user.widget.footer.undo)
    user.click(user.widget.measure.remove)
    scatter.layer.remove([5, 7])
    user.wait()
    change(user, 0)
    assert (len(user.table()), steps(user)) == (2400, [])
    assert "edits are left out" in user.message


def test_steps_act_on_all_channels_and_a_profile_compares_them(user, viewer, tmp_path):
    green = user.open(blobs(), tmp_path / "a_green.hdf5")
    red = user.open(blobs(seed=2, shift=np.array([0, 0.4])), tmp_path / "a_red.hdf5")
    shapes = draw(user, viewer, (6, 6, 2))
    shapes.add_lines([np.array([(6, 3), (6, 9)])])
    user.click(user.widget.measure.cut)
    *each, between = user.message.splitlines()
    assert {"a_green", "a_red"} <= {line.partition(":")[0] for line in each}
    assert float(between.removeprefix("From a_green to a_red: ")[:5]) == pytest.approx(40, abs=5)

    user.click(user.widget.measure.keep)
    assert [len(saved(one.layer)) for one in (green, red)] == [100, 100]
    user.click(user.widget.footer.undo)
    user.type_limit("photons", 0, "1000")
    assert [saved(one.layer).photons.min() > 1000 for one in (green, red)] == [True, True]
    user.click(user.widget.measure.similar)
    user.click(user.widget.measure.number)
    measured = user.widget.findChildren(NumbersWindow)[-1].model.table
    assert measured.groupby("channel").size().to_dict() == {"a_green": 24, "a_red": 24}
    assert_same_table(user.rerun_script(), user.table())

    user.click(user.widget.recipe.save, tmp_path / "recipe.yaml")
    assert "leaves out profile" in user.message
    for name, seed in {"green": 3, "red": 4}.items():
        psfit.write_localizations(
            blobs(10, seed, np.array([2, 0.4 * seed])), tmp_path / f"b_{name}.hdf5"
        )
    with pytest.warns(psfit.PsfitWarning, match="leaves out profile"):
        summary = psfit.run_recipe(
            tmp_path / "recipe.yaml", tmp_path.glob("b_*.hdf5"), output=tmp_path / "out"
        )
    assert summary[["regions_green", "regions_red"]].to_numpy().tolist() == [[10, 10]]


@pytest.mark.parametrize("is_curated", [False, True])
def test_find_similar_is_repeated_on_each_cell(user, viewer, tmp_path, is_curated):
    user.open(blobs(), tmp_path / "first.hdf5")
    shapes = draw(user, viewer, (6, 6, 1), (6, 15, 1))
    user.click(user.widget.measure.similar)
    if is_curated:
        shapes.selected_data = {5}
        shapes.remove_selected()
    user.click(user.widget.measure.number)
    assert user.table().region.max() + 1 == 24 - is_curated
    assert_same_table(user.rerun_script(), user.table())
    assert QApplication.clipboard().text().count("'ellipse'") == (23 if is_curated else 2)

    user.click(user.widget.footer.save_table, tmp_path / "done.hdf5")
    psfit.write_localizations(blobs(13, seed=5, shift=2), tmp_path / "next.hdf5")
    summary = psfit.run_recipe(
        tmp_path / "done.hdf5", tmp_path / "next.hdf5", output=tmp_path / "o"
    )
    assert list(summary["regions"]) == [13]


def test_a_batch_has_the_filters_can_be_stopped_and_is_the_command_lines(
    user, viewer, tmp_path, monkeypatch
):
    page, out, gate, real = user.widget.batch, tmp_path / "out", threading.Event(), Job.chunks
    movies = [tmp_path / f"{name}.tif" for name in ("a", "region 1", "b")]
    for path in movies:
        tifffile.imwrite(path, small_movie())
    movies[1].write_text("no movie")
    user.click(page.run)
    assert "needs movies" in page.status.text()
    viewer.open(movies[0], plugin="napari-psfit")
    user.fill(user.page.basics, threshold=7)
    user.fill(user.page.camera, pixel_size_nm="108")
    user.run()
    user.click(user.widget.refine.operations["merge"].run)
    merged = user.table()
    user.type_limit("photons", 0, f"{merged.photons.median():.0f}")
    user.click(page.add, movies)
    user.click(page.pick_folder, out)

    def chunks(job, *client):
        if job.movie.path.name == "b.tif":
            gate.wait()
        return real(job, *client)

    monkeypatch.setattr(Job, "chunks", chunks)
    page.run.click()
    user.until(lambda: "Sample 3 of 3" in page.status.text())
    page.run.click()
    gate.set()
    user.wait()
    assert "1 done, 0 skipped, 1 failed, 1 left" in page.status.text()
    assert "Error: region 1.tif" in page.log.toPlainText()
    user.click(page.run)
    assert "1 done, 1 skipped, 1 failed." in page.status.text()
    pd.testing.assert_frame_equal(psfit.read_localizations(out / "b/final.hdf5"), user.table())
    assert 0 < len(user.table()) < len(merged)
    line = ["run", out / "recipe.yaml", movies[0], "-o", out]
    assert "1 skipped" in CliRunner().invoke(main, [*map(str, line)]).output

    user.click(user.widget.filters.clear)
    user.click(page.run)
    assert "another recipe: choose another output, or use “Replace” on" in page.status.text()
    monkeypatch.setattr(Job, "chunks", None)  # as no movie needs localizing again
    user.fill(page.form, overwrite=True)
    user.click(page.run)
    pd.testing.assert_frame_equal(psfit.read_localizations(out / "b/final.hdf5"), merged)


def inspected(user, monkeypatch):
    shown = []
    monkeypatch.setattr(user.widget.display, "show_spot", lambda *images: shown.append(images))
    user.widget.spots.inspect(user.session.scatter, 3)
    user.wait()
    assert shown, user.widget.display.spot.text()
    return shown[0][0]


@pytest.fixture
def worked(user, viewer, tmp_path):
    """A movie that is run, merged, edited, numbered and filtered, in the folder day."""
    (tmp_path / "day").mkdir()
    tifffile.imwrite(tmp_path / "day/cell.tif", small_movie())
    viewer.open(tmp_path / "day/cell.tif", plugin="napari-psfit")
    user.fill(user.page.camera, pixel_size_nm="108")
    user.run()
    user.click(user.widget.refine.operations["merge"].run)
    user.session.scatter.layer.remove([0])
    draw(user, viewer, (20, 30, 15))
    user.click(user.widget.measure.number)
    user.type_limit("photons", 0, f"{user.table().photons.median():.0f}")
    return user


def test_saved_work_opens_whole_after_its_folder_is_moved(worked, viewer, tmp_path, monkeypatch):
    user, page, camera = worked, worked.widget.recipe, viewer.scene.camera
    user.fill(user.widget.display.form, colour_by="photons")
    camera.center, camera.zoom = (900, 1700), 0.7
    table, listed, spot = user.table(), steps(user), inspected(user, monkeypatch)
    corners = viewer.layers["PSFIT shapes"].data[0]
    user.click(page.save_work, tmp_path / "day/cell.psfit")
    viewer.layers.clear()
    user.wait()
    camera.zoom = 5
    shutil.move(tmp_path / "day", tmp_path / "moved")

    user.click(page.open_work, tmp_path / "moved/cell.psfit")
    assert user.message == "Opened the work."
    pd.testing.assert_frame_equal(user.table(), table, check_exact=True)
    assert user.table().attrs["history"] == table.attrs["history"]
    assert (steps(user), user.session.scatter.style.colour_by) == (listed, "photons")
    assert (*camera.center[1:], camera.zoom) == (900, 1700, 0.7)
    assert user.session.scatter.image is viewer.layers["cell"] is user.session.movie
    assert user.page.camera["pixel_size_nm"] == "108"
    np.testing.assert_allclose(viewer.layers["PSFIT shapes"].data[0], corners, atol=1e-4)
    np.testing.assert_array_equal(inspected(user, monkeypatch), spot)
    user.click(user.widget.filters.clear)
    assert len(user.table()) > 1.5 * len(table)
    for _ in range(3):
        user.click(user.widget.footer.undo)
    fits = psfit.localize(tmp_path / "moved/cell.tif", camera=psfit.Camera(pixel_size_nm=108))
    pd.testing.assert_frame_equal(user.table(), fits)

    (tmp_path / "cut.psfit").write_bytes((tmp_path / "moved/cell.psfit").read_bytes()[:3000])
    user.click(page.open_work, tmp_path / "cut.psfit")
    assert "is damaged" in user.message


def test_unsaved_work_is_kept_when_napari_closes(window, window_user, open_widget, tmp_path):
    window_user.open(blobs(), tmp_path / "cell.hdf5")
    window_user.type_limit("photons", 0, "1000")
    table = window_user.table()
    window.window._qt_window.close()
    user = open_widget()
    assert not user.widget.recipe.restore.isHidden()
    user.click(user.widget.recipe.restore)
    assert_same_table(user.table(), table)


@pytest.mark.parametrize("order", [1, -1])
def test_a_table_that_is_opened_again_finds_its_movie(worked, viewer, tmp_path, monkeypatch, order):
    user, spot = worked, inspected(worked, monkeypatch)
    user.click(user.widget.footer.save_table, tmp_path / "day/cell.csv")
    viewer.layers.clear()
    user.wait()
    shutil.move(tmp_path / "day", tmp_path / "moved")
    tifffile.imwrite(tmp_path / "moved/other.tif", small_movie()[::-1])
    for name in ["cell.csv", "other.tif", "cell.tif"][::order]:
        viewer.open(tmp_path / "moved" / name, plugin="napari-psfit")
        user.wait()
    assert user.session.scatter.image.source.path.endswith("cell.tif")
    np.testing.assert_array_equal(inspected(user, monkeypatch), spot)
