"""Movies that are still being recorded: files, layers and iterables of frames.

A file is followed by opening it again, only ever for reading. Its size says little, since
Micro-Manager makes a file at its full length and indexes a frame before it writes the pixels.
"""

from __future__ import annotations

import bisect
import copy
import math
import os
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_psfit.base.errors import PsfitError, check_number, warn
from napari_psfit.io.atomic import as_path
from napari_psfit.io.formats import MOVIE_READERS, TIFF, by_suffix
from napari_psfit.io.movies import Movie, Stack, as_movie, as_stack, is_layer, open_stack
from napari_psfit.io.movies.containers import holder
from napari_psfit.io.movies.stack import Indices
from napari_psfit.progress import checkpoint, taking_notes

DEFAULT_WAIT_S = 30.0
HELD_BACK = 16  # of the newest frames, any of which a writer's threads may still be busy with
_LOOK_S = 0.1  # between two looks at a movie, at least
_IDLE = (
    4  # times as long as a look takes, so that a movie of many frames is not opened all the time
)
_CONFIRM_S = 2.0  # for which even a file with an old date is watched, as clocks differ
_FOLLOWED = (*TIFF.suffixes, ".raw", ".dax")


class Recording:
    """A movie that has ended, and what those that have not have in common.

    Attributes
    ----------
    movie
        The frames that are surely whole. It is replaced as more come.
    first_kept
        The first frame that can still be read.
    failure
        What broke the recording off, to be raised once its frames have been used.
    """

    def __init__(self, movie: Movie | None = None) -> None:
        self.movie, self.has_ended = movie, movie is not None
        self.first_kept = 0
        self.failure: Exception | None = None

    def __len__(self) -> int:
        return 0 if self.movie is None else len(self.movie)

    def wait_for(self, frames: float) -> Movie:
        """The movie, once it has so many frames or has ended."""
        while len(self) < frames and not self.has_ended:
            checkpoint()
            self._advance(frames)
        assert self.movie is not None
        return self.movie

    def release(self, frame: int) -> None:
        """The frames before this one will not be read again."""

    def _advance(self, frames: float) -> None:
        raise NotImplementedError


def recording_of(source: Any, index: Mapping[str, int] | None, wait_s: float) -> Recording:
    """Whatever `as_movie` takes, or an iterable of frames. A file or a layer is followed."""
    wait_s = wait_s if wait_s == math.inf else check_number("wait_s", wait_s, 0)
    if is_layer(source) and wait_s:
        path = as_stack(source).path
        if path is None:
            return Followed(lambda: as_stack(source), index, wait_s)
        source = path
    if isinstance(source, str | os.PathLike):
        return FollowedFile(source, index, wait_s) if wait_s else Recording(as_movie(source, index))
    if isinstance(source, Iterable) and not hasattr(source, "shape"):
        return Arriving(iter(source), index)
    return Recording(as_movie(source, index))


class Followed(Recording):
    """What `look` gives, until that has had no new frame for `wait_s`.

    The wait is cut to what `hurry` gives, if that is set and gives a time.
    """

    hurry: Callable[[], float | None] | None = None

    def __init__(
        self, look: Callable[[], Stack], index: Mapping[str, int] | None, wait_s: float
    ) -> None:
        super().__init__()
        self._look, self._index, self._wait_s = look, index, wait_s
        self._state: Any = None
        self._seems_old = False  # then it is taken whole, as by `localize`, unless it does grow
        self.still_since = self._next_look = time.monotonic()
        self._newest = np.zeros(0)  # the last frame of `movie`, by which to know it again

    def _advance(self, frames: float) -> None:
        if (start := time.monotonic()) < self._next_look:
            time.sleep(min(self._next_look - start, _LOOK_S))
            return
        whole = self._whole()
        now, state = time.monotonic(), (whole and len(whole), self._activity())
        self._next_look = now + max(_LOOK_S, _IDLE * (now - start))
        if self._state is None:
            self.still_since = now - max(min(age := self._age_s(), self._wait_s - _CONFIRM_S), 0)
            self._seems_old = age >= self._wait_s
        elif state != self._state:
            self.still_since, self._seems_old = now, False
        elif start - self.still_since >= min(self._wait_s, self._hurried_s()):
            self._take(_without_torn_end(Movie(self._look(), self._index)))
            self.has_ended = True
            return
        self._state = state
        if whole is not None and len(whole) - HELD_BACK > len(self) and not self._seems_old:
            self._take(first_frames(whole, len(whole) - HELD_BACK))

    def _whole(self) -> Movie | None:
        """Up to the newest frame, or None if that cannot be told at this moment."""
        with taking_notes(), suppress(PsfitError):  # what is wrong at the end is told then
            movie = Movie(self._look(), self._index)
            return first_frames(movie, _written(movie, len(self)))
        return None

    def _take(self, movie: Movie) -> None:
        if (known := len(self)) and not np.array_equal(
            movie.read(known - 1, known), self._newest, equal_nan=True
        ):
            raise PsfitError(
                f"The first {known:,} frames of {movie.path or 'the layer'} are no longer those "
                "that were fitted: it was replaced or cut, so localize it again once it is whole."
            )
        self.movie, self._newest = movie, movie.read(len(movie) - 1, len(movie)).copy()

    def _hurried_s(self) -> float:
        return (self.hurry and self.hurry()) or self._wait_s

    def _activity(self) -> object:
        """Another sign of life than its frames."""
        return None

    def _age_s(self) -> float:
        """For how long it was still before it was first looked at."""
        return 0


class FollowedFile(Followed):
    """A file or a folder, which need not be there yet."""

    def __init__(
        self, path: str | os.PathLike[str], index: Mapping[str, int] | None, wait_s: float
    ) -> None:
        self._path, self.files = as_path(path).absolute(), list[Path]()
        if self._path.is_file() and by_suffix(MOVIE_READERS, self._path) is None:
            open_stack(self._path)  # which says at once that this will never be a movie
        super().__init__(self._open, index, wait_s)

    def _open(self) -> Stack:
        stack = open_stack(self._path, is_growing=True)
        self.files = [*stack.files]
        return stack

    def _whole(self) -> Movie | None:
        """Other formats are opened only at the end, as their libraries may lock a file."""
        with suppress(PsfitError, OSError):
            file = holder(self._path)
            return super()._whole() if file.is_dir() or file.suffix.lower() in _FOLLOWED else None
        return None

    def _activity(self) -> object:
        """Some files cannot be opened while they grow, as a .dax file that has no header yet."""
        with suppress(PsfitError, OSError):
            status = holder(self._path).stat()
            return status.st_size, status.st_mtime_ns
        return None

    def _age_s(self) -> float:
        with suppress(PsfitError, OSError):
            changed = max(file.stat().st_mtime for file in (holder(self._path), *self.files[-1:]))
            return time.time() - changed
        return 0


class Arriving(Recording):
    """The frames of an iterator, of which only those are kept that are still needed."""

    def __init__(self, frames: Iterator[Any], index: Mapping[str, int] | None) -> None:
        super().__init__()
        self._frames, self._index, self._count = frames, index, 0
        self._kept: dict[int, NDArray[Any]] = {}

    def release(self, frame: int) -> None:
        while self.first_kept < min(frame, self._count - 1):
            del self._kept[self.first_kept]
            self.first_kept += 1

    def _advance(self, frames: float) -> None:
        try:
            while self._count < frames:
                checkpoint()
                self._add(next(self._frames))
        except StopIteration:
            self.has_ended = True
        except Exception as error:
            self.has_ended, self.failure = True, error
        if not self._count:
            raise self.failure or PsfitError("The iterable gave no frame: start the camera first.")
        like, axes = self._kept[self._count - 1], ("time", "y", "x")
        shape = (self._count, *like.shape)
        stack = Stack(reader=self._read, shape=shape, dtype=like.dtype, axes=axes)
        self.movie = Movie(stack, self._index)

    def _add(self, item: Any) -> None:
        if len(getattr(item, "shape", ())) not in (2, 3):
            raise PsfitError(
                f"Frame {self._count:,} must be an array of (y, x), or several as (frames, y, x), "
                f"not {getattr(item, 'shape', type(item).__name__)}."
            )
        for frame in np.array(as_movie(item)):  # a copy, since cameras use their buffers again
            like = self._kept[self._count - 1] if self._count else frame
            if (frame.shape, frame.dtype) != (like.shape, like.dtype):
                raise PsfitError(
                    f"Frame {self._count:,} is {frame.dtype} of shape {frame.shape}, but those "
                    f"before are {like.dtype} of shape {like.shape}: begin a new run with it."
                )
            self._kept[self._count] = frame
            self._count += 1

    def _read(self, planes: Indices) -> NDArray[Any]:
        return np.stack([self._kept[plane] for plane in planes.tolist()])


def grown(stack: Stack) -> Stack:
    """With the frames that its file has got since it was opened."""
    with suppress(PsfitError), taking_notes():
        now = stack if stack.path is None else open_stack(stack.path, is_growing=True)
        is_alike = (now.axes, now.shape[-2:], now.dtype) == (
            stack.axes,
            stack.shape[-2:],
            stack.dtype,
        )
        return now if is_alike and now.size > stack.size else stack
    return stack


def first_frames(movie: Movie, count: int) -> Movie:
    """`movie` as it was when it had so many."""
    if count == len(movie):
        return movie
    shorter = copy.copy(movie)
    shorter.shape = (count, *movie.shape[1:])
    return shorter


def _written(movie: Movie, known: int) -> int:
    """How many frames come before the zeros that a writer has reserved, at least those `known`."""

    def is_blank(frame: int) -> bool:
        return not movie.read(frame, frame + 1).any()

    if not is_blank(len(movie) - 1):
        return len(movie)
    return bisect.bisect(range(len(movie)), False, min(known, len(movie)), key=is_blank)


def _without_torn_end(movie: Movie) -> Movie:
    """A writer that died within reserved room leaves a frame that ends in zeros."""
    count = _written(movie, 0)
    last = movie.read(max(count - 2, 0), count)
    if len(last) < 2 or not last[0].all() or last[1, -1, -1]:
        return movie
    warn(f"Frame {count - 1:,} of {movie.path or 'the layer'} is half written, and left out.")
    return first_frames(movie, count - 1)
