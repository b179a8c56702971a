"""Which devices fit, and how a batch is shared out among them."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_psfit.base.errors import DeviceError, Keyword, PsfitError, check_integer, warn, worded
from napari_psfit.compute.batch import Batch
from napari_psfit.compute.cuda.gpu import RESTART, Check, Gpu, find_gpus
from napari_psfit.compute.dispatch import Dispatcher, Worker

# A CPU thread's piece takes long enough to hide the hand-over, and not so long as to delay Ctrl-C.
_LEAST_OPERATIONS = 10**7
_MOST_OPERATIONS = 2 * 10**9
_BLOCK = 64  # the CPU kernels fit this many at once, or a divisor of it

_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class Devices:
    """The cards and CPU threads of one run. Made by `open_devices`, and safe to share.

    Attributes
    ----------
    threads
        How many CPU threads the run may keep busy.
    """

    def __init__(self, gpus: Sequence[Gpu], wanted: tuple[str, ...], threads: int) -> None:
        self.threads = threads
        self._cpu = _Cpu(threads)
        self._pool = ThreadPoolExecutor(threads, "psfit-cpu")
        self._cpu_allowed = "auto" in wanted or "cpu" in wanted
        workers: list[Worker] = [*gpus, self._cpu] if gpus and "cpu" in wanted else [*gpus]
        self._dispatcher = Dispatcher(workers)
        self._passed: set[Check] = set()

    @property
    def has_gpu(self) -> bool:
        """Whether a card is at work."""
        return any(worker is not self._cpu for worker in self._dispatcher.workers)

    @property
    def streams(self) -> int:
        """How many pieces the cards work on at once."""
        return sum(each.lanes for each in self._dispatcher.workers if each is not self._cpu)

    @property
    def names(self) -> list[str]:
        """The devices at work, such as ``["cuda:0 (NVIDIA L4)"]`` or ``["cpu"]``."""
        return [worker.name for worker in self._dispatcher.workers] or [self._cpu.name]

    def run(self, batch: Batch, *, inline: bool = False) -> NDArray[Any]:
        """One row for each fit of `batch`, in order.

        With `inline`, work for the CPU stays on the calling thread.
        """
        if not len(batch):
            return batch.on_cpu()
        rows, left = self._dispatcher.run(batch)
        if left and not self._cpu_allowed:
            faults = "; ".join(self._dispatcher.faults)
            words = "{}, and no other card is left: use {} to let the CPU take over.{}"
            raise DeviceError(worded(words, faults, Keyword("device", "auto"), _advice(faults)))
        for fault in self._dispatcher.new_faults():
            _warn(f"{fault}, so the work goes on with {', '.join(self.names)}.{_advice(fault)}")
        if inline:
            pieces = left
        else:
            size = self._cpu.piece_size(batch, self.threads)
            pieces = [span[i : i + size] for span in left for i in range(0, len(span), size)]
        parts = (batch.part(piece.start, piece.stop) for piece in pieces)
        alone = inline or self.threads == 1 or len(pieces) == 1
        fitted = map(self._cpu.fit, parts) if alone else self._pool.map(self._cpu.fit, parts)
        rows.update(zip((piece.start for piece in pieces), fitted, strict=True))
        return rows[0] if len(rows) == 1 else np.concatenate([rows[key] for key in sorted(rows)])

    def require(self, check: Check) -> None:
        """Go on without the cards that fail this further `check`, as if they had broken down."""
        for worker in self._dispatcher.workers if check not in self._passed else ():
            if isinstance(worker, Gpu) and (fault := worker.check(check)):
                self._dispatcher.drop(worker, fault)
        self._passed.add(check)

    def close(self) -> None:
        """Let the pieces in hand finish, and end the threads."""
        self._dispatcher.close()
        self._pool.shutdown(cancel_futures=True)


@contextmanager
def open_devices(
    device: str | Sequence[str] = "auto",
    threads: int | None = None,
    *,
    check: Check,
    home: int | None = None,
) -> Iterator[Devices]:
    """The devices that `device` names. Each card is checked once in a process.

    Parameters
    ----------
    device
        "auto" (every working card, else the CPU), "cpu", "cuda" (every working card),
        "cuda:1", or a list of these.
    threads
        CPU threads; by default one for each core that this process may use.
    check
        What a card must pass: known answers of the kernels that the caller will run.
    home
        The card that holds the data, which is then the only one that "auto" takes.

    Raises
    ------
    DeviceError
        If a card that was asked for cannot be used.
    """
    wanted = check_device(device)
    threads = usable_cores() if threads is None else check_integer("threads", threads, 1)
    devices = Devices(_working_gpus(wanted, check, home), wanted, threads)
    try:
        yield devices
    finally:
        devices.close()


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Keep this thread's warnings about devices in a list, for a user who sits elsewhere."""
    collected: list[str] = []
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)


def check_device(device: object) -> tuple[str, ...]:
    """The names in `device`. Only their spelling is checked, not that this machine has them."""
    names = tuple(device) if isinstance(device, list | tuple) else (device,)
    if not names or not all(
        isinstance(name, str) and re.fullmatch(r"auto|cpu|cuda(:[0-9]+)?", name) for name in names
    ):
        raise PsfitError(
            "device must be 'auto', 'cpu', 'cuda', a card such as 'cuda:1', or a list of these, "
            f"not {device!r}."
        )
    return names


def suited(device: object, *, is_small: bool) -> tuple[str, ...]:
    """`check_device`, but "auto" is the CPU for work that `is_small`: likely faster there.

    That must follow from the work alone, so that a result does not depend on the threads, or on
    whether a card was in use before.
    """
    wanted = check_device(device)
    return ("cpu",) if is_small and set(wanted) == {"auto"} else wanted


def usable_cores() -> int:
    """The cores that this process may run on, which a batch system may have limited."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class _Cpu:
    """The CPU as a worker."""

    name = "cpu"

    def __init__(self, threads: int) -> None:
        self.lanes = threads

    def piece_size(self, batch: Batch, sharers: int) -> int:
        operations = max(1, batch.operations_each)
        share = -(-len(batch) // (4 * sharers))  # several each, so that all end together
        size = max(
            1, min(max(share, _LEAST_OPERATIONS // operations), _MOST_OPERATIONS // operations)
        )
        return size if size < _BLOCK else -(-size // _BLOCK) * _BLOCK

    def fit(self, batch: Batch) -> NDArray[Any]:
        return batch.on_cpu()


def _working_gpus(wanted: tuple[str, ...], check: Check, home: int | None) -> list[Gpu]:
    if set(wanted) == {"cpu"}:
        return []
    insists = any(name.startswith("cuda") for name in wanted)
    try:
        gpus = find_gpus(required=insists)
    except DeviceError as error:
        if insists:
            raise
        _warn(f"The fits run on the CPU. {error}")
        return []
    named = {int(name.removeprefix("cuda:")) for name in wanted if ":" in name}
    if named and max(named) >= len(gpus):
        names = ", ".join(gpu.name for gpu in gpus)
        raise DeviceError(f"There is no device cuda:{max(named)}: choose from {names}.")
    if "auto" not in wanted and "cuda" not in wanted:
        gpus = [gpus[index] for index in sorted(named)]
    elif home is not None and not insists:
        gpus = gpus[home : home + 1]
    faults = {gpu: fault for gpu in gpus if (fault := gpu.check(check))}
    working = [gpu for gpu in gpus if gpu not in faults]
    if any(gpu.index in named for gpu in faults) or (insists and not working):
        fault = "; ".join(faults.values())
        raise DeviceError(f"{fault}, so choose another device for now.{_advice(fault)}")
    for fault in faults.values():
        others = ", ".join(gpu.name for gpu in working) or "the CPU"
        _warn(f"{fault}, so the fits run on {others}.{_advice(fault)}")
    return working


def _advice(fault: str) -> str:
    """The doctor is a new process, and so finds nothing of what a restart cures."""
    return "" if RESTART in fault else " `psfit doctor` tells more."


def _warn(news: str) -> None:
    if (collected := _collected.get()) is None:
        warn(news)
    else:
        collected.append(news)
