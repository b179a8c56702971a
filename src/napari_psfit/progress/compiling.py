"""Whether Numba is compiling the package's kernels, and how far it has come.

Numba compiles under one lock, on whichever thread first needs a kernel. So there is one tally for
the process, which any thread may read with `status`.
"""

from __future__ import annotations

import gc
import time
from collections.abc import Callable
from functools import cache
from typing import Any

FIRST_RUN_FUNCTIONS = 230  # as `scripts/benchmark speed --parts start` counts them
_PAUSE_SECONDS = 1.0  # between two kernels, which should not make the words flicker


class _Tally:
    def __init__(self) -> None:
        self.functions = 0
        self.depth = 0  # a kernel's steps are compiled within its own compilation
        self.last_end = -float("inf")
        self.is_waiting = False  # for another process that compiles
        self.before_next: Callable[[], None] | None = None  # is called once, if a kernel is missing
        self._was_collecting = False

    def start(self, function: Any) -> None:
        if self.depth:
            self.depth += 1
        elif _is_kernel(function):
            self.depth, self._was_collecting = 1, gc.isenabled()
            gc.disable()  # which would search Numba's growing trees again and again
            action, self.before_next = self.before_next, None
            if action:
                action()

    def end(self, function: Any) -> None:
        if self.depth:
            self.functions += _is_ours(function)
            self.last_end = time.monotonic()
            self.depth -= 1
            if not self.depth and self._was_collecting:
                gc.enable()


tally = _Tally()


def status() -> str:
    """A line for the user who waits, or "" if nothing is being compiled."""
    if not (tally.depth or tally.is_waiting) and time.monotonic() - tally.last_end > _PAUSE_SECONDS:
        return ""
    return (
        f"Compiling, needed only once: {tally.functions} functions done "
        f"(a first run has about {FIRST_RUN_FUNCTIONS})"
    )


@cache
def listen() -> None:
    """Have Numba report to the tally. Code that it loads from its cache is not reported."""
    from numba.core import event

    class Listener(event.Listener):  # type: ignore[misc]
        def on_start(self, news: Any) -> None:
            tally.start(news.data["dispatcher"])

        def on_end(self, news: Any) -> None:
            tally.end(news.data["dispatcher"])

    event.register("numba:compile", Listener())


def _is_ours(function: Any) -> bool:
    return str(function.py_func.__module__).partition(".")[0] == __name__.partition(".")[0]


def _is_kernel(function: Any) -> bool:
    """Only what is kept on disk is compiled once: a user's expression is not."""
    return _is_ours(function) and function.stats.cache_path is not None
