"""A GPU as a worker: its check before first use, its piece size, and what its errors mean."""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from queue import SimpleQueue
from typing import Any, TypeAlias

from numpy.typing import NDArray

from napari_psfit.base.errors import DeviceError
from napari_psfit.compute.batch import Batch
from napari_psfit.compute.cuda import driver
from napari_psfit.compute.cuda.card import MOST_OPERATIONS, Card
from napari_psfit.compute.cuda.diagnose import (
    CACHE_ADVICE,
    diagnose,
    first_line,
    has_cupy,
    is_cache_error,
)
from napari_psfit.compute.dispatch import PieceTooLarge, WorkerFault

LEAST_OPERATIONS = 2 * 10**7  # for each multiprocessor; less would not fill the card
MOST_BYTES = 2**29  # of a piece, which is room for a block of frames

_OUT_OF_MEMORY = 2  # like those below, the same in CUDA's runtime, its driver and HIP
# After these, every CUDA call of the process fails: a memory fault that cannot be corrected, an
# illegal address, a watchdog's timeout, an assertion, and a kernel's other exceptions.
_STICKY = (214, 700, 702, 710, 714, 715, 716, 717, 718, 719)
RESTART = "restart napari or Python, since CUDA stays broken in this process and only in it"

Check: TypeAlias = Callable[[Callable[[Batch], NDArray[Any]]], str | None]
"""Runs known batches with the function given, and says how the rows are wrong, or None."""

_gpus: list[Gpu] = []
_finding = threading.Lock()


class Gpu:
    """One card, shared by all runs in the process."""

    lanes = 2  # one stream copies while the other fits

    def __init__(self, index: int, model: str) -> None:
        self.index = index
        self.name = f"cuda:{index} ({model})"
        self._cards: SimpleQueue[Card] | None = None
        self._multiprocessors = 1
        self._byte_limit = MOST_BYTES
        self._passed: set[Check] = set()
        self._wrong: str | None = None
        self._checking = threading.Lock()

    def check(self, check: Check) -> str | None:
        """Why this card cannot be used, or None.

        Each `check` compares the card with the CPU once, and again after a fault, which may
        have passed. Wrong numbers rule it out for good.
        """
        # On a thread of its own, to leave the caller's current device alone.
        with self._checking, ThreadPoolExecutor(1, "psfit-check") as thread:
            try:
                thread.submit(self._compare, check).result()
            except Exception as error:  # whatever breaks on known input is the card's or CuPy's
                return f"{self.name} failed its self-check ({_explained(error)})"
        return f"{self.name} failed its self-check ({self._wrong})" if self._wrong else None

    def piece_size(self, batch: Batch, sharers: int) -> int:
        """A share of `batch` that fits the memory and ends long before a watchdog's limit."""
        operations = max(1, batch.operations_each)
        least = LEAST_OPERATIONS * self._multiprocessors // operations
        most = MOST_OPERATIONS * self._multiprocessors // operations
        share = -(-len(batch) // (2 * sharers))  # several each, so that a fast card takes more
        return max(1, min(max(share, least), most, self._byte_limit // max(1, batch.bytes_each)))

    def fit(self, batch: Batch) -> NDArray[Any]:
        """The rows of `batch`, with CuPy's errors turned into the dispatcher's."""
        try:
            return self._fit_whole(batch)
        except _cuda_errors() as error:
            if isinstance(error, OSError) and not is_cache_error(error):
                raise  # of a movie's file
            full = isinstance(error, MemoryError) or getattr(error, "status", 0) == _OUT_OF_MEMORY
            reason = _explained(error)
        # Out here, the error's traceback no longer holds the piece's arrays on the card.
        if full and len(batch) > 1:
            self._byte_limit = min(self._byte_limit, len(batch) // 2 * batch.bytes_each)
            raise PieceTooLarge
        self._passed.clear()
        raise WorkerFault(f"{self.name} failed ({reason})")

    def _compare(self, check: Check) -> None:
        self._prepare()
        if check not in self._passed and self._wrong is None:
            self._wrong = check(self._fit_whole)
            if self._wrong is None:
                self._passed.add(check)

    def _prepare(self) -> None:
        """Make the streams, once, and see how much memory is free now."""
        import cupy

        if self._cards is None:
            cards: SimpleQueue[Card] = SimpleQueue()
            for _ in range(self.lanes):
                cards.put(card := Card(self.index))
            self._multiprocessors = card.multiprocessors
            self._cards = cards
        cupy.cuda.Device(self.index).use()
        free = cupy.cuda.runtime.memGetInfo()[0] + cupy.get_default_memory_pool().free_bytes()
        self._byte_limit = min(MOST_BYTES, free // (2 * self.lanes))

    def _fit_whole(self, batch: Batch) -> NDArray[Any]:
        assert self._cards is not None, "check() comes first"
        card = self._cards.get()
        try:
            with card.activate():
                return batch.on_gpu(card)
        finally:
            self._cards.put(card)


def find_gpus(*, required: bool) -> list[Gpu]:
    """Every visible card, unchecked. CuPy is imported only where the driver sees one.

    Raises
    ------
    DeviceError
        If GPU support is installed but broken, or is absent and `required`.
    """
    with _finding:
        if not _gpus and (required or has_cupy()):
            problem, found = diagnose(), driver.find_driver()
            if problem is None and found is not None:
                _gpus.extend(Gpu(index, model) for index, (model, _) in enumerate(found.cards))
            elif required or not (problem and problem.expected):
                raise DeviceError(str(problem))
        return list(_gpus)


def _explained(error: BaseException) -> str:
    """The gist of `error`, with its cure where `psfit doctor` would find nothing wrong."""
    if getattr(error, "status", 0) in _STICKY:
        return f"{first_line(error)}; {RESTART}"
    return f"{first_line(error)}; {CACHE_ADVICE}" if is_cache_error(error) else first_line(error)


def _cuda_errors() -> tuple[type[Exception], ...]:
    cuda = sys.modules["cupy"].cuda
    return (
        MemoryError,  # the base of CuPy's OutOfMemoryError
        OSError,  # from CuPy's cache of kernels
        cuda.runtime.CUDARuntimeError,
        cuda.driver.CUDADriverError,
        cuda.nvrtc.NVRTCError,
        cuda.compiler.CompileException,
    )
