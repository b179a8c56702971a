"""A run over one movie, or over several cameras' at once, a chunk of frames at a time."""

from __future__ import annotations

import math
import time
from collections import Counter, deque
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from napari_psfit._version import __version__
from napari_psfit.base.errors import PsfitError
from napari_psfit.calibration.add_z import assign_z
from napari_psfit.compute.arrays import on_host
from napari_psfit.compute.devices import Devices, check_device, open_devices, suited
from napari_psfit.find.blinks import localize_blinks
from napari_psfit.find.cameras import CameraFrames, sights_of
from napari_psfit.find.finder import CLEAR, Finder
from napari_psfit.find.frames import Frames
from napari_psfit.find.peaks import Peaks
from napari_psfit.find.rows import BLINK, FRAME, REASONS, Wanted, as_columns, good_rows
from napari_psfit.find.scene import Scene
from napari_psfit.find.selfcheck import check_for
from napari_psfit.pipeline import blinks, chunks
from napari_psfit.pipeline.block import Block, Source
from napari_psfit.pipeline.chunks import Chunk, as_table, columns_of
from napari_psfit.pipeline.cluster import remote_chunks
from napari_psfit.pipeline.misfit import doubts_of_misfit, psf_misfit
from napari_psfit.pipeline.motion import doubts_of_motion
from napari_psfit.pipeline.reader import BLOCK, MARGIN, Stretch
from napari_psfit.pipeline.rig import Rig, View
from napari_psfit.pipeline.survey import Survey, survey_movie
from napari_psfit.settings import Settings, describe_camera

__all__ = ["Chunk", "Job", "doubts_of_table"]

CHUNK_SECONDS = 0.2  # on the CPU, so that progress, the live picture and cancelling are prompt
CHUNK_PIXELS = 2**23
_PIXELS_IN_FLIGHT = 2**27  # over all threads
_FEWEST_PIXELS = 2**20  # of a movie, for a card, which takes longer to start than a core for fewer


class _Found(NamedTuple):
    """What comes back from a device, of frames that start at `first`."""

    first: int
    good: NDArray[np.float32]
    counts: NDArray[np.int32]  # as from `good_rows`
    unexplained: tuple[int, ...]
    peaks: NDArray[np.float32]  # their (y, x), if they were asked for


class Job:
    """A movie, settings that have been checked against it, and its survey.

    A frame's rows depend on its block, that block's margins and the survey, and on nothing else.

    Parameters
    ----------
    movie
        Whatever `as_movie` takes, or a `Rig` of several cameras.
    survey
        That of an earlier job with the same camera, box, PSF and calibration, on this movie as it
        is or as it was before it grew.

    Attributes
    ----------
    scenes
        They count only the frames that the run's step takes. All else here counts the movie's.
    alter
        If set, what it makes of each camera's frames is fitted in their place.
    """

    alter: Callable[[Stretch], Source] | None = None

    def __init__(self, movie: Any, settings: Settings, survey: Survey | None = None) -> None:
        check_device(settings.device)
        self.rig = rig = movie if isinstance(movie, Rig) else Rig.of_one(movie, settings)
        self.movie, self.settings = rig.movies(slice(None))[0], settings
        self.frames = _frames_of(settings, len(self.movie))
        self._region = _region_of(settings, self.movie.shape)
        taken = slice(self.frames.start % self.frames.step, None, self.frames.step)
        if survey is None or survey.taken != taken:
            survey = survey_movie(rig, settings, taken)
        self.survey, self.scenes = survey, survey.scenes.of_movies(rig.movies(taken))
        self.threshold = settings.threshold or survey.threshold
        self.angle = rig.widths.angle if rig.widths else None

    @property
    def spans(self) -> list[range]:
        """The run's frames, cut at fixed numbers into chunks that lie within one block each."""
        return self._cut(self.frames, self._span_size)

    def settled(self, length: int) -> int:
        """How many first frames have their final rows, of a movie that has `length` so far."""
        taken = range(length)[self.survey.taken]
        count = max(len(taken) - MARGIN, 0) // BLOCK * BLOCK
        return taken[count] if count else 0

    def chunks(
        self, client: Any = None, spans: Sequence[range] | None = None
    ) -> Generator[Chunk, None, None]:
        """A chunk for each of `spans` in order, from this machine or a Dask `client`.

        Without `spans` they are the run's, which the CPU may cut finer. Close it to cancel.
        """
        if client is not None:
            yield from remote_chunks(self, partial(self._tasks, spans), client)
            return
        with self._devices(self.settings.threads) as devices:
            may_cut = spans is None and not (self.settings.link_frames or devices.has_gpu)
            waiting = deque(self.spans if spans is None else spans)
            yield from self._local_chunks(waiting, devices, may_cut)

    def run(self, frames: range) -> Chunk:
        """One chunk, on the calling thread and this machine's devices."""
        with self._devices(1) as devices:
            parts = self._cut(frames, BLOCK) or [self.frames[:0]]
            return Chunk.joined([self._chunk(part, devices) for part in parts])

    def preview(self, frame: int) -> tuple[NDArray[np.float64], pd.DataFrame]:
        """The (y, x) of one frame's detections, and its table. The step may pass over it."""
        step = self.frames.step
        span = (
            range(frame, frame + 1, step)
            if (frame - self.frames.start) % step == 0
            else self.frames[:0]
        )
        with self._devices(1) as devices:
            (found,) = self._found(span, self._own(span), devices, with_peaks=True)
        top, bottom, left, right = self._region
        is_inside = ((found.peaks >= (top, left)) & (found.peaks < (bottom, right))).all(axis=1)
        return found.peaks[is_inside].astype(float), self.table([self._as_chunk(span, [found])])

    def finder_at(self, frame: int) -> Finder:
        """For the block that holds this frame."""
        return self._finder(self.scenes.of(self.scenes.block_at(frame // self.frames.step)))

    def read(self, span: range) -> Frames:
        """Frames of one block on the host, on their whole background."""
        frames = self.scenes.read(self._own(span), self.settings.seed)
        return self.finder_at(span.start).with_field(frames)

    def background(self, frame: int) -> NDArray[np.float32]:
        """Of one frame, in photons. Each fit adds a level of its own to it."""
        return np.asarray(self.read(range(frame, frame + 1, self.frames.step)).background()[0])

    def detect(self, span: range) -> tuple[Frames, Peaks]:
        """Frames of one block, and the spots in the part of them that the run looks at."""
        frames = self.read(span)
        return frames, self.finder_at(span.start).detect(frames)

    def table(self, parts: Iterable[Chunk]) -> pd.DataFrame:
        """The rows of these chunks, with the record of how they were made."""
        parts = list(parts) or [self.run(range(0))]
        locs, survey = as_table([chunk.columns for chunk in parts]), self.survey
        if self.settings.link_frames:
            cuts = [chunk.frames.start for chunk in parts[1:]]
            locs = blinks.stitched(locs, cuts, self.frames.step)
        locs.attrs = {
            "version": __version__,
            "source": self.movie.path and str(self.movie.path),
            "index": dict(self.movie.index),
            "movie_shape": list(self.movie.shape),
            "pixel_size_nm": survey.camera.pixel_size_nm,
            "frame_time_s": self.movie.frame_time_s,
            "settings": self.settings.describe(),
            "camera": describe_camera(survey.camera),
            "psf_sigma": survey.psf_sigma,
            "box": survey.box,
            "threshold": self.threshold,
            "background": "temporal" if survey.is_temporal else "local",
            "estimated": [*survey.estimated, *["threshold"] * (self.settings.threshold is None)],
            "notes": list(survey.notes),
            **chunks.record_of(parts),
            "history": [],
            **psf_misfit(self, self.rig.calibration, locs),
        }
        if views := [view for view in self.rig.views if view.channel]:
            sights = sights_of(survey.scene.psf)
            locs.attrs["channels"] = [*map(View.describe, views, survey.cameras, sights)]
            locs.attrs |= {"calibration": self.rig.file} if self.rig.file else {}
        return self.rig.finish(locs, survey.cameras) if self.rig.finish else locs

    def _finder(self, scene: Scene) -> Finder:
        settings, box = self.settings, self.survey.box
        if self.angle is not None:
            settings = replace(settings, model="rotated" if self.angle else "elliptical")
        # Spots just outside the region are fitted too, since their light falls into it.
        margin, (_, height, width) = 2 * box + 8, self.movie.shape
        top, bottom, left, right = self._region
        rows = max(top - margin, 0), min(bottom + margin, height)
        searched = (*rows, max(left - margin, 0), min(right + margin, width))
        return Finder(settings, scene, box, self.threshold, self.angle, searched)

    def _devices(self, threads: int | None) -> AbstractContextManager[Devices]:
        is_small = self.settings.method == "hybrid" and (
            len(self.movie) * self._frame_pixels < _FEWEST_PIXELS
        )
        wanted = suited(self.settings.device, is_small=is_small)
        check = check_for(self._finder(self.survey.scene))
        return open_devices(wanted, threads, check=check, home=self.movie.card_index)

    @property
    def _frame_pixels(self) -> int:
        return sum(math.prod(reader.chip.shape) for reader in self.scenes.readers)

    @property
    def _span_size(self) -> int:
        """A power of two, and so a divisor of the block."""
        size = 1 << max(CHUNK_PIXELS // self._frame_pixels, 1).bit_length() - 1
        return (
            min(max(size, blinks.FEWEST), blinks.MOST)
            if self.settings.link_frames
            else min(size, BLOCK)
        )

    def _own(self, span: range) -> range:
        """These frames as `scenes` count them."""
        return range(first := span.start // self.frames.step, first + len(span))

    def _cut(self, frames: range, size: int) -> list[range]:
        """At each multiple of `size`, as `scenes` count."""
        starts = range(-(self._own(frames).start % size), len(frames), size) if frames else ()
        return [frames[max(start, 0) : start + size] for start in starts]

    def _tasks(self, spans: Sequence[range] | None, threads: int) -> list[list[range]]:
        """For a cluster: whole blocks, so that each scene is learnt once, unless that idles it."""
        is_short = len(self.frames) < BLOCK * threads
        if spans is None and is_short and not self.settings.link_frames:
            size = 1 << max(len(self.frames) // (16 * threads), 1).bit_length() - 1
            spans = self._cut(self.frames, min(size, self._span_size))
        spans = self.spans if spans is None else spans
        if is_short:
            return [[span] for span in spans]
        return [[*own] for _, own in groupby(spans, lambda span: self._own(span).start // BLOCK)]

    def _local_chunks(
        self, spans: deque[range], devices: Devices, may_cut: bool
    ) -> Generator[Chunk, None, None]:
        """Each thread takes a chunk from reading to rows, so reading overlaps with fitting."""

        def timed(frames: range) -> tuple[Chunk, float]:
            self.finder_at(frames.start)  # which the other chunks of its block need not wait for
            start = time.perf_counter()
            return self._chunk(frames, devices), time.perf_counter() - start

        # Each of a card's streams has a thread that waits for it, while the others read on.
        threads, pixels = devices.threads + devices.streams, self._span_size * self._frame_pixels
        most = max(_PIXELS_IN_FLIGHT // threads // self._frame_pixels, 1)
        if not may_cut:
            threads = min(threads, max(_PIXELS_IN_FLIGHT // pixels, 2 * devices.streams + 2))
        pool = ThreadPoolExecutor(threads, "psfit-chunk")
        pending: deque[Future[tuple[Chunk, float]]] = deque()
        left, size = sum(map(len, spans)), max(self._span_size // 16, 1)
        try:
            while spans or pending:
                while spans and len(pending) < 2 * threads:  # so that a slow chunk idles none
                    span = spans.popleft()
                    share = min(size, most, max(-(-left // threads), size // 4))  # to end together
                    if may_cut and share < len(span):
                        spans.appendleft(span[share:])
                        span = span[:share]
                    pending.append(pool.submit(timed, span))
                    left -= len(span)
                chunk, seconds = pending.popleft().result()
                affordable = int(len(chunk.frames) * CHUNK_SECONDS / max(seconds, 1e-6))
                size = max(1, min(affordable, 8 * size, BLOCK))
                yield chunk
        finally:
            pool.shutdown(cancel_futures=True)

    def _chunk(self, span: range, devices: Devices) -> Chunk:
        own, whole = self._own(span), self._own(self.frames)
        margin = blinks.MARGIN if self.settings.link_frames and span else 0
        if margin:
            own = range(max(own.start - margin, whole.start), min(own.stop + margin, whole.stop))
        return self._as_chunk(span, self._found(span, own, devices))

    def _found(
        self, span: range, wider: range, devices: Devices, *, with_peaks: bool = False
    ) -> list[_Found]:
        """The rows of `span` in pieces, from the `wider` frames, as `scenes` count, around it."""
        finder, settings, own = self.finder_at(span.start), self.settings, self._own(span)
        edges = np.subtract(self._region, 0.5) if settings.region else (-np.inf, np.inf) * 2

        def work(cameras: list[Frames]) -> _Found:
            frames = CameraFrames.of(cameras, sights_of(finder.psf))
            unexplained = () if finder.scene.is_still else frames.unexplained
            frames = finder.with_field(frames)
            peaks = finder.detect(frames)
            if settings.link_frames:
                rows = localize_blinks(finder, frames, peaks)
            else:
                rows = finder.localize(frames, peaks)
            start = max(own.start - frames.first, 0) if own else 0
            ends = start, max(min(own.stop - frames.first, len(frames)), start)
            kept = good_rows(rows, Wanted._make((*ends, *edges, CLEAR * self.threshold)))
            places = on_host(peaks.rows)[0][:, :2] if with_peaks else np.zeros((0, 2), np.float32)
            return _Found(frames.first, *kept, unexplained, places)

        stretches = self.scenes.fetch(self.scenes.block_at(own.start), wider, settings.seed)
        sources = [*map(self.alter, stretches)] if self.alter else stretches
        devices.require(check_for(finder))
        block = Block(sources, work, self._frame_pixels, is_whole=settings.link_frames)
        return list(devices.run(block, inline=True))

    def _as_chunk(self, span: range, pieces: list[_Found]) -> Chunk:
        own, finder = self._own(span), self.finder_at(span.start)
        unexplained = [n + each.first for each in pieces for n in each.unexplained]
        odd, extra = (
            sorted({*unexplained, *finder.scene.out_of_focus} & {*own}),
            finder.extra_columns,
        )
        kept = [
            a.good[~np.isin(a.good[:, FRAME] + a.first, odd)] if odd else a.good for a in pieces
        ]
        parts = [as_columns(rows, extra, a.first) for rows, a in zip(kept, pieces, strict=True)]
        columns = parts[0] if len(parts) == 1 else columns_of(as_table(parts))

        counts = np.concatenate([each.counts for each in pieces])
        is_odd, is_lost = np.isin(own, odd), ~np.isin(REASONS, chunks.HARMLESS)
        lost = np.where(is_odd, counts[:, 0].sum(axis=1), counts[:, 0, is_lost].sum(axis=1))
        rejected, clear = (
            Counter(dict(zip(REASONS, counts[~is_odd, k].sum(axis=0).tolist(), strict=True)))
            + Counter({chunks.LEFT_OUT: int(counts[is_odd, k].sum())})
            for k in range(2)
        )
        del rejected["ok"]
        if self.settings.link_frames:
            columns["blink"] = kept[0][:, BLINK].astype(np.intp)
            columns = columns_of(blinks.as_blinks(as_table([columns])))
        if widths := self.rig.widths:
            before = np.bincount(columns["frame"] - own.start, minlength=len(own))
            table, rejected["outside_z_range"] = assign_z(as_table([columns]), widths)
            columns = columns_of(table)
            lost += before - np.bincount(columns["frame"] - own.start, minlength=len(own))
        columns["frame"] = span.start + (columns["frame"] - own.start) * span.step
        left_out = [span[n - own.start] for n in odd]
        return Chunk(span, columns, dict(+rejected), dict(clear), lost.tolist(), left_out)


def doubts_of_table(locs: pd.DataFrame) -> list[str]:
    """Sentences for the user, if a run lost frames or many spots, or its spots are odd."""
    return chunks.doubts_of_losses(locs) + doubts_of_misfit(locs) + doubts_of_motion(locs)


def _frames_of(settings: Settings, length: int) -> range:
    frames = range(length)[slice(*settings.frames or (0, None))]
    if settings.frames and not frames:
        raise PsfitError(
            f"frames starts at {settings.frames[0]} but the movie has only {length}, counted from "
            "0: start earlier."
        )
    return frames


def _region_of(settings: Settings, shape: tuple[int, ...]) -> tuple[int, int, int, int]:
    _, height, width = shape
    top, bottom, left, right = settings.region or (0, height, 0, width)
    if settings.region and (top >= height or left >= width):
        raise PsfitError(
            f"region {settings.region} lies outside the frames of {height}×{width} pixels: "
            "give it as (y_start, y_stop, x_start, x_stop)."
        )
    return top, min(bottom, height), left, min(right, width)
