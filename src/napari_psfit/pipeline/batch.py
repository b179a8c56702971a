"""Many movies or tables in turn, for the commands and the widget alike.

A bad input does not stop the others, and a finished output is skipped, so a batch that was cut
short is resumed by running it again. It goes on within the movie that it had come to.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from napari_psfit.base.errors import DeviceError, PsfitError, worded
from napari_psfit.io.movies import Movie, open_stack
from napari_psfit.io.movies.growing import Recording
from napari_psfit.io.tables import check_output, read_attrs
from napari_psfit.pipeline.outputs import check_finished, fingerprint
from napari_psfit.pipeline.table_files import TableTask
from napari_psfit.progress import checkpoint, tracked
from napari_psfit.settings import Settings

if TYPE_CHECKING:
    import pandas as pd

    from napari_psfit.pipeline.job import Chunk
    from napari_psfit.pipeline.stream import Stream
    from napari_psfit.pipeline.survey import Survey


@dataclass(kw_only=True)
class Batch:
    """How each input has fared. Results go to `say`; warnings and errors go to `tell`."""

    say: Callable[[str], None]
    tell: Callable[[str], None]
    overwrite: bool = False
    noun: str = "table"
    verb: str = "done"
    total: int = 0
    done: int = 0
    skipped: int = 0
    failed: list[Path] = field(default_factory=list)

    def each(
        self, make: Callable[[Path, Path], bool], paths: Sequence[Path], outputs: Sequence[Path]
    ) -> None:
        """Call `make`, which is false if it had nothing to do. Go on past any input that fails."""
        self.total = len(paths)
        for path, output in zip(paths, outputs, strict=True):
            self.one(make, path, output)

    def one(self, make: Callable[[Path, Path], bool], path: Path, output: Path) -> None:
        checkpoint()
        try:
            self.count(make(path, output))
        except DeviceError:
            raise
        except Exception as error:
            kind = "" if isinstance(error, PsfitError) else f"{type(error).__name__}: "
            self.tell(worded("Error: {}: {}{}", path.name, kind, error))
            self.failed.append(path)

    def count(self, is_new: bool) -> None:
        self.done, self.skipped = self.done + is_new, self.skipped + (not is_new)

    def apply(self, task: TableTask, table: Path, output: Path | None) -> bool:
        """Make `output` from `table`, unless it is made."""
        stamp = task.stamp(table)
        if output is not None and output.exists() and not self.overwrite:
            task.check_finished(output, stamp)
            return self._skip(table, f"{output} is finished")
        _, words = task.make([table], output, self.overwrite, stamp)
        self.say(f"{table.name}: {words}" + (f" -> {output}" if output else ""))
        return True

    def summary(self) -> str:
        """What was done, in a line, and the inputs that failed."""
        return "\n".join([self._headline(), *(f"Failed: {path}" for path in self.failed)])

    def _headline(self) -> str:
        counts = {self.verb: self.done, "skipped": self.skipped, "failed": len(self.failed)}
        if left := self.total - sum(counts.values()):
            counts["left for the next run"] = left
        parts = ", ".join(f"{count:,} {what}" for what, count in counts.items())
        return f"{_counted(self.total, self.noun)}: {parts}."

    def _skip(self, path: Path, reason: str) -> bool:
        self.say(f"{path.name}: skipped, as {reason}")
        return False


def tracked_chunks(stream: Stream, name: str) -> Generator[Chunk, None, None]:
    left = len(stream.frames) - stream.frames_done
    yield from tracked(stream.chunks(), left, f"frames of {name}", lambda c: len(c.frames))


@dataclass(kw_only=True)
class MovieBatch(Batch):
    """Localizes movies, each into a table of its own. Those are written as their rows come."""

    settings: Settings
    index: dict[str, int] | None = None
    chunks: Callable[[Stream, str], Generator[Chunk, None, None]] = tracked_chunks
    noun: str = "movie"
    verb: str = "localized"
    _rows: int = 0
    _seen: dict[frozenset[Path], Path] = field(default_factory=dict)
    _start: float = field(default_factory=time.monotonic)

    def process(self, path: Path, output: Path) -> bool:
        """Make one movie's table, unless it is made."""
        stack = open_stack(path)
        files = frozenset(stack.files if len(stack.files) > 1 else [path])
        if self._seen.setdefault(files, path) != path:  # OME-TIFF files that name each other
            return self._skip(path, f"it is part of {self._seen[files].name}")
        return self.localize(Recording(Movie(stack, self.index)), path, output)

    def localize(self, recording: Recording, path: Path, output: Path) -> bool:
        """As `process`, for a movie that may still be growing."""
        check_output(output)
        if output.exists() and not self.overwrite:
            self._check_finished(recording, output)
            return self._skip(path, f"{output} is finished")

        # Only now, so that skipping loads no compiler.
        from napari_psfit.pipeline.job import doubts_of_table
        from napari_psfit.pipeline.sinks import written_run
        from napari_psfit.pipeline.stream import Stream

        def tell(words: str, *, is_doubt: bool = False) -> None:
            self.tell(worded("{}{}: {}", "Warning: " * is_doubt, path.name, words))

        def tell_of(survey: Survey) -> None:
            for note in survey.notes:
                tell(note, is_doubt=note in survey.doubts)

        stream = Stream(recording, self.settings, tell_of)
        with written_run(stream, output, self.chunks(stream, path.name), tell) as table:
            for doubt in doubts_of_table(table):
                tell(doubt, is_doubt=True)
            table.attrs["fingerprint"] = fingerprint(recording.wait_for(0), self.settings)
            check_output(output, overwrite=self.overwrite)  # another run may have got there first
        self._rows += len(table)
        self.say(f"{path.name}: {_describe(table, len(stream.frames))} -> {output}")
        return True

    def _check_finished(self, recording: Recording, output: Path) -> None:
        """A movie that has outgrown the table is refused at once, and not when it has ended."""
        shape = read_attrs(output).get("movie_shape")
        movie = recording.wait_for(shape[0] + 1 if isinstance(shape, list) and shape else 1)
        check_finished(output, self.settings, fingerprint(movie, self.settings))

    def _headline(self) -> str:
        seconds = time.monotonic() - self._start
        return f"{super()._headline()} {_counted(self._rows, 'localization')} in {seconds:.1f} s."


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _describe(table: pd.DataFrame, frames: int) -> str:
    text = f"{_counted(len(table), 'localization')} in {_counted(frames, 'frame')}"
    rejected = ", ".join(f"{n:,} {why}" for why, n in table.attrs["rejected"].items() if n)
    return f"{text} (rejected: {rejected})" if rejected else text
