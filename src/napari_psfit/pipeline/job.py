"""A run over one movie, a chunk of frames at a time."""

from __future__ import annotations

import time
from collections import Counter, deque
from collections.abc import Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from napari_psfit._version import __version__
from napari_psfit.base.errors import PsfitError, worded
from napari_psfit.calibration.add_z import assign_z
from napari_psfit.calibration.astigmatism import AstigmaticCalibration
from napari_psfit.calibration.psf import PsfCalibration
from napari_psfit.compute.arrays import on_host
from napari_psfit.compute.devices import Devices, check_device, open_devices, suited
from napari_psfit.find.blinks import localize_blinks
from napari_psfit.find.detect import Region
from napari_psfit.find.finder import Finder
from napari_psfit.find.frames import Frames
from napari_psfit.find.peaks import Peaks
from napari_psfit.find.rows import BLINK, Wanted, as_columns, good_rows
from napari_psfit.find.selfcheck import check_for
from napari_psfit.fit.emitters import Columns
from napari_psfit.fit.models.spline import Spline
from napari_psfit.io.movies import as_movie
from napari_psfit.pipeline import blinks
from napari_psfit.pipeline.block import Block
from napari_psfit.pipeline.cluster import remote_chunks
from napari_psfit.pipeline.depth import calibration_of
from napari_psfit.pipeline.misfit import doubts_of_misfit, psf_misfit
from napari_psfit.pipeline.survey.movie import Survey, survey_movie
from napari_psfit.settings import Settings, describe_camera

CHUNK_SECONDS = 0.2  # so that progress, the live picture and cancelling are prompt
CHUNK_PIXELS = 2**23
CLEAR = 2.0  # times the threshold: a peak that is surely something
_PIXELS_IN_FLIGHT = 2**27  # over all threads
_FEWEST_PIXELS = 2**20  # of a movie, for a card, which takes longer to start than a core for fewer

_MOST_LOST, _FEW = 0.1, 10  # of the clear spots, and in number, before the user is told
_HARMLESS = ("ok", "redundant", "duplicate", "outside_frame")  # each has a row, or needs none
_CURES = {
    "too_narrow": "give a smaller {psf_sigma}, which is a standard deviation and no FWHM",
    "too_wide": "give a larger {psf_sigma} or a measured PSF; blurs of many need a sparser movie",
    "width_at_bound": "give a larger box if they are wide; single pixels are only noise",
    "outside_z_range": "calibrate over more depth, and with the optics of this movie",
    "no_data": "they are saturated or missing, so record with less light",
}


@dataclass(frozen=True, eq=False)
class Chunk:
    """The good fits of some frames, and the count of the others by reason.

    `clear` counts the clear peaks in the same way, with ``"ok"`` for those that got a row.
    """

    frames: range
    columns: Columns
    rejected: dict[str, int]
    clear: dict[str, int]

    @cached_property
    def table(self) -> pd.DataFrame:
        return _as_table([self.columns])


class _Found(NamedTuple):
    """What comes back from a device, of frames that start at `first`."""

    first: int
    good: NDArray[np.float32]
    every: Counter[str]
    clear: Counter[str]
    peaks: NDArray[np.float32]  # their (y, x), if they were asked for


class Job:
    """A movie, settings that have been checked against it, and its survey.

    Parameters
    ----------
    movie
        Whatever `as_movie` takes.
    survey
        That of an earlier job on this movie with the same camera, box, PSF and calibration.
    """

    _calibration: AstigmaticCalibration | PsfCalibration | None = None  # of a single camera

    def __init__(self, movie: Any, settings: Settings, survey: Survey | None = None) -> None:
        check_device(settings.device)
        self.movie, self.settings = as_movie(movie), settings
        self.frames = _frames_of(settings, len(self.movie))
        self._region = _region_of(settings, self.movie.shape)
        self._calibrate()
        self.survey = survey or _with_pixel_size(self._surveyed(), self._beads_pixel_size_nm)
        self.threshold = settings.threshold or self.survey.threshold
        self.angle = self._widths.angle if self._widths else None
        if self.angle is not None:
            settings = replace(settings, model="rotated" if self.angle else "elliptical")
        # Spots just outside the region are fitted too, since their light falls into it.
        margin, (_, height, width) = 2 * self.survey.box + 8, self.movie.shape
        top, bottom, left, right = self._region
        rows = max(top - margin, 0), min(bottom + margin, height)
        searched = (*rows, max(left - margin, 0), min(right + margin, width))
        self.finder = self._finder(settings, searched)

    def chunks(self, client: Any = None) -> Generator[Chunk, None, None]:
        """The run's chunks in order, from this machine or a Dask `client`. Close it to cancel."""
        if client is not None:
            step = max(1, min(self._most_frames, -(-len(self.frames) // 64)))
            spans = [self.frames[i : i + step] for i in range(0, len(self.frames), step)]
            yield from remote_chunks(self, self._blocks or spans, client)
            return
        with self._devices(self.settings.threads) as devices:
            yield from self._local_chunks(devices)

    def run(self, frames: range) -> Chunk:
        """One chunk, on the calling thread and this machine's devices."""
        with self._devices(1) as devices:
            return self._chunk(frames, devices)

    def preview(self, frame: int) -> tuple[NDArray[np.float64], pd.DataFrame]:
        """The (y, x) of one frame's detections, and its table."""
        span = range(frame, frame + 1)
        with self._devices(1) as devices:
            (found,) = self._found(span, span, devices, with_peaks=True)
        top, bottom, left, right = self._region
        is_inside = ((found.peaks >= (top, left)) & (found.peaks < (bottom, right))).all(axis=1)
        return found.peaks[is_inside].astype(float), self.table([self._as_chunk(span, [found])])

    def background(self, frame: int) -> NDArray[np.float32]:
        """Of one frame, in photons. Each fit adds a level of its own to it."""
        return np.asarray(self.survey.reader.read(range(frame, frame + 1)).background()[0])

    def table(self, chunks: Iterable[Chunk]) -> pd.DataFrame:
        """The rows of `chunks`, with the record of how they were made."""
        chunks = list(chunks) or [self.run(range(0))]
        locs = _as_table([chunk.columns for chunk in chunks])
        if self.settings.link_frames:
            locs = blinks.stitched(locs, [chunk.frames.start for chunk in chunks[1:]])
        rejected = sum((Counter(chunk.rejected) for chunk in chunks), Counter[str]())
        clear = sum((Counter(chunk.clear) for chunk in chunks), Counter[str]())
        survey = self.survey
        locs.attrs = {
            "version": __version__,
            "source": self.movie.path and str(self.movie.path),
            "index": dict(self.movie.index),
            "movie_shape": list(self.movie.shape),
            "frames": [chunks[0].frames.start, chunks[-1].frames.stop],
            "pixel_size_nm": survey.camera.pixel_size_nm,
            "frame_time_s": self.movie.frame_time_s,
            "settings": self.settings.describe(),
            "camera": describe_camera(survey.camera),
            "psf_sigma": survey.psf_sigma,
            "box": survey.box,
            "threshold": self.threshold,
            "background": "temporal" if survey.reader.is_temporal else "local",
            "estimated": [*survey.estimated, *["threshold"] * (self.settings.threshold is None)],
            "notes": list(survey.notes),
            "rejected": dict(sorted(rejected.items())),
            "clear_peaks": dict(sorted(clear.items())),
            "history": [],
            **psf_misfit(self, self._calibration, locs),
        }
        return locs

    def detect(self, span: range) -> tuple[Frames, Peaks]:
        """These frames, and the spots in the part of them that the run looks at."""
        frames = self.survey.read(span, self.settings.seed)
        return frames, self.finder.detector.find(frames, self.threshold, self.finder.region)

    def _calibrate(self) -> None:
        """Find which way the run gets z, if any."""
        self._calibration = found = calibration_of(self.settings)
        self._widths = found if isinstance(found, AstigmaticCalibration) else None
        placed = found.for_movie(self.movie) if isinstance(found, PsfCalibration) else None
        self._measured = Spline.of(placed, self.settings.box) if placed else None

    @property
    def _beads_pixel_size_nm(self) -> float | None:
        return self._calibration.pixel_size_nm if self._calibration else None

    def _surveyed(self) -> Survey:
        settings, widths = self.settings, self._widths
        return survey_movie(
            self.movie,
            settings.camera,
            box=settings.box or (widths.box if widths else None),
            psf_sigma=settings.psf_sigma or (widths.psf_sigma if widths else None),
            is_astigmatic=widths is not None,
            measured=self._measured,
            is_temporal=settings.background != "local",
        )

    def _finder(self, settings: Settings, region: Region) -> Finder:
        if self._calibration:
            self._calibration.check_pixel_size(self.survey.camera.pixel_size_nm)
        traits, box = self.survey.traits, self.survey.box
        return Finder(settings, traits, box, self.threshold, self._measured, self.angle, region)

    def _devices(self, threads: int | None) -> AbstractContextManager[Devices]:
        is_small = self.settings.method == "hybrid" and (
            len(self.movie) * self._frame_pixels < _FEWEST_PIXELS
        )
        wanted, check = suited(self.settings.device, is_small=is_small), check_for(self.finder)
        return open_devices(wanted, threads, check=check, home=self.movie.card_index)

    @property
    def _blocks(self) -> list[range]:
        """The chunks that linking needs, since its rows depend on where they end. Else none."""
        return (
            blinks.blocks_of(self.frames, self._frame_pixels) if self.settings.link_frames else []
        )

    @property
    def _most_frames(self) -> int:
        return max(1, CHUNK_PIXELS // self._frame_pixels)

    @property
    def _frame_pixels(self) -> int:
        return int(self.movie.shape[1] * self.movie.shape[2])

    def _local_chunks(self, devices: Devices) -> Generator[Chunk, None, None]:
        """Each thread takes a chunk from reading to rows, so reading overlaps with fitting."""

        def timed(frames: range) -> tuple[Chunk, float]:
            start = time.perf_counter()
            return self._chunk(frames, devices), time.perf_counter() - start

        # Each of a card's streams has a thread that waits for it, while the others read on.
        threads = devices.threads + devices.streams
        pending: deque[Future[tuple[Chunk, float]]] = deque()
        most = min(self._most_frames, _PIXELS_IN_FLIGHT // threads // self._frame_pixels)
        if "cpu" not in devices.names:  # cards want whole blocks, and so get only a few readers
            threads, most = min(threads, 2 * devices.streams + 2), self._most_frames
        pool = ThreadPoolExecutor(threads, "psfit-chunk")
        blocks = deque(self._blocks)
        left, size = self.frames, max(1, most // 64)
        try:
            while left or pending:
                while left and len(pending) < 2 * threads:  # so that a slow chunk idles none
                    share = min(size, max(-(-len(left) // threads), size // 4))  # to end together
                    share = len(blocks.popleft()) if blocks else share
                    pending.append(pool.submit(timed, left[:share]))
                    left = left[share:]
                chunk, seconds = pending.popleft().result()
                affordable = int(len(chunk.frames) * CHUNK_SECONDS / max(seconds, 1e-6))
                size = max(1, min(affordable, 8 * size, most))
                yield chunk
        finally:
            pool.shutdown(cancel_futures=True)

    def _chunk(self, span: range, devices: Devices) -> Chunk:
        margin = blinks.MARGIN if self.settings.link_frames and span else 0
        start, stop = span.start - margin, span.stop + margin
        wider = (
            range(max(start, self.frames.start), min(stop, self.frames.stop)) if margin else span
        )
        return self._as_chunk(span, self._found(span, wider, devices))

    def _found(
        self, span: range, wider: range, devices: Devices, *, with_peaks: bool = False
    ) -> list[_Found]:
        """The rows of `span`, which lies within the `wider` frames that are fitted, in pieces."""
        finder, settings = self.finder, self.settings
        edges = np.subtract(self._region, 0.5) if settings.region else (-np.inf, np.inf) * 2

        def work(cameras: list[Frames]) -> _Found:
            frames = self.survey.together(cameras)
            peaks = finder.detector.find(frames, self.threshold, finder.region)
            if settings.link_frames:
                rows = localize_blinks(finder, frames, peaks)
            else:
                rows = finder.localize(frames, peaks)
            ends = span.start - frames.first, span.stop - frames.first
            kept = good_rows(rows, Wanted._make((*ends, *edges, CLEAR * self.threshold)))
            places = on_host(peaks.rows)[0][:, :2] if with_peaks else np.zeros((0, 2), np.float32)
            return _Found(frames.first, *kept, places)

        sources = self.survey.fetch(wider, settings.seed)
        block = Block(sources, work, self._frame_pixels, is_whole=settings.link_frames)
        return list(devices.run(block, inline=True))

    def _as_chunk(self, span: range, pieces: list[_Found]) -> Chunk:
        parts = [as_columns(each.good, self.finder.extra_columns, each.first) for each in pieces]
        columns = parts[0] if len(parts) == 1 else _as_columns(_as_table(parts))
        rejected = sum((each.every for each in pieces), Counter[str]())
        clear = sum((each.clear for each in pieces), Counter[str]())
        del rejected["ok"]
        if self.settings.link_frames:
            columns["blink"] = pieces[0].good[:, BLINK].astype(np.intp)
            columns = _as_columns(blinks.as_blinks(_as_table([columns])))
        if self._widths is not None:
            table, rejected["outside_z_range"] = assign_z(_as_table([columns]), self._widths)
            columns = _as_columns(table)
        return Chunk(span, columns, dict(+rejected), dict(clear))


def doubts_of_table(locs: pd.DataFrame) -> list[str]:
    """A sentence for the user if many of a run's clear spots got no row, or most of its fits."""
    for counts, kept, most, what in (
        (
            locs.attrs["clear_peaks"],
            locs.attrs["clear_peaks"].get("ok", 0),
            _MOST_LOST,
            "clear spots",
        ),
        (locs.attrs["rejected"], len(locs), 0.5, "fits"),
    ):
        lost = {why: n for why, n in counts.items() if why not in _HARMLESS}
        total = sum(lost.values())
        if total > max(most * (total + kept), _FEW):
            commonest = max(lost, key=lost.__getitem__)
            cure = _CURES.get(
                commonest, "check the camera, {psf_sigma} (a standard deviation) and {box}"
            )
            lead = f"{total:,} of {total + kept:,} {what} were rejected, most as {commonest}"
            return [worded("{}: {}.", lead, worded(cure))]
    return doubts_of_misfit(locs)


def _with_pixel_size(survey: Survey, size: float | None) -> Survey:
    """A calibration holds only for pixels of its own `size`, so a movie that names none has it."""
    if size is None or survey.camera.pixel_size_nm is not None:
        return survey
    note = f"The pixel size of {size:g} nm is the calibration's, as the movie names none."
    camera = replace(survey.camera, pixel_size_nm=size)
    return replace(survey, camera=camera, notes=(*survey.notes, note))


def _as_table(parts: list[Columns]) -> pd.DataFrame:
    columns: Columns = {
        name: np.concatenate([part[name] for part in parts], dtype=_wide(values))
        for name, values in parts[0].items()
    }
    return pd.DataFrame(columns, copy=False)


def _as_columns(table: pd.DataFrame) -> Columns:
    return {str(name): values.to_numpy() for name, values in table.items()}


def _wide(values: NDArray[Any]) -> type:
    return np.float64 if values.dtype.kind == "f" else np.int64


def _frames_of(settings: Settings, length: int) -> range:
    start, stop = settings.frames or (0, None)
    if settings.frames and start >= length:
        raise PsfitError(
            f"frames starts at {start} but the movie has only {length}, counted from 0: "
            "start earlier."
        )
    return range(length)[start:stop]


def _region_of(settings: Settings, shape: tuple[int, ...]) -> tuple[int, int, int, int]:
    _, height, width = shape
    top, bottom, left, right = settings.region or (0, height, 0, width)
    if settings.region and (top >= height or left >= width):
        raise PsfitError(
            f"region {settings.region} lies outside the frames of {height}×{width} pixels: "
            "give it as (y_start, y_stop, x_start, x_stop)."
        )
    return top, min(bottom, height), left, min(right, width)
