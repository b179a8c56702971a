"""A run as a stream of chunks, from a recording that may not have ended.

A block is fitted once the frames of its margin are there, and so has its final rows. The survey
cannot wait for the whole movie: it is made on the first window of frames that shows molecules
throughout. Windows lie at fixed frame numbers, so the rows do not depend on the clock.
"""

from __future__ import annotations

import math
from bisect import bisect
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import replace
from typing import Any

from napari_psfit.camera import fill_camera
from napari_psfit.io.movies import Movie
from napari_psfit.io.movies.growing import HELD_BACK, Recording, first_frames
from napari_psfit.pipeline.chunks import Chunk
from napari_psfit.pipeline.job import Job
from napari_psfit.pipeline.reader import BLOCK, MARGIN
from napari_psfit.pipeline.rig import Rig, part_of
from napari_psfit.pipeline.survey import Survey
from napari_psfit.settings import Settings

_WINDOW_START = BLOCK - 2 * HELD_BACK  # as late as lets the first rows come within two blocks
_FEWEST_SPOTS = 20  # clear ones in a window, which noise and cosmic rays do not reach
_EVENNESS = 1 / 4  # the least share of the spots at its end that a window must have at its start


class Stream:
    """A run that can begin at any chunk, and goes on while its recording does.

    Attributes
    ----------
    job
        On the movie as far as it is known; None until that has been surveyed.
    done
        The number of the next frame to be fitted.
    window
        The first of the frames that were surveyed, or None if that was the whole movie.
    on_survey
        Is given the survey that holds for the rest of the run.
    """

    def __init__(
        self,
        recording: Recording,
        settings: Settings,
        on_survey: Callable[[Survey], None] = lambda _: None,
    ) -> None:
        self.recording, self.settings, self.on_survey = recording, settings, on_survey
        self.job: Job | None = None
        self.window: int | None = None
        self._frames = range(2**62)[slice(*settings.frames or (0, None))]
        self.done, self._is_surveyed = self._frames.start, False

    @classmethod
    def of(cls, job: Job, on_survey: Callable[[Survey], None] = lambda _: None) -> Stream:
        """For a job on movies that have ended."""
        stream = cls(Recording(job.movie), job.settings, on_survey)
        stream.job = job
        return stream

    @property
    def frames(self) -> range:
        """The run's, as far as they have been recorded."""
        return self._until(len(self.recording))

    @property
    def frames_done(self) -> int:
        return len(self._until(self.done))

    @property
    def is_done(self) -> bool:
        has_all = self.recording.has_ended and self.done >= len(self.recording)
        return self.job is not None and (has_all or self.done >= self._frames.stop)

    @property
    def pace(self) -> list[str]:
        """While the recording goes on, a few words on whether the run keeps up with it."""
        waiting = len(self.frames) - self.frames_done
        words = "keeping up" if waiting <= 2 * BLOCK else f"{waiting:,} frames behind"
        return [] if self.recording.has_ended else [words]

    def ends_block(self, chunk: Chunk) -> bool:
        """Whether the chunk that has just come is the last of its block, or of the run."""
        return self.is_done or (chunk.frames[-1] // self._frames.step + 1) % BLOCK == 0

    def chunks(self, client: Any = None) -> Generator[Chunk, None, None]:
        """From `done` on, in order. A Dask `client` gets only a movie that has ended."""
        if client is not None:
            self.recording.wait_for(math.inf)
        while True:
            job, until = self._next()
            left = self._until(until)[self.frames_done :]
            with closing(self._chunks_of(job, left, client)) as chunks:
                for chunk in chunks:
                    self.done = chunk.frames[-1] + left.step
                    yield chunk
            if self.is_done or until >= len(self.recording):  # only an end settles all frames
                break
            self.recording.release(self._block_start(self.done) - MARGIN * left.step)
        if self.recording.failure is not None:
            raise self.recording.failure

    def _chunks_of(self, job: Job, frames: range, client: Any) -> Generator[Chunk, None, None]:
        if frames == job.frames:
            yield from job.chunks(client)
        elif frames and self.settings.link_frames:  # whose chunks overlap, and are never cut
            yield from job.chunks(client, [span for span in job.spans if span.start in frames])
        elif frames:
            part = replace(self.settings, frames=(frames.start, frames.stop, frames.step))
            yield from Job(job.rig, part, job.survey).chunks(client)

    def _next(self) -> tuple[Job, int]:
        """Wait for more frames. Returns their job, and the frame before which rows are final."""
        recording, step = self.recording, self._frames.step
        if self._is_surveyed:
            assert self.job is not None
            survey, until = self.job.survey, None
        else:
            survey, until = self._survey()
            if until is None:
                self._is_surveyed = True
                self.on_survey(survey)
        self._skip_to_start()
        movie = recording.wait_for(self._block_start(self.done) + (BLOCK + MARGIN) * step)
        if self.job is None or self.job.movie is not movie or self.job.survey is not survey:
            self.job = Job(self._rig(movie), self.settings, survey)
        if until is None:
            until = len(movie) if recording.has_ended else self.job.settled(len(movie))
        return self.job, until

    def _survey(self) -> tuple[Survey, int | None]:
        """And, if a later window must be tried, up to which frame it serves meanwhile."""
        recording, step = self.recording, self._frames.step
        phase = self._frames.start % step
        is_given = _is_given(self.settings, recording.wait_for(1))
        if is_given:  # then the survey learns only from the movie's first block, in any run
            first, count = phase, BLOCK + MARGIN
        elif self.window is None:
            self._skip_to_start()
            first, count = self._block_start(self.done) + _WINDOW_START * step + phase, BLOCK
        else:  # the next one, or that which an earlier run had come to
            first, count = self.window + BLOCK * step * (self.job is not None), BLOCK
        movie = recording.wait_for(stop := first + count * step)
        if recording.has_ended and self.window is None and not recording.first_kept:
            self.job = self.job or Job(self._rig(movie), self.settings)
            return self.job.survey, None
        self.window, plain = first, replace(self.settings, region=None, link_frames=False)
        if is_given:
            start = self._rig(first_frames(movie, min(stop, len(movie))))
            return Job(start, replace(plain, frames=(phase, None, step))).survey, None
        frames = range(phase, min(stop, len(movie)), step)[-count:]
        frames = frames[bisect(frames, recording.first_kept - 1) :]
        window = self._rig(part_of(movie, None, slice(frames.start, frames.stop, step)), movie)
        trial = Job(window, replace(plain, frames=None))
        note = f"The survey is of frames {frames.start:,} to {frames[-1]:,}, as the movie grew."
        notes, taken = (*trial.survey.notes, note), slice(phase, None, step)
        is_final = stop > len(movie) or _shows_molecules(trial)
        until = None if is_final else self._block_start(first)
        return replace(trial.survey, notes=notes, taken=taken), until

    def _skip_to_start(self) -> None:
        """Let go of the frames before the run's first, as they come."""
        recording, step = self.recording, self._frames.step
        start = self._block_start(self._frames.start) - MARGIN * step
        while not recording.has_ended and len(recording) < start:
            recording.wait_for(len(recording) + BLOCK)
            recording.release(start)

    def _rig(self, movie: Movie, whole: Movie | None = None) -> Rig:
        """For `movie`, which may be a part of the `whole`. The calibration is read only once."""
        rig = self.job.rig if self.job else Rig.of_one(whole or movie, self.settings)
        camera = fill_camera(self.settings.camera, (whole or movie).camera)
        return replace(rig, views=(replace(rig.views[0], movie=movie, camera=camera),))

    def _block_start(self, frame: int) -> int:
        return frame - frame % (BLOCK * self._frames.step)

    def _until(self, frame: int) -> range:
        return range(self._frames.start, min(frame, self._frames.stop), self._frames.step)


def _is_given(settings: Settings, movie: Movie) -> bool:
    """Whether the settings and the metadata leave the survey nothing to estimate."""
    camera = fill_camera(settings.camera, movie.camera)
    has_psf = settings.psf_sigma or settings.z_calibration is not None
    has_camera = camera.offset is not None and camera.photons_per_adu is not None
    return bool(has_camera and has_psf and settings.box and settings.threshold)


def _shows_molecules(job: Job) -> bool:
    """Whether they are there from the start of its frames, which a few of those may tell."""
    for count in (BLOCK // 16, BLOCK // 2):
        ends = job.frames[:count], job.frames[-count:]
        early, late = (job.run(frames).clear.get("ok", 0) for frames in ends)
        if early + late >= _FEWEST_SPOTS:
            return early >= _EVENNESS * late
    return False
