"""One localization of a movie, on a thread of its own."""

from __future__ import annotations

import threading
import time
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from napari_psfit.io.movies import Movie, Stack
from napari_psfit.io.movies.growing import recording_of
from napari_psfit.pipeline.recipe import Recipe
from napari_psfit.plugin.models import script
from napari_psfit.plugin.models.draft import changed_keywords
from napari_psfit.plugin.models.result import DRAWN_COLUMNS, Version
from napari_psfit.progress import Progress, checkpoint, watching
from napari_psfit.settings import Settings


@dataclass(frozen=True, eq=False)
class Source:
    """The movie that an Image layer and the sliders point at."""

    layer: Any
    stack: Stack
    index: dict[str, int]  # on the axes, such as channel, that do not count the frames
    frame: int

    def movie(self) -> Movie:
        return Movie(self.stack, self.index)

    @property
    def path(self) -> str | None:
        """The file, if the layer is known to hold just what is in it."""
        return None if self.stack.path is None else str(self.stack.path)


@dataclass(frozen=True)
class Origin:
    """Runs of one origin take each other's place. Another channel or region is no such run."""

    movie: Any
    index: tuple[tuple[str, int], ...] = ()
    region: tuple[int, ...] | None = None
    label: str = ""
    onto: Any | None = field(default=None, compare=False)  # the movie that it was aligned to

    def name_of(self, kind: str) -> str:
        """For a layer. The channel comes last, as the list of layers leaves out a name's middle."""
        places = " ".join(f"{axis} {place}" for axis, place in self.index)
        return ", ".join(filter(None, [f"{self.movie.name} {kind}", places, self.label]))

    @property
    def image(self) -> Any:
        """The layer that the table lies on."""
        return self.movie if self.onto is None else self.onto


class Surveys:
    """The latest survey, which the preview and a run share, even while it is being made."""

    # These settings leave the survey as it is. Any other is taken to change it.
    _LATER = ("threshold", "frames", "region", "max_emitters", "seed", "device", "threads")

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._latest: tuple[Any, threading.Lock, list[Any]] = (None, threading.Lock(), [None])

    def job(self, source: Source, settings: Settings) -> Any:
        """From any thread."""
        from napari_psfit.pipeline.job import Job
        from napari_psfit.pipeline.outputs import fingerprint

        movie = source.movie()
        inputs = {name: v for name, v in settings.keywords().items() if name not in self._LATER}
        try:
            contents = fingerprint(movie, settings)  # an array or a file may have been rewritten
        except OSError:
            return Job(movie, settings)  # which names the file that is missing
        key = (id(source.layer), source.stack.camera, contents, inputs)
        with self._lock:
            if key != self._latest[0]:
                self._latest = (key, threading.Lock(), [None])
            _, surveying, survey = self._latest
        with surveying:
            job = Job(movie, settings, survey[0])
            survey[0] = job.survey
        return job


class Run:
    """`work` fills `chunks`, which any other thread may read meanwhile."""

    channel: int | None = None  # if it is one of several that are shown together
    remark = ""  # for the end of the sentence on how it went
    news = ""  # for the footer, once its table is there

    def __init__(self, source: Source, settings: Settings, wait_s: float = 0) -> None:
        """With `wait_s` it follows the movie, until that has been still for so long."""
        self.source, self.settings, self.wait_s = source, settings, wait_s
        self.stream: Any = None
        self.job: Any = None  # until the movie is surveyed
        self.chunks: list[Any] = []
        self.rows = 0
        self.progress = Progress()
        self._started = self._first_chunk_at = time.monotonic()

    @property
    def origin(self) -> Origin:
        return Origin(self.source.layer, tuple(self.source.index.items()), self.settings.region)

    @property
    def is_cancelled(self) -> bool:
        return self.progress.is_stopped

    def work(self, surveys: Surveys) -> None:
        from napari_psfit.pipeline.stream import Stream

        self._started = time.monotonic()
        if self.wait_s:
            recording = recording_of(self.source.layer, self.source.index, self.wait_s)
            self.stream = Stream(recording, self.settings)
        else:
            self.job = self._first_job(surveys)
            self.stream = Stream.of(self.job)
        with watching(self.progress), closing(self.stream.chunks()) as chunks:
            checkpoint()
            for chunk in chunks:
                checkpoint()
                self.job = self.stream.job
                if not self.chunks:
                    self._first_chunk_at = time.monotonic()
                self.chunks.append(chunk)
                self.rows += len(chunk.columns["x"])

    @property
    def frames_done(self) -> int:
        return sum(len(chunk.frames) for chunk in self.chunks[:])

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._started

    def frames_a_second(self) -> float:
        """Counted from the end of the first chunk, whose time may include compiling."""
        if later := self.frames_done - len(self.chunks[0].frames):
            return later / max(time.monotonic() - self._first_chunk_at, 1e-3)
        return self.frames_done / max(self.seconds, 1e-3)

    def field(self) -> pd.DataFrame:
        """No rows, but the `attrs` that say where rows will lie."""
        empty, size = pd.DataFrame(), self.job.survey.camera.pixel_size_nm
        empty.attrs = {"movie_shape": list(self.job.movie.shape), "pixel_size_nm": size}
        return empty

    def positions(self) -> pd.DataFrame:
        parts = [chunk.columns for chunk in self.chunks[:]]
        names = [name for name in DRAWN_COLUMNS if name in parts[0]]
        columns = {name: np.concatenate([part[name] for part in parts]) for name in names}
        return pd.DataFrame(columns, copy=False)

    def so_far(self, chunks: list[Any]) -> pd.DataFrame:
        """Their rows as they came, which is enough for a look."""
        from napari_psfit.pipeline.sinks import rows_so_far

        return rows_so_far(self.job, chunks)

    def version(self, chunks: list[Any]) -> Version:
        """The table of `chunks`, the same as from a run that was told to stop where they do."""
        job = self.job
        if (last := chunks[-1].frames[-1]) < job.frames[-1]:
            job = self._job(
                replace(self.settings, frames=(job.frames.start, last + 1, job.frames.step)),
                job.survey,
            )
        code, layers = self._code(job.settings)
        return Version(job.table(chunks), (code,), job=job, run=self._recipe(), layers=layers)

    def _recipe(self) -> Recipe:
        return Recipe(settings=(self.settings,), index=self.source.index)

    def _first_job(self, surveys: Surveys) -> Any:
        return surveys.job(self.source, self.settings)

    def _job(self, settings: Settings, survey: Any) -> Any:
        from napari_psfit.pipeline.job import Job

        return Job(self.job.movie, settings, survey)

    def _code(self, settings: Settings) -> tuple[str, tuple[Any, ...]]:
        """The call that makes the table, and the layers that it names."""
        source = self.source
        keywords = {"index": source.index or None, **changed_keywords(settings)}
        code = script.call("localize", [repr(source.path) if source.path else "movie"], keywords)
        if self.stream.window is not None:
            code += "  # the survey was of the first frames, so rows may differ a little"
        return code, () if source.path else (source.layer,)
