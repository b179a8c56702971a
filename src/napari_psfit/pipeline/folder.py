"""Following a folder: each movie that is in it or appears there, as it is being recorded."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path

from napari_psfit.base.errors import PsfitError
from napari_psfit.io.formats import MOVIE_READERS, TIFF, ZARR, by_suffix
from napari_psfit.io.movies import first_file, is_movie, open_stack
from napari_psfit.io.movies.growing import DEFAULT_WAIT_S, FollowedFile
from napari_psfit.io.tables import is_table
from napari_psfit.pipeline.batch import MovieBatch
from napari_psfit.pipeline.outputs import in_folder, table_ending
from napari_psfit.progress import checkpoint, taking_notes

_LOOK_S = 0.5
_MOST_SNAPSHOTS = 16


def follow_folder(
    batch: MovieBatch, folder: Path, out: str, extension: str | None, wait_s: float
) -> None:
    """Localize them from the oldest on, until nothing new has come for `wait_s`."""
    in_folder([], out, [])
    taken, still_since = set[Path](), time.monotonic()

    def new(*, is_last_look: bool = False) -> list[Path]:
        return sorted(set(_movies_in(folder, taken, is_last_look)) - taken, key=_date)

    def hurry() -> float | None:
        """A long wait is for the next movie, and should not hold that up."""
        return DEFAULT_WAIT_S if wait_s > DEFAULT_WAIT_S and new() else None

    while True:
        checkpoint()
        is_over = time.monotonic() - still_since >= wait_s
        for path in (found := new(is_last_look=is_over))[:1]:
            taken.add(path)
            recording = FollowedFile(path, batch.index, wait_s)
            recording.hurry, batch.total = hurry, batch.total + 1
            (output,) = in_folder([path], out, [table_ending(extension, batch.index)])
            within = path.parent.relative_to(folder).parts if path != folder else ()
            output = output.with_name("_".join([*within, output.name]))
            batch.one(partial(batch.localize, recording), path, output)
            taken.update(recording.files)
            still_since = max(still_since, recording.still_since)
        if is_over and not found:
            break
        time.sleep(0 if found else _LOOK_S)
    if not taken:
        raise PsfitError(f"No movie has come to {str(folder)!r} in {wait_s:g} s: wait for longer.")


def _movies_in(folder: Path, taken: set[Path], is_last_look: bool) -> Iterator[Path]:
    """A folder of single frames is one. So is any other file, once it can be told from a frame."""
    if folder in taken:
        return
    try:
        entries = sorted(one for one in folder.iterdir() if not one.name.startswith("."))
    except OSError:  # it has gone, or is not ours to read
        return
    tiffs = [one for one in entries if one.suffix.lower() in TIFF.suffixes and one not in taken]
    # A few single images are snapshots, which may lie beside movies.
    are_frames = len(tiffs) > _MOST_SNAPSHOTS or (is_last_look and len(tiffs) == len(entries) > 1)
    if folder.suffix in ZARR.suffixes or (are_frames and _are_frames(folder, tiffs)):
        yield folder
        return
    for path in entries:
        if path in taken:
            continue
        if path.is_dir():
            yield from () if path.is_symlink() else _movies_in(path, taken, is_last_look)
        elif path.suffix.lower() in TIFF.suffixes:
            if _planes(path) > 1 or (is_last_look and not is_movie(path)):  # which is then told
                yield first_file(path)
        elif by_suffix(MOVIE_READERS, path) and not _is_other_data(path, is_last_look):
            yield path


def _are_frames(folder: Path, tiffs: list[Path]) -> bool:
    with suppress(PsfitError), taking_notes():
        frames = set(open_stack(folder).files) if _planes(tiffs[0]) == 1 else set()
        others = [one for one in tiffs if one not in frames]
        return len(frames) > 1 and all(_planes(one) <= 1 for one in others)
    return False


def _is_other_data(path: Path, is_last_look: bool) -> bool:
    """HDF5 may be a table or a calibration, and is not looked into while it may be open."""
    if path.suffix.lower() not in (".h5", ".hdf5", ".hdf"):
        return False
    return not is_last_look or is_table(path) or not is_movie(path)


def _planes(path: Path) -> int:
    with suppress(PsfitError), taking_notes():
        stack = open_stack(path, is_growing=True)
        return stack.size // (stack.shape[-2] * stack.shape[-1])
    return 0


def _date(path: Path) -> float:
    with suppress(OSError):
        return path.stat().st_mtime
    return 0
