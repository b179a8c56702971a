"""Runs a job's chunks on a dask.distributed cluster."""

from __future__ import annotations

import io
import pickle
import socket
import uuid
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import nullcontext
from functools import cached_property
from typing import Any, Protocol, TypeVar

from napari_psfit._version import __version__
from napari_psfit.base.errors import PsfitError, warn
from napari_psfit.compute.devices import collect_warnings

Chunk = TypeVar("Chunk", covariant=True)

# Tasks on their way for each of the cluster's threads: enough to keep all busy behind a slow
# chunk, while finished tables cannot pile up.
_AHEAD = 4


class Job(Protocol[Chunk]):
    """Work that can be pickled, and done for any frames."""

    def run(self, frames: range) -> Chunk: ...


def remote_chunks(
    job: Job[Chunk], tasks_for: Callable[[int], list[list[range]]], client: Any
) -> Iterator[Chunk]:
    """The chunk of each span, in order. Closing the iterator cancels the rest.

    `tasks_for` a number of threads gives the spans, in the groups that one worker takes.
    Each worker reads its own frames and opens its own devices. Dask does again whatever a lost
    worker held, which gives the same rows, as a chunk depends on the job and its frames alone.
    """
    if not all(hasattr(client, name) for name in ("submit", "map", "nthreads")):
        raise PsfitError(f"client must be a dask.distributed Client, not {client!r}.")
    tasks = tasks_for(max(1, sum(client.nthreads().values())))
    token = uuid.uuid4().hex
    # A task and not `client.scatter`, whose data would die with the worker that holds it.
    shared = client.submit(_Parcel, _pack(job), key=f"psfit-job-{token}")
    futures: deque[Any] = deque()
    told: set[str] = set()
    try:
        for done, spans in enumerate(tasks):
            threads = max(1, sum(client.nthreads().values()))  # workers come and go
            new = tasks[done + len(futures) : done + _AHEAD * threads]
            if new:
                keys = [(f"psfit-chunk-{token}", own[0].start) for own in new]
                options = {"key": keys, "priority": -done, "parcel": shared, "version": __version__}
                futures.extend(client.map(_run_chunk, new, **options))
            chunks, news = _result(futures[0], range(spans[0].start, spans[-1].stop))
            futures.popleft()
            for line in sorted(set(news) - told):
                warn(line)
            told.update(news)
            yield from chunks
    finally:
        if client.status == "running":
            client.cancel([*futures, shared])


class _Parcel:
    """A job on its way. Only a chunk's task unpacks it, so that its errors reach the user."""

    def __init__(self, packed: bytes) -> None:
        self._packed = packed

    def __getstate__(self) -> dict[str, bytes]:
        return {"_packed": self._packed}

    @cached_property
    def _contents(self) -> tuple[Job[Any], bool]:
        """The job, and whether it holds a Dask array, however that is wrapped."""
        packages = set()

        class Unpickler(pickle.Unpickler):
            def find_class(self, module: str, name: str) -> Any:
                packages.add(module.partition(".")[0])
                return super().find_class(module, name)

        return Unpickler(io.BytesIO(self._packed)).load(), "dask" in packages

    def run(self, spans: list[range]) -> list[Any]:
        """Reading a Dask array makes tasks, so such a chunk gives up its place on the worker.

        Else one that waits for another's background would hold the place that the other needs.
        """
        from distributed import worker_client

        job, makes_tasks = self._contents
        with worker_client() if makes_tasks else nullcontext():
            return [job.run(span) for span in spans]


def _pack(job: Job[Any]) -> bytes:
    from distributed.protocol.pickle import dumps  # also takes a Dask array's local functions

    try:
        return bytes(dumps(job))
    except (pickle.PicklingError, TypeError) as error:
        raise PsfitError(
            f"This movie cannot be sent to a cluster ({error}): give the path of its file."
        ) from error


def _run_chunk(spans: list[range], *, parcel: _Parcel, version: str) -> tuple[Any, list[str]]:
    """On a worker: the chunks, and what the user should hear of this worker's devices."""
    where = f"On the worker {socket.gethostname()}"
    if version != __version__:
        raise PsfitError(
            f"{where}, napari-psfit is version {__version__}: install {version} there too."
        )
    try:
        with collect_warnings() as news:
            chunks = parcel.run(spans)
    except PsfitError as error:
        raise type(error)(f"{where}: {error}") from None
    return chunks, [f"{where}: {line}" for line in news]


def _result(future: Any, span: range) -> tuple[Any, list[str]]:
    from distributed import KilledWorker

    frames = f"frames {span.start} to {span.stop - 1}"
    try:
        result: tuple[Any, list[str]] = future.result()
    except KilledWorker as error:
        raise PsfitError(
            f"One worker after another died on {frames}: see their logs, and give them more memory."
        ) from error
    except CancelledError as error:
        raise PsfitError(
            f"The cluster dropped {frames}: check that its scheduler still runs."
        ) from error
    return result
