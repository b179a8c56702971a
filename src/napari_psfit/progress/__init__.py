"""How a long call says how far it is, and learns that it should stop.

The work only calls `tracked` and `checkpoint`, which do nothing unless someone is `watching`.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TypeVar

from napari_psfit.base.errors import collected

T = TypeVar("T")


class Stopped(BaseException):
    """The watcher has given up. Like Ctrl-C, it passes through handlers of errors."""


@dataclass
class Progress:
    """Written by the work, and read from any thread. `total` is 0 while it is not known."""

    done: int = 0
    total: int = 0
    unit: str = ""
    is_stopped: bool = False
    notes: list[str] | None = None  # a list here takes the analysis' warnings, in place of Python


_current: ContextVar[Progress | None] = ContextVar("progress", default=None)


def current() -> Progress | None:
    return _current.get()


@contextmanager
def watching(progress: Progress) -> Iterator[None]:
    """Have the work of this thread report to `progress`."""
    token = _current.set(progress)
    try:
        yield
    finally:
        _current.reset(token)


@contextmanager
def taking_notes() -> Iterator[list[str]]:
    """Have the list take the warnings of this thread's work, whoever else is watching it."""
    progress, notes = current() or Progress(), list[str]()
    before, progress.notes, token = progress.notes, notes, collected.set(notes)
    try:
        with watching(progress):
            yield notes
    finally:
        progress.notes = before
        collected.reset(token)


def checkpoint() -> None:
    """A place where the work may end."""
    if (progress := current()) is not None and progress.is_stopped:
        raise Stopped


def tracked(
    items: Iterable[T], total: int, unit: str, size: Callable[[T], int] = lambda _: 1
) -> Generator[T, None, None]:
    """`items`, counted towards `total` by their `size`, with a checkpoint after each."""
    progress = current() or Progress()
    progress.done, progress.total, progress.unit = 0, total, unit
    try:
        checkpoint()
        for item in items:
            yield item
            progress.done += size(item)
            checkpoint()
    finally:
        progress.total = 0
        if isinstance(items, Generator):
            items.close()  # which is how a job's chunks are cancelled
