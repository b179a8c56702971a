"""A queue of fits from which unequal workers take pieces, each at its own pace."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from numpy.typing import NDArray

from napari_psfit.compute.batch import Batch


class WorkerFault(Exception):
    """The worker cannot go on. The message names it and says why."""


class PieceTooLarge(Exception):
    """The worker could not hold the piece, and will ask for a smaller one."""


class Worker(Protocol):
    """A device that takes pieces from the queue."""

    name: str
    lanes: int  # how many pieces it works on at once

    def piece_size(self, batch: Batch, sharers: int) -> int:
        """How many fits of `batch` to take at a time, where `sharers` lanes share it."""

    def fit(self, batch: Batch) -> NDArray[Any]:
        """The rows of `batch`. May raise `WorkerFault` or `PieceTooLarge`."""


@dataclass(eq=False)
class _Order:
    """A batch on its way. Each of its fits is waiting, in a worker's hands, or in `rows`."""

    batch: Batch
    waiting: deque[range]
    in_hand: int = 0
    rows: dict[int, NDArray[Any]] = field(default_factory=dict)
    error: BaseException | None = None


class Dispatcher:
    """Feeds `workers` from one queue, and hands the piece of a failed worker to the others.

    Attributes
    ----------
    workers
        Those that have not failed.
    faults
        Why each of the others was dropped.
    """

    def __init__(self, workers: Sequence[Worker]) -> None:
        self.workers = tuple(workers)
        self.faults: list[str] = []
        self._reported = 0
        self._orders: list[_Order] = []
        self._closed = False
        self._changed = threading.Condition()
        self._threads = [
            threading.Thread(target=self._serve, args=(worker,), name="psfit-device", daemon=True)
            for worker in workers
            for _ in range(worker.lanes)
        ]
        for thread in self._threads:
            thread.start()

    def run(self, batch: Batch) -> tuple[dict[int, NDArray[Any]], list[range]]:
        """The rows of each piece by its first fit, and the fits that no worker was left to do."""
        order = _Order(batch, deque([range(len(batch))]))
        with self._changed:
            self._orders.append(order)
            self._changed.notify_all()
            try:
                while not self._is_settled(order):
                    self._changed.wait(0.2)  # Windows notices Ctrl-C only between waits
            finally:
                self._orders.remove(order)
            if order.error is not None:
                raise order.error
            if self._closed and order.waiting:
                raise ValueError("The devices were closed before the batch was done.")
        return order.rows, list(order.waiting)

    def drop(self, worker: Worker, fault: str) -> None:
        """Give it no more work, for this reason."""
        with self._changed:
            if worker in self.workers:
                self.workers = tuple(other for other in self.workers if other is not worker)
                self.faults.append(fault)
            self._changed.notify_all()

    def new_faults(self) -> list[str]:
        """The faults that no earlier call has returned."""
        with self._changed:
            start, self._reported = self._reported, len(self.faults)
            return self.faults[start:]

    def close(self) -> None:
        """End the workers' threads, once the pieces in hand are done."""
        with self._changed:
            self._closed = True
            self._changed.notify_all()
        for thread in self._threads:
            thread.join()

    def _is_settled(self, order: _Order) -> bool:
        stuck = self._closed or not self.workers
        return order.error is not None or (not order.in_hand and (stuck or not order.waiting))

    def _serve(self, worker: Worker) -> None:
        while True:
            with self._changed:
                order = self._next_order(worker)
                if order is None:
                    return
                piece = self._cut(order, worker)
            self._work(worker, order, piece)
            del order  # or its arrays would live until the next batch comes

    def _next_order(self, worker: Worker) -> _Order | None:
        while not self._closed and worker in self.workers:
            for order in self._orders:
                if order.waiting and order.error is None:
                    return order
            self._changed.wait()
        return None

    def _cut(self, order: _Order, worker: Worker) -> range:
        size = worker.piece_size(order.batch, sum(other.lanes for other in self.workers))
        span = order.waiting.popleft()
        if len(span) > size:
            order.waiting.appendleft(span[size:])
        order.in_hand += 1
        return span[:size]

    def _work(self, worker: Worker, order: _Order, piece: range) -> None:
        outcome: NDArray[Any] | BaseException
        try:
            outcome = worker.fit(order.batch.part(piece.start, piece.stop))
        except BaseException as error:  # the caller waits for an answer, whatever it is
            outcome = error
        with self._changed:
            order.in_hand -= 1
            if isinstance(outcome, WorkerFault | PieceTooLarge):
                order.waiting.appendleft(piece)
                if isinstance(outcome, WorkerFault):
                    self.drop(worker, str(outcome))
            elif isinstance(outcome, BaseException):
                order.error = outcome
            else:
                order.rows[piece.start] = outcome
            self._changed.notify_all()
