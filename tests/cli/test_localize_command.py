import inspect
import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import time
from dataclasses import fields
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile
from click.testing import CliRunner
from movie_files import cut_within, write_micromanager

import napari_psfit as psfit
from napari_psfit.cli import localize, main
from napari_psfit.io.settings_file import save_settings
from napari_psfit.pipeline.job import Job
from napari_psfit.settings import Settings
from napari_psfit.simulate import SAMPLE_CAMERA, random_spots, simulate_movie

SHAPE = (6, 40, 56)
MOVIE = simulate_movie(random_spots(SHAPE, 3), SHAPE)
KNOWN = (
    "--offset 100 --photons-per-adu 0.5 --read-noise 1.2 --no-emccd --pixel-size-nm 108 "
    "--box 9 --psf-sigma 1.3 --max-emitters 1"
)
KEYWORDS = {"camera": SAMPLE_CAMERA, "box": 9, "psf_sigma": 1.3, "max_emitters": 1}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("a.tif", MOVIE)
    tifffile.imwrite("b.tif", MOVIE[::-1])
    return tmp_path


def run(line, status=0, known=KNOWN):
    result = CliRunner().invoke(main, f"localize {known} {line}".split(), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def assert_table(path, movie=MOVIE, **keywords):
    expected = psfit.localize(movie, **KEYWORDS | keywords)
    assert len(expected)
    pd.testing.assert_frame_equal(psfit.read_localizations(path), expected)


def test_every_keyword_has_a_flag():
    keywords = set(inspect.signature(psfit.localize).parameters)
    keywords -= {"movie", "camera", "classic", "client"}
    keywords |= {item.name for kind in (psfit.Camera, psfit.Classic) for item in fields(kind)}
    flags = {flag for parameter in localize.command.params for flag in parameter.opts}
    assert {f"--{name.replace('_', '-')}" for name in keywords} <= flags


def test_gives_the_table_of_localize():
    result = run("a.tif -o t.hdf5 --frames 2: --region 0 40 8 50 --threshold 6 --seed 3")
    assert_table("t.hdf5", frames=(2, None), region=(0, 40, 8, 50), threshold=6, seed=3)
    assert "4/4" in result.stderr
    assert f"{len(psfit.read_localizations('t.hdf5'))} localizations in 4 frames" in result.stdout


def test_classic_flags():
    run("a.tif -o t.hdf5 --method classic --particles 64 --iterations 20 --w 0.7 --history 3")
    swarm = psfit.Classic(particles=64, iterations=20, w=0.7, history=3)
    assert_table("t.hdf5", method="classic", classic=swarm)


def test_prints_what_was_estimated():
    result = run("a.tif -o t.hdf5 -q", known="--max-emitters 1 --pixel-size-nm 108")
    notes = psfit.read_localizations("t.hdf5").attrs["notes"]
    assert notes
    assert all(note.replace("emccd=True", "--emccd") in result.stderr for note in notes)
    assert "%|" not in result.stderr


def test_flags_win_over_the_settings_file():
    camera = psfit.Camera(offset=np.full(SHAPE[1:], 100), photons_per_adu=9, variance=50)
    save_settings(Settings(**KEYWORDS | {"camera": camera, "frames": (1, 5), "seed": 1}), "s.yaml")
    flags = "--photons-per-adu 0.5 --read-noise 1.2 --no-emccd --pixel-size-nm 108 --seed 2"
    run("a.tif -o t.hdf5 --settings s.yaml", known=flags)
    camera = psfit.Camera(**vars(SAMPLE_CAMERA) | {"offset": camera.offset})
    assert_table("t.hdf5", camera=camera, frames=(1, 5), seed=2)


def test_a_tables_own_settings_repeat_it(folder):
    run("a.tif -o first.csv --threshold 7")
    run("a.tif -o again.csv --settings first.csv.json", known="")
    assert (folder / "first.csv").read_text() == (folder / "again.csv").read_text()


def test_index(folder):
    tifffile.imwrite("c.tif", np.stack([MOVIE * 0, MOVIE], 1), metadata={"axes": "TCYX"})
    assert "--index channel=0" in run("c.tif -o out", 1).stderr
    run("c.tif -o out --index channel=1 --format hdf5")
    assert_table("out/c_channel1_locs.hdf5")


def test_goes_on_past_bad_movies_and_resumes(folder):
    (folder / "bad.tif").write_text("not a movie")
    line = "a.tif bad.tif gone.tif b.tif -o out --format hdf5"
    result = run(line, 1)
    assert "4 movies: 2 localized, 0 skipped, 2 failed" in result.stdout
    assert f"Failed: {folder / 'gone.tif'}" in result.stdout
    assert "not a TIFF file" in result.stderr
    assert_table("out/b_locs.hdf5", MOVIE[::-1])

    written = (folder / "out/a_locs.hdf5").stat().st_mtime_ns
    for name in ("bad.tif", "gone.tif"):
        shutil.copy("a.tif", name)
    assert "2 localized, 2 skipped, 0 failed" in run(f"{line} --threads 1").stdout
    assert (folder / "out/a_locs.hdf5").stat().st_mtime_ns == written
    assert "4 localized, 0 skipped" in run(f"{line} --overwrite").stdout


def test_an_unforeseen_error_stops_only_its_movie(monkeypatch):
    chunks = Job.chunks

    def failing(job, client):
        return chunks(job, client) if job.movie.path.name == "b.tif" else 1 / 0

    monkeypatch.setattr(Job, "chunks", failing)
    result = run("a.tif b.tif -o out", 1)
    assert "a.tif: ZeroDivisionError" in result.stderr
    assert "1 localized" in result.stdout


@pytest.mark.parametrize("table", ["t.csv", "t.hdf5"])
def test_only_the_same_work_counts_as_finished(folder, table):
    np.save("dark.npy", np.full(SHAPE[1:], 100.0))
    line = f"-o {table} --offset dark.npy"
    run(f"a.tif {line}")
    before = (folder / table).read_bytes()
    shutil.copy("a.tif", "copy.tif")
    assert "skipped, as" in run(f"copy.tif {line}").stdout
    assert "threshold was not given, is 8.0" in run(f"a.tif {line} --threshold 8", 1).stderr
    assert "other frames" in run(f"b.tif {line}", 1).stderr
    np.save("dark.npy", np.full(SHAPE[1:], 101.0))
    assert "offset was a file with digest" in run(f"a.tif {line}", 1).stderr
    assert (folder / table).read_bytes() == before


def test_a_setting_that_a_finished_table_lacks_counts_as_its_default(folder):
    run("a.tif -o t.csv")
    side = json.loads((folder / "t.csv.json").read_text())
    del side["attrs"]["settings"]["model"]
    (folder / "t.csv.json").write_text(json.dumps(side))
    assert "skipped, as" in run("a.tif -o t.csv").stdout
    assert "model was elliptical, is round" in run("a.tif -o t.csv --model round", 1).stderr


def test_someone_elses_file_is_kept(folder):
    (folder / "t.csv").write_text("x,y\n1,2\n")
    assert "use --overwrite" in run("a.tif -o t.csv", 1).stderr
    assert (folder / "t.csv").read_text() == "x,y\n1,2\n"


def test_movies_of_one_stem_get_tables_of_their_own(folder):
    names = ["x/run.tif", "y/Run.tif", "y/run.npy", "z/x/run.tif", "a.tif"]
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (np.save if name.endswith("npy") else tifffile.imwrite)(name, MOVIE[0])
    run(f"{' '.join(names)} ./x/../a.tif -o out")
    sides = list((folder / "out").glob("*.json"))
    sources = {json.loads(side.read_text())["attrs"]["source"] for side in sides}
    assert sources == {str(folder / name) for name in names}
    assert len({side.name.lower() for side in sides}) == len(names)
    assert (folder / "out/a_locs.csv").exists()


def test_a_series_is_localized_once():
    names = ["r_MMStack_1.ome.tif", "r_MMStack.ome.tif"]
    for name, span in zip(names, [range(3, 6), range(3)], strict=True):
        write_micromanager(Path(name), MOVIE[span], [(0, 0, frame, 0) for frame in span])
    assert "1 movie: 1 localized" in run(f"{' '.join(names)} -o t.hdf5").stdout
    assert_table("t.hdf5")


def test_a_warning_is_one_line(folder):
    cut_within(folder / "a.tif", MOVIE[4])
    (line,) = [text for text in run("a.tif -o t.csv -q").stderr.splitlines() if "a.tif'" in text]
    assert line.startswith("Warning: ")
    assert "4 whole frames" in line


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("a.tif -o t.xlsx", "end it in .csv"),
        ("a.tif -o missing/t.csv", "no folder"),
        ("a.tif b.tif -o t.csv", "give -o a folder"),
        ("a.tif b.tif -o a.tif/out", "Cannot make the folder"),
        ("a.tif -o t.csv --format hdf5", "does not suit"),
        ("gone.tif -o t.csv", "no movie"),
        ("a.tif b.tif -o out --box 8", "box must be an odd number"),
        ("a.tif b.tif -o out --offset 1oo", "no file '1oo'"),
        ("a.tif b.tif -o out --offset nan", "finite number"),
        ("a.tif b.tif -o out --variance 4", "only one of them"),
        ("a.tif b.tif -o out --particles 64", "add --method classic"),
        ("a.tif b.tif -o out --device gpu7", "device"),
        ("a.tif b.tif -o out --device cuda:99", "NVIDIA|CuPy|cuda"),
        ("a.tif b.tif -o out --settings gone.yaml", "gone.yaml"),
        ("a.tif b.tif -o out --z-calibration gone.yaml", "gone.yaml"),
        ("a.tif b.tif -o out --frames 5:2", "stop of frames"),
    ],
)
def test_refused_in_a_sentence_before_any_work(folder, monkeypatch, line, message):
    monkeypatch.setattr(Job, "__init__", lambda *_: pytest.fail("the work began"))
    (sentence,) = run(line, 1).stderr.splitlines()
    assert sentence.startswith("Error: ")
    assert re.search(message, sentence)
    assert sorted(item.name for item in folder.iterdir()) == ["a.tif", "b.tif"]


@pytest.mark.parametrize("flag", ["--frames 5", "--index 1", "--index c=1,c=0"])
def test_misspelt_flag(flag):
    assert "as in" in run(f"a.tif -o t.csv {flag}", 2).stderr


def test_scheduler_that_does_not_answer():
    dask = pytest.importorskip("dask")
    pytest.importorskip("distributed")
    with socket.socket() as ours, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        ours.bind(("127.0.0.1", 0))  # held, but not listening
        result = run(f"a.tif -o t.csv --scheduler tcp://127.0.0.1:{ours.getsockname()[1]}", 1)
    assert "No Dask scheduler answers" in result.stderr


@pytest.mark.skipif(os.name == "nt", reason="Windows sends Ctrl-C only to a whole console")
def test_ctrl_c_keeps_finished_tables_and_unfinished_rows(folder):
    np.save("long.npy", np.tile(MOVIE, (1500, 1, 1)))
    line = f"-m napari_psfit localize a.tif long.npy -o out {KNOWN} --method classic"
    with subprocess.Popen(
        [sys.executable, *line.split()],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        seen = ""
        while "long.npy:   0%" not in seen and process.poll() is None:
            seen += process.stdout.read(1)
        while not Path("out/long_locs.csv.unfinished").stat().st_size:
            time.sleep(0.05)
        time.sleep(0.3)  # into the fitting
        process.send_signal(signal.SIGINT)
        rest = process.stdout.read()
    assert process.returncode == 130
    assert "1 localized, 0 skipped, 0 failed, 1 left" in rest
    assert "Traceback" not in rest
    kept = ["a_locs.csv", "a_locs.csv.json", "long_locs.csv.unfinished"]
    assert sorted(os.listdir("out")) == kept  # noqa: PTH208


def test_a_run_with_files_is_repeated_from_a_table_in_another_folder():
    np.save("dark.npy", np.full(SHAPE[1:], 100.0))
    shutil.copy(Path(__file__).parents[1] / "calibration/data/astigmatism-1.yaml", "z.yaml")
    run("a.tif -o out --offset dark.npy --z-calibration z.yaml")
    run("a.tif -o again.csv --settings out/a_locs.csv.json", known="")
    assert Path("again.csv").read_text() == Path("out/a_locs.csv").read_text()


def test_messages_name_flags():
    assert "--photons-per-adu" in run("a.tif -o t.csv --gain 2", 2).stderr
    refusal = run("a.tif -o t.csv --method classic --model round", 1).stderr
    assert "use --model elliptical or --method hybrid." in refusal
    assert "(--emccd)" in run("a.tif -o t.csv", known="--max-emitters 1").stderr
