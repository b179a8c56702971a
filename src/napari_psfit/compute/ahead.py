"""Compiling a large kernel in a second process, while this one compiles the others.

Numba compiles on one core. The other process leaves the kernel in the cache on disk, and if it
fails in any way, this one finds nothing there and compiles the kernel as usual.
"""

from __future__ import annotations

import atexit
import os
import pickle
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from napari_psfit.compute.devices import usable_cores
from napari_psfit.progress import compiling

_PATIENCE_SECONDS = 300  # after this process has done its own part

_helpers: list[subprocess.Popen[bytes]] = []
_waiting = threading.Lock()


def expect(rehearsal: Callable[[], Any]) -> None:
    """Should any kernel have to be compiled before `catch_up`, have `rehearsal` called elsewhere.

    It can be pickled, and calls the large kernel with arguments of the types that it will get.
    """
    is_python = Path(sys.executable or "").name.lower().startswith("python")  # not its host
    if is_python and usable_cores() > 1:
        compiling.tally.before_next = partial(_start, rehearsal)


def catch_up() -> None:
    """Call this before the large kernel. It waits for the other process, if there is one."""
    compiling.tally.before_next = None
    with _waiting:
        while _helpers:
            helper, compiling.tally.is_waiting = _helpers.pop(), True
            try:
                with suppress(subprocess.TimeoutExpired, ValueError):
                    done = int(helper.communicate(timeout=_PATIENCE_SECONDS)[0])
                    compiling.tally.functions += done
            finally:
                compiling.tally.is_waiting = False
                _end(helper)


def _start(rehearsal: Callable[[], Any]) -> None:
    if _helpers:
        return
    with suppress(OSError), tempfile.TemporaryFile() as request:
        pickle.dump(rehearsal, request)
        request.seek(0)
        helper = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=request,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )
        _helpers.append(helper)
        atexit.register(_end, helper)


def _end(helper: subprocess.Popen[bytes]) -> None:
    with helper:
        helper.kill()


if __name__ == "__main__":
    pickle.load(sys.stdin.buffer)()
    print(compiling.tally.functions, flush=True)
    os._exit(0)  # at once: freeing all that Numba has built takes seconds
