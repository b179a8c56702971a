import io
import linecache
import pickle
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pandas as pd
import pytest

import napari_psfit as psfit
from napari_psfit import simulate
from napari_psfit.cli import main
from napari_psfit.pipeline.batch import MovieBatch
from napari_psfit.pipeline.job import Job
from napari_psfit.progress import Progress, Stopped, compiling, current, waiting, watching

SHAPE = (6, 30, 40)


@pytest.fixture
def run(monkeypatch):
    """Localizes in chunks of two frames, and calls `between` before the last."""

    def run(between):
        def chunks(job, client):
            try:
                yield job.run(job.frames[:2])
                yield job.run(job.frames[2:4])
                between()
                yield job.run(job.frames[4:])
            finally:
                run.is_closed = True

        monkeypatch.setattr(Job, "chunks", chunks)
        movie = simulate.simulate_movie(simulate.random_spots(SHAPE, 2), SHAPE)
        return psfit.localize(movie, camera=simulate.SAMPLE_CAMERA)

    monkeypatch.setattr(waiting, "PATIENCE_SECONDS", 0)
    return run


def wait_for_words(words):
    for _ in range(3000):
        if words not in sys.stderr.getvalue():
            time.sleep(0.01)
    assert words in sys.stderr.getvalue()


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.mark.parametrize("screen", [Terminal, Notebook])
def test_a_long_call_counts_its_frames_on_the_screen(run, monkeypatch, screen):
    monkeypatch.setattr(sys, "stderr", screen())
    run(lambda: wait_for_words("4/6"))
    assert "localize:  67%" in sys.stderr.getvalue()


def test_a_log_gets_no_bar(run, capsys):
    run(lambda: time.sleep(0.3))
    assert capsys.readouterr().err == ""


def test_a_watcher_can_stop_it(run):
    with watching(Progress()), pytest.raises(Stopped):
        run(lambda: setattr(current(), "is_stopped", True))
    assert run.is_closed


def test_a_long_call_can_still_be_sent_to_another_process():
    assert pickle.loads(pickle.dumps(psfit.localize)) is psfit.localize


def test_compiling_is_counted_and_loading_from_the_cache_is_not(new_kernel, monkeypatch):
    monkeypatch.setattr(compiling, "_PAUSE_SECONDS", 1e6)
    assert compiling.status() == ""
    assert new_kernel()(2) == new_kernel()(2) == 4
    assert "2 functions done" in compiling.status()
    monkeypatch.setattr(compiling, "_PAUSE_SECONDS", -1)
    assert compiling.status() == ""


def test_another_programs_compiling_is_not_called_ours(new_kernel):
    new_kernel("theirs")(2)
    assert compiling.tally.functions == 0


def test_the_console_says_that_it_compiles(new_kernel, monkeypatch):
    monkeypatch.setattr(compiling, "_PAUSE_SECONDS", 1e6)
    monkeypatch.setattr(sys, "stderr", Terminal())
    work = new_kernel()
    waiting.with_progress(lambda: (work(2), wait_for_words("2 functions done")), "work")()


@pytest.mark.parametrize(
    ("screen", "flags", "is_said"),
    [(Terminal, [], True), (io.StringIO, [], True), (Terminal, ["--quiet"], False)],
)
def test_the_command_says_that_it_compiles(tmp_path, monkeypatch, screen, flags, is_said):
    def process(*_):
        monkeypatch.setattr(compiling, "status", lambda: "Compiling")
        wait_for_words("Compiling") if is_said else time.sleep(0.5)
        return True

    monkeypatch.setattr(sys, "stderr", screen())
    monkeypatch.setattr(compiling, "status", lambda: "")
    monkeypatch.setattr(MovieBatch, "process", process)
    main(["localize", "a.tif", "-o", str(tmp_path / "a.csv"), *flags], standalone_mode=False)
    assert ("Compiling" in sys.stderr.getvalue()) == is_said


@pytest.mark.parametrize("has_window", [False, True])
def test_a_warning_names_the_users_line(tmp_path, monkeypatch, has_window):
    def on_a_thread(call, label):
        with ThreadPoolExecutor() as pool:
            return pool.submit(call).result()

    window = SimpleNamespace(wait_for=on_a_thread)
    monkeypatch.setitem(sys.modules, "napari_psfit.plugin.waiting", window)
    monkeypatch.setattr(waiting, "_has_napari_window", lambda: has_window)
    locs = pd.DataFrame({"frame": [0], "y": [1.0], "x": [2.0]})
    with pytest.warns(psfit.PsfitWarning, match="no pixel size") as caught:
        psfit.write_localizations(locs, tmp_path / "run.csv")
    assert "write_localizations(locs" in linecache.getline(caught[0].filename, caught[0].lineno)
