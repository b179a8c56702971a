"""Runs on movies that grow, and runs that are cut short, against one run on the finished movie."""

import errno
import inspect
import os
import shutil
import threading
import time

import numpy as np
import pandas as pd
import pytest
import tifffile
from click.testing import CliRunner
from matching import score
from movie_files import write_dax

import napari_psfit as psfit
from napari_psfit.cli import main
from napari_psfit.io.tables.journal import Journal
from napari_psfit.pipeline.job import Job
from napari_psfit.simulate import SAMPLE_CAMERA, random_spots, simulate_movie

SHAPE = (900, 24, 32)
GIVEN = {"camera": SAMPLE_CAMERA, "box": 7, "psf_sigma": 1.3, "threshold": 5}
FLAGS = (
    "-q --offset 100 --photons-per-adu 0.5 --read-noise 1.2 --no-emccd --pixel-size-nm 108 "
    "--box 7 --psf-sigma 1.3 --threshold 5"
)


@pytest.fixture(scope="module")
def truth():
    """Blinks of three frames, which cross the ends of blocks."""
    firsts = random_spots((SHAPE[0] // 3, *SHAPE[1:]), 2)
    rows = firsts.loc[firsts.index.repeat(3)].reset_index(drop=True)
    return rows.assign(frame=3 * rows["frame"] + rows.index % 3)


@pytest.fixture(scope="module")
def movie(truth):
    return simulate_movie(truth, SHAPE)


@pytest.fixture(scope="module")
def whole(movie):
    return psfit.localize(movie, **GIVEN)


def run(line, status=0):
    result = CliRunner().invoke(main, f"localize {line}".split(), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


def assert_same(table, expected):
    pd.testing.assert_frame_equal(table, expected, check_exact=True)
    assert table.attrs["rejected"] == expected.attrs["rejected"]
    assert table.attrs["frames"] == expected.attrs["frames"]


def joined(parts):
    parts = list(parts)
    table = pd.concat(parts)
    table.attrs = parts[-1].attrs
    return table


def test_it_has_the_keywords_of_localize():
    ours, theirs = (inspect.signature(f).parameters for f in (psfit.localize_iter, psfit.localize))
    assert {name: one for name, one in ours.items() if name != "wait_s"} == dict(theirs)


def test_frames_as_they_come_give_the_rows_of_the_whole_movie(movie, whole):
    taken, counts, parts = [], [], []
    for part in psfit.localize_iter((taken.append(0) or frame for frame in movie), **GIVEN):
        counts.append(len(taken))
        parts.append(part)
    assert counts == [320, 576, 832, 900]
    assert_same(joined(parts), whole)
    assert parts[-1].attrs == whole.attrs


def test_a_range_with_a_step_ends_a_stream_that_does_not(movie):
    def camera():
        yield from movie
        raise AssertionError("too many frames were asked for")

    options = GIVEN | {"frames": (11, 400, 2)}
    assert_same(joined(psfit.localize_iter(camera(), **options)), psfit.localize(movie, **options))


def test_linked_blinks_cross_the_ends_of_blocks(movie, tmp_path):
    expected = psfit.localize(movie[:600], link_frames=True, **GIVEN)
    assert ((expected["frame"] == 255) & (expected["n_frames"] == 3)).any()
    table = joined(psfit.localize_iter(iter(movie[:600]), link_frames=True, **GIVEN))
    by_place = [t.sort_values(["frame", "y"], ignore_index=True) for t in (table, expected)]
    assert_same(*by_place)
    tifffile.imwrite(tmp_path / "a.tif", movie[:600])
    run(f"{tmp_path}/a.tif -o {tmp_path}/a.parquet --link-frames {FLAGS}")
    assert_same(psfit.read_localizations(tmp_path / "a.parquet"), expected)


def efficiency(table, truth):
    jaccard, rmse = score(table, truth)
    return 100 - np.hypot(100 - 100 * jaccard, 108 * rmse)


@pytest.mark.filterwarnings("ignore::napari_psfit.PsfitWarning")
@pytest.mark.parametrize("start", ["dark", "saturated"])
def test_the_survey_waits_for_molecules(movie, truth, start):
    before = simulate_movie(truth[:0], (460, *SHAPE[1:]), background=0, seed=1)
    before = before if start == "dark" else np.full_like(before, 65535)
    table = joined(psfit.localize_iter(iter(np.concatenate([before, movie]))))
    finished = psfit.localize(movie)
    shifted = table.assign(frame=table["frame"] - len(before))
    assert efficiency(shifted, truth) > efficiency(finished, truth) - 1
    assert table.attrs["psf_sigma"] == pytest.approx(1.3, rel=0.03)


def test_the_frames_before_a_camera_fails_are_kept(movie, tmp_path):
    def camera():
        yield movie[:100]
        raise OSError("the cable")

    with pytest.raises(OSError, match="the cable"):
        psfit.write_localizations(psfit.localize_iter(camera(), **GIVEN), tmp_path / "a.csv")
    with pytest.warns(psfit.PsfitWarning, match="up to frame 99"):
        kept = psfit.read_localizations(tmp_path / "a.csv.unfinished")
    assert_same(kept, psfit.localize(movie[:100], **GIVEN))


@pytest.fixture
def fitted(monkeypatch):
    """The frames that are fitted."""
    frames, fit = [], Job._chunk
    monkeypatch.setattr(
        Job, "_chunk", lambda job, span, on: frames.extend(span) or fit(job, span, on)
    )
    return frames


def failing(patch, error, after):
    """Have the disk raise `error`, once the rows of so many frames are on it."""
    append = Journal.append

    def fail(journal, part, note):
        append(journal, part, note)
        if note["frames"][1] >= after:
            with journal.path.open("ab") as file:
                file.write(b"\xff" * 50)  # the start of a part that was cut off
            patch.setattr(os, "fsync", lambda _: (_ for _ in ()).throw(error))

    patch.setattr(Journal, "append", fail)


@pytest.mark.parametrize(
    ("error", "status"), [(KeyboardInterrupt(), 130), (OSError(errno.ENOSPC, "full"), 1)]
)
def test_a_run_goes_on_where_it_stopped(movie, whole, tmp_path, monkeypatch, fitted, error, status):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("a.tif", movie)
    with monkeypatch.context() as patch:
        failing(patch, error, after=300)
        assert "a.hdf5.unfinished" in run(f"a.tif -o a.hdf5 {FLAGS}", status)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.hdf5.unfinished", "a.tif"]
    shutil.copy("a.hdf5.unfinished", "b.hdf5.unfinished")
    fitted.clear()
    assert "Going on at frame" in run(f"a.tif -o a.hdf5 {FLAGS}")
    assert min(fitted) >= 300
    assert_same(psfit.read_localizations("a.hdf5"), whole)
    assert "begins anew" in run(f"a.tif -o b.hdf5 {FLAGS} --frames :9")
    assert not list(tmp_path.glob("*.unfinished"))


def test_unfinished_work_of_other_frames_is_not_used(movie, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("a.tif", movie[:40])
    with monkeypatch.context() as patch:
        failing(patch, KeyboardInterrupt(), after=1)
        run(f"a.tif -o a.csv {FLAGS}", 130)
    tifffile.imwrite("a.tif", movie[40:80])
    assert "begins anew" in run(f"a.tif -o a.csv {FLAGS}")


def test_a_folder_is_followed_from_movie_to_movie(movie, whole, tmp_path):
    (folder := tmp_path / "day").mkdir()
    write_dax(folder / "one.dax", movie[:400], count=len(movie))
    for number in range(2):
        tifffile.imwrite(folder / f"snapshot{number}.tif", movie[number])
    (folder / ".cell").mkdir()
    for number, frame in enumerate(movie[:20]):
        tifffile.imwrite(folder / ".cell" / f"{number:03}.tif", frame)
    tables, is_over = tmp_path / "tables", threading.Event()

    def wait_for(name):
        while not (
            is_over.is_set() or ((tables / name).exists() and (tables / name).stat().st_size)
        ):
            time.sleep(0.01)
            os.utime(folder / "one.dax") if name.endswith("unfinished") else None

    def record():
        wait_for("one_locs.parquet.unfinished")  # so the first block was fitted while it grew
        (folder / ".cell").rename(folder / "cell")
        with (folder / "one.dax").open("ab") as file:
            file.write(movie[400:].tobytes())

    (writer := threading.Thread(target=record)).start()
    try:
        run(f"--follow {folder} --wait-s 1 -o {tables}/ --format parquet {FLAGS}")
    finally:
        is_over.set()
        writer.join()
    assert sorted(one.name for one in tables.iterdir()) == ["cell_locs.parquet", "one_locs.parquet"]
    assert_same(psfit.read_localizations(tables / "one_locs.parquet"), whole)
    assert_same(
        psfit.read_localizations(tables / "cell_locs.parquet"), psfit.localize(movie[:20], **GIVEN)
    )
