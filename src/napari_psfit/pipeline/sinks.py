"""Where a stream's chunks go: into a table for each block, or into a file that can be resumed."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import pandas as pd

from napari_psfit._version import __version__
from napari_psfit.fit.emitters import Columns
from napari_psfit.io.long_table import LongTable
from napari_psfit.io.tables import finish
from napari_psfit.io.tables.journal import Journal, journal_of
from napari_psfit.pipeline.chunks import Chunk, as_table, columns_of, record_of
from napari_psfit.pipeline.job import Job
from napari_psfit.pipeline.misfit import FEWEST_ROWS, MIDDLE_ROWS, psf_misfit
from napari_psfit.pipeline.outputs import describe_run, fingerprint
from napari_psfit.pipeline.stitcher import Stitcher
from napari_psfit.pipeline.stream import Stream
from napari_psfit.pipeline.table_files import content_of


def block_tables(stream: Stream, client: Any = None) -> Generator[pd.DataFrame, None, None]:
    """The rows of each block, with the ``attrs`` of the run so far.

    A linked blink comes with the block in which it is seen to have ended.
    """
    stitcher, waiting, counts, misfit, rows = None, [], list[Chunk](), None, 0
    with closing(stream.chunks(client)) as chunks:
        for chunk in chunks:
            waiting.append(chunk)
            if not stream.ends_block(chunk):
                continue
            job, locs = stream.job, as_table([one.columns for one in waiting])
            assert job is not None
            if misfit is None and len(locs) >= FEWEST_ROWS:
                misfit = psf_misfit(job, job.rig.calibration, locs)  # once, and early
            if job.settings.link_frames:
                stitcher = stitcher or Stitcher(job.frames.step)
                locs = stitcher.add(locs, [one.frames for one in waiting], is_last=stream.is_done)
            counts, waiting = [Chunk.joined([*counts, *map(_without_rows, waiting)])], []
            locs.index = pd.RangeIndex(rows, rows := rows + len(locs))
            locs.attrs = job.table(counts).attrs | (misfit or {})
            yield locs


def rows_so_far(job: Job, chunks: list[Chunk]) -> pd.DataFrame:
    """As `Job.table`, without what takes long: stitching, and the look at the PSF."""
    locs = as_table([chunk.columns for chunk in chunks])
    locs.attrs = job.table([Chunk.joined([*map(_without_rows, chunks)])]).attrs
    return locs


@contextmanager
def written_run(
    stream: Stream,
    output: Path,
    chunks: Generator[Chunk, None, None],
    tell: Callable[[str], None],
    inputs: Any = None,
) -> Iterator[Any]:
    """Keep the stream's `chunks` beside `output`, after those that an earlier run has left there.

    Gives their table, mostly a `LongTable`, whose ``attrs`` may be added to, and then writes it.
    `inputs` stand for whatever the rows depend on, besides the settings and the first movie.
    """
    made_with = json.dumps([__version__, describe_run(stream.settings), inputs], default=str)
    made_with = hashlib.sha256(made_with.encode()).hexdigest()[:16]
    with journal_of(output) as kept:
        if _resume(stream, kept, made_with):
            tell(f"Going on at frame {stream.done:,}, from {kept.path.name!r}.")
        elif kept.records:
            tell(f"{kept.path.name!r} is of other frames or settings, so the run begins anew.")
        try:
            with closing(chunks):
                _keep(stream, chunks, kept, made_with)
            assert stream.job is not None
            table = _table_of(kept, stream.job)
            yield table
            finish(kept, table, output)
        except BaseException:
            if kept.records and stream.frames_done:
                tell(
                    f"The rows so far are kept in {str(kept.path)!r}: run the same again to go "
                    "on, or make a table of them with `psfit convert`."
                )
            raise


def inputs_of(job: Job, calibration: Path) -> list[Any]:
    """For `written_run`, of several cameras."""
    views = [[fingerprint(view.movie, job.settings), view.crop] for view in job.rig.views]
    return [views, [repr(one.camera) for one in job.survey.cameras], content_of(calibration)]


def _resume(stream: Stream, kept: Journal, made_with: str) -> bool:
    """Move the stream past the chunks that are kept, if they are those that it would make."""
    notes = [record.note for record in kept.records]
    if not notes or not all(isinstance(a, dict) and a.get("made_with") == made_with for a in notes):
        return False
    frames = range(*notes[-1]["frames"])
    length = notes[-1]["length"]
    movie = stream.recording.wait_for((length or frames[-1]) + 1)
    if len(movie) <= frames[-1] or length not in (None, len(movie)):
        return False
    for note in (notes[0], notes[len(notes) // 2], notes[-1]):
        if note["digest"] != _digest(stream, range(*note["frames"])):
            return False
    stream.done, stream.window = frames[-1] + frames.step, notes[-1]["window"]
    return True


def _keep(stream: Stream, chunks: Iterator[Chunk], kept: Journal, made_with: str) -> None:
    is_anew, known, attrs = not stream.frames_done, None, {}
    for chunk in chunks:
        job, frames = stream.job, chunk.frames
        assert job is not None
        if known is not job:  # what unfinished work says of itself, which is without the counts
            known, attrs = job, job.table([_without_rows(chunk)]).attrs
            attrs = {name: attrs[name] for name in attrs.keys() - record_of([chunk]).keys()}
        if is_anew:  # only now is other work given up
            is_anew = False
            kept.clear()
        rows = as_table([chunk.columns])
        rows.attrs = attrs | {"frames": [job.frames.start, frames.stop]}
        has_end = stream.window is None or frames[-1] >= job.settled(len(job.movie))
        note = {
            "made_with": made_with,
            "digest": _digest(stream, frames),
            "window": stream.window,
            "length": len(job.movie) if has_end else None,  # if the rows depend on it
            "frames": [frames.start, frames.stop, frames.step],
            "counts": {one.name: getattr(chunk, one.name) for one in fields(chunk)[2:]},
        }
        kept.append(rows, note)


def _digest(stream: Stream, frames: range) -> str:
    movie = stream.recording.wait_for(1)
    digest = hashlib.sha256(repr((movie.shape[1:], movie.index, movie.camera)).encode())
    digest.update(movie.read(frames[-1], frames[-1] + 1).tobytes())
    return digest.hexdigest()[:16]


def _table_of(kept: Journal, job: Job) -> pd.DataFrame | LongTable:
    """As `Job.table` of the chunks that are kept."""
    table, notes = kept.table(), [record.note for record in kept.records]

    def chunk_of(note: Mapping[str, Any], columns: Columns) -> Chunk:
        return Chunk(range(*note["frames"]), columns, **note["counts"])

    if job.rig.finish is not None:  # which needs all rows
        return job.table(map(chunk_of, notes, map(columns_of, kept.parts())))
    if job.settings.link_frames:
        table = _stitched(kept, [range(*note["frames"]) for note in notes])
    no_rows = columns_of(table.head)
    attrs = job.table([Chunk.joined([chunk_of(note, no_rows) for note in notes])]).attrs
    if job.rig.calibration is not None:
        attrs |= psf_misfit(job, job.rig.calibration, table.middle(MIDDLE_ROWS))
    table.head.attrs = attrs
    return table


def _stitched(kept: Journal, spans: list[range]) -> LongTable:
    """In the order of first frames. The blinks that outlast their chunks are found beforehand."""

    def ended() -> Iterator[tuple[range, pd.DataFrame]]:
        stitcher = Stitcher(spans[0].step)
        for span, part in zip(spans, kept.parts(), strict=True):
            own = range(stitcher.rows, stitcher.rows + len(part))
            yield own, stitcher.add(part, [span], is_last=span is spans[-1])

    count, earlier = 0, []
    for own, rows in ended():
        count += len(rows)
        earlier.append(rows[rows.index < own.start])
    late = pd.concat(earlier).sort_index()

    def read(_: list[Any]) -> Iterator[pd.DataFrame]:
        for own, rows in ended():
            yield pd.concat(
                [rows.loc[own.start :], late.loc[own.start : own.stop - 1]]
            ).sort_index()

    return LongTable(late.iloc[:0].reset_index(drop=True), count, read)


def _without_rows(chunk: Chunk) -> Chunk:
    return replace(chunk, columns={name: v[:0].copy() for name, v in chunk.columns.items()})
