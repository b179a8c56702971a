"""What the user of a long public function sees meanwhile: a bar, in napari or as text."""

from __future__ import annotations

import functools
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from napari_psfit.base.errors import caller, find_caller
from napari_psfit.progress import Progress, compiling, current, watching

PATIENCE_SECONDS = 1.0  # a call that is shorter shows nothing
_TICK_SECONDS = 0.2
_LOG_SECONDS = 10.0  # between two lines in a log, which keeps them all


def with_progress(function: Callable[..., Any], label: str) -> Callable[..., Any]:
    """`function`, which shows its progress when the main thread calls it and nobody else does."""

    @functools.wraps(function)
    def watched(*arguments: Any, **keywords: Any) -> Any:
        if current() is not None or threading.current_thread() is not threading.main_thread():
            return function(*arguments, **keywords)
        if _has_napari_window():
            from napari_psfit.plugin.waiting import wait_for

            place = find_caller()

            def elsewhere() -> Any:
                caller.set(place)  # of the work's own thread, which ends with it
                return function(*arguments, **keywords)

            return wait_for(elsewhere, label)
        progress = Progress()
        paint = functools.partial(_paint, progress, label)
        with _meanwhile(paint) if _is_someone_looking() else nullcontext(), watching(progress):
            return function(*arguments, **keywords)

    watched.__module__ = __name__.partition(".")[0]  # where pickle will look for it
    return watched


def _has_napari_window() -> bool:
    viewers = sys.modules.get("napari.viewer")
    return viewers is not None and viewers.current_viewer() is not None


def _is_someone_looking() -> bool:
    """A terminal or a notebook, and not a log."""
    return "ipykernel" in type(sys.stderr).__module__ or bool(sys.stderr and sys.stderr.isatty())


def showing_compilation(is_wanted: Callable[[bool], bool]) -> AbstractContextManager[None]:
    """For a command: a line while kernels compile, if `is_wanted(is_someone_looking)` then."""
    return _meanwhile(functools.partial(_paint_compilation, is_wanted))


@contextmanager
def _meanwhile(paint: Callable[[threading.Event], None]) -> Iterator[None]:
    """Paint on another thread, since the caller's own stands still while a kernel compiles."""
    is_over = threading.Event()
    painter = threading.Thread(target=paint, args=(is_over,), daemon=True)
    painter.start()
    try:
        yield
    finally:
        is_over.set()
        painter.join()


def _paint(progress: Progress, label: str, is_over: threading.Event) -> None:
    from tqdm import tqdm

    def counted() -> int:
        return 0 if compiling.status() else progress.total

    start = time.monotonic()
    if is_over.wait(PATIENCE_SECONDS):
        return
    while not is_over.is_set():
        total = counted()
        look: dict[str, Any] = {"initial": progress.done, "unit": f" {progress.unit}"}
        if not total:
            look = {"bar_format": "{desc}"}
        with tqdm(desc=label, total=total or None, leave=False, **look) as bar:
            while counted() == total and not is_over.wait(_TICK_SECONDS):
                if total:
                    bar.update(progress.done - bar.n)
                else:
                    clock = f"{label}: {time.monotonic() - start:.0f} s"
                    bar.set_description_str(compiling.status() or clock)


def _paint_compilation(is_wanted: Callable[[bool], bool], is_over: threading.Event) -> None:
    is_looking = _is_someone_looking()
    while not is_over.wait(_TICK_SECONDS):
        if not (words := compiling.status()) or not is_wanted(is_looking):
            continue
        from tqdm import tqdm

        if is_looking:
            with tqdm(desc=words, bar_format="{desc}", leave=False) as line:
                while not is_over.wait(_TICK_SECONDS) and (words := compiling.status()):
                    line.set_description_str(words)
        else:
            tqdm.write(words, file=sys.stderr)
            is_over.wait(_LOG_SECONDS)
