"""Movies that are looked at while they are written. The clock is the test's own."""

import struct
from itertools import count

import numpy as np
import pytest
import tifffile
from movie_files import frames, write_dax, write_micromanager, write_picasso

import napari_psfit as psfit
from napari_psfit.io.movies import growing
from napari_psfit.io.movies.growing import recording_of

MOVIE = frames(60, 6, 8) | 1


class Clock:
    """Each pause of the follower is the writer's turn to take a step."""

    def __init__(self, monkeypatch, steps=()):
        self.now, self.steps, self.last_step = 0.0, iter(steps), 0.0
        monkeypatch.setattr(growing, "time", self)

    def monotonic(self):
        return self.now

    def time(self):
        return 0.0  # so every file is new

    def sleep(self, seconds):
        self.now += seconds + 1e-6
        if next(self.steps, "end") != "end":
            self.last_step = self.now


def trickled(path, content, *, start=0, reserved=False):
    """Write `content` in pieces that end anywhere, into a file that may have its full length."""
    with path.open("rb+" if start else "wb", buffering=0) as file:
        file.truncate(len(content) if reserved else start)
        for at in range(file.seek(start), len(content), 157):
            yield file.write(content[at : at + 157])


def micromanager(folder):
    """In two files of reserved length, whose index is ahead of the pixels."""
    for name, span in (
        ("run_MMStack.ome.tif", range(35)),
        ("run_MMStack_1.ome.tif", range(35, 60)),
    ):
        whole = folder.parent / "whole.tif"
        write_micromanager(whole, MOVIE[span], [(0, 0, t, 0) for t in span], {"Frames": 60})
        yield from trickled(folder / name, whole.read_bytes(), reserved=True)


def appended(folder):
    for frame in MOVIE:
        yield tifffile.imwrite(folder / "run.tif", frame, append=True)


def contiguous(folder):
    tifffile.imwrite(folder.parent / "whole.tif", MOVIE, imagej=True, metadata={"axes": "TYX"})
    yield from trickled(folder / "run.tif", (folder.parent / "whole.tif").read_bytes())


def single_frames(folder):
    for number, frame in enumerate(MOVIE):
        tifffile.imwrite(folder.parent / "whole.tif", frame)
        content = (folder.parent / "whole.tif").read_bytes()
        yield from trickled(folder / f"img_{number:03}.tif", content)


def dax(folder):
    """The header has no count until the end."""
    write_dax(folder / "run.dax", MOVIE[:0], count=0)
    yield from trickled(folder / "run.dax", MOVIE.tobytes())
    write_dax(folder / "run.dax", MOVIE)


def reserved_raw(folder):
    write_picasso(folder / "run.raw", 0 * MOVIE)
    yield from trickled(folder / "run.raw", MOVIE.tobytes(), reserved=True)


@pytest.mark.parametrize(
    ("writer", "name"),
    [
        (micromanager, "run_MMStack.ome.tif"),
        (micromanager, ""),
        (appended, "run.tif"),
        (contiguous, "run.tif"),
        (single_frames, ""),
        (dax, "run.dax"),
        (reserved_raw, "run.raw"),
    ],
)
def test_only_whole_frames_are_taken_and_all_in_the_end(tmp_path, monkeypatch, writer, name):
    (folder := tmp_path / "run").mkdir()
    clock, lengths = Clock(monkeypatch, writer(folder)), []
    recording = recording_of(folder / name, None, wait_s=10)
    while not recording.has_ended:
        movie = recording.wait_for(len(recording) + 1)
        np.testing.assert_array_equal(movie, MOVIE[: len(movie)])
        lengths.append(len(movie))
    assert lengths[0] < 5
    assert lengths[-1] == 60
    assert clock.now < clock.last_step + 10.5


def test_a_frame_that_a_crash_tore_is_left_out(tmp_path, monkeypatch):
    path = tmp_path / "run_MMStack.ome.tif"
    write_micromanager(path, MOVIE, [(0, 0, t, 0) for t in range(60)])
    content = path.read_bytes()
    torn = content.index(MOVIE[40].tobytes()) + 50
    (first,) = struct.unpack_from("<I", content, 4)
    index = content[: first - 20 * 19].ljust(first, b"\0")
    path.write_bytes((index + content[first:torn]).ljust(len(content), b"\0"))
    Clock(monkeypatch)
    with pytest.warns(psfit.PsfitWarning) as caught:
        movie = recording_of(path, None, wait_s=1).wait_for(np.inf)
    assert "Frame 40 of" in str(caught[-1].message)
    np.testing.assert_array_equal(movie, MOVIE[:40])


@pytest.mark.parametrize(
    ("mishap", "told"),
    [
        (lambda path: path.unlink(), "There is no movie"),
        (lambda path: tifffile.imwrite(path, MOVIE[::-1]), "was replaced or cut"),
        (lambda path: tifffile.imwrite(path, MOVIE[:9]), "was replaced or cut"),
    ],
)
def test_a_movie_that_goes_wrong_does_not_just_end(tmp_path, monkeypatch, mishap, told):
    tifffile.imwrite(path := tmp_path / "run.tif", MOVIE[:40])
    Clock(monkeypatch)
    recording = recording_of(path, None, wait_s=1)
    recording.wait_for(1)
    mishap(path)
    with pytest.raises(psfit.PsfitError, match=told):
        recording.wait_for(100)


def test_an_old_file_is_not_waited_for(tmp_path, monkeypatch):
    tifffile.imwrite(path := tmp_path / "run.tif", MOVIE)
    clock = Clock(monkeypatch)
    clock.time = lambda: path.stat().st_mtime + 3600
    assert len(recording_of(path, None, wait_s=600).wait_for(1)) == 60
    assert clock.now < 3


def test_frames_of_an_iterable_are_copied_and_let_go():
    def camera(buffer):
        for number in count():
            buffer[:] = number
            yield buffer if number < 50 else buffer[1:]

    recording = recording_of(camera(np.zeros((6, 8), "u2")), None, wait_s=1)
    assert recording.wait_for(30)[:, 0, 0].tolist() == list(range(30))
    recording.release(20)
    assert len(recording.wait_for(100)) == 50
    assert "Frame 50 is uint16 of shape (5, 8)" in str(recording.failure)
    with pytest.raises(KeyError):
        recording.movie[19]
