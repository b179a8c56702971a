"""Whether something fits in memory, asked before any time is spent on it."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from napari_psfit.base.errors import PsfitError

IN_PARTS = (
    "close other programs, or take fewer rows. `psfit filter`, `drift`, `merge`, `render` and "
    "`convert` go through a file of ours in parts"
)
ALWAYS_FREE = 2**26  # bytes that are not worth asking the system about
_GROUPS = Path("/sys/fs/cgroup")


def check_memory(needed: float, purpose: str) -> None:
    """Refuse work that needs more bytes than are free; `purpose` starts the sentence."""
    if needed > ALWAYS_FREE and needed > (free := free_bytes()):
        raise PsfitError(
            f"{purpose} needs about {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB "
            f"are free: {IN_PARTS}."
        )


def free_bytes() -> int:
    """What this process can still get: of the machine's memory and swap, and under its limits."""
    import psutil

    used = psutil.Process().memory_info()
    memory = psutil.virtual_memory()
    # macOS makes swap as it is needed, so there only the machine's size says anything.
    free = [memory.total - used.rss if sys.platform == "darwin" else memory.available]
    with suppress(OSError, RuntimeError):  # Windows without its performance counters
        free[0] += psutil.swap_memory().free
    if sys.platform == "linux":
        free += [limit - used.rss for limit in _group_limits()]
        if (limit := psutil.Process().rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
            free.append(limit - used.vms)
    return max(int(min(free)), 0)


def _group_limits() -> Iterator[int]:
    """Those that a container or a cluster's scheduler sets, with version 2 of control groups."""
    with suppress(OSError):
        own = Path(Path("/proc/self/cgroup").read_text().rpartition("::/")[2].strip())
        for group in (own, *own.parents):
            with suppress(OSError, ValueError):  # "max" is no limit
                yield int((_GROUPS / group / "memory.max").read_text())
