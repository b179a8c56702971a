"""A long call from napari's console: the work goes to a thread, and the window stays alive."""

from __future__ import annotations

import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from typing import TypeVar

from qtpy.QtCore import QEventLoop, QTimer
from qtpy.QtWidgets import QApplication, QProgressDialog

from napari_psfit.plugin.background import courtesy
from napari_psfit.progress import Progress, compiling, watching

T = TypeVar("T")

_UNSEEN_SECONDS = 0.1  # a call that is shorter never enters the event loop
_TICK_MS = 50
_DIALOG_MS = 700


def wait_for(call: Callable[[], T], label: str) -> T:
    """What `call` returns or raises. The dialog's Cancel raises KeyboardInterrupt, as Ctrl-C."""
    progress, outcome = Progress(), Future[T]()

    def work() -> None:
        try:
            with courtesy, watching(progress):
                value = call()
            outcome.set_result(value)
        except BaseException as error:
            outcome.set_exception(error)

    thread = threading.Thread(target=work, name="psfit", daemon=True)
    try:
        thread.start()
        thread.join(_UNSEEN_SECONDS)
        if not outcome.done():
            _show_until(outcome.done, progress, label)
        if not outcome.done():
            raise KeyboardInterrupt
        return outcome.result()
    finally:
        progress.is_stopped = True


def _show_until(is_done: Callable[[], bool], progress: Progress, label: str) -> None:
    dialog = QProgressDialog(f"{label}…", "Cancel", 0, 0, QApplication.activeWindow())
    dialog.setWindowTitle("PSFIT")
    dialog.setAutoReset(False)
    dialog.reset()  # or it would show itself, by a timer of its own
    ticks, appear, cancelled = QTimer(), QTimer(), threading.Event()
    dialog.canceled.connect(cancelled.set)
    dialog.destroyed.connect(cancelled.set)  # with its window
    appear.setSingleShot(True)
    appear.timeout.connect(dialog.show)
    appear.start(_DIALOG_MS)
    ticks.start(_TICK_MS)  # which wakes the loop
    loop = QEventLoop()
    try:
        # Not `loop.exec()`: Ctrl-C would then be raised inside a slot, and end the process.
        while not is_done() and not cancelled.is_set():
            done, total = progress.done, progress.total
            if dialog.isVisible():
                dialog.setMaximum(total)
                dialog.setValue(min(done, total))
                counted = f": {done:,} of {total:,} {progress.unit}" if total else "…"
                dialog.setLabelText(compiling.status() or label + counted)
            loop.processEvents(QEventLoop.ProcessEventsFlag.WaitForMoreEvents)
    finally:
        appear.stop()
        ticks.stop()
        with suppress(RuntimeError):  # it has gone with its window
            dialog.hide()
            dialog.deleteLater()
