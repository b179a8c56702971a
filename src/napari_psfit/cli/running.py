"""What the commands that localize have in common: the cluster, the bar and the report."""

from __future__ import annotations

import sys
from collections.abc import Callable, Generator, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from napari_psfit.base.errors import PsfitError, worded
from napari_psfit.cli import SHOWS_PROGRESS, options, tell

if TYPE_CHECKING:
    from napari_psfit.pipeline.job import Chunk, Job
    from napari_psfit.pipeline.stream import Stream

flags = options.flags(
    click.option("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster at this address."),
    click.option("-q", "--quiet", is_flag=True, help="Show no progress bar."),
)


def localize_into(
    output: Path,
    make_job: Callable[[], Job],
    inputs: Sequence[Path],
    *,
    overwrite: bool,
    scheduler: str | None,
    quiet: bool,
) -> Any:
    """Run the job of one recording, and write its table. The last input is its calibration."""
    from napari_psfit.io.tables import check_output
    from napari_psfit.pipeline.job import doubts_of_table
    from napari_psfit.pipeline.sinks import inputs_of, written_run
    from napari_psfit.pipeline.stream import Stream

    check_output(output, overwrite=overwrite)
    if any(output.resolve() == path.resolve() for path in inputs):
        raise PsfitError(f"{str(output)!r} is one of the inputs: give -o another name.")
    click.get_current_context().meta[SHOWS_PROGRESS] = not quiet
    with ExitStack() as cleanup:
        client = cleanup.enter_context(connect(scheduler)) if scheduler else None
        job = make_job()
        for note in job.survey.notes:
            tell(worded("{}{}", "Warning: " * (note in job.survey.doubts), note))
        stream, made_from = Stream.of(job), inputs_of(job, inputs[-1])
        chunks = with_bar(stream, inputs[0].name, client=client, quiet=quiet)
        with written_run(stream, output, chunks, tell, made_from) as locs:
            for doubt in doubts_of_table(locs):
                tell(worded("Warning: {}", doubt))
            check_output(output, overwrite=overwrite)  # another run may have got there first
    return locs


def connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise PsfitError('--scheduler needs Dask: pip install "napari-psfit[cluster]".') from None
    try:
        return Client(address, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise PsfitError(
            f"No Dask scheduler answers at {address!r} ({error}): give the address that "
            "`dask scheduler` prints."
        ) from error


def with_bar(
    stream: Stream, name: str, *, client: Any, quiet: bool
) -> Generator[Chunk, None, None]:
    from tqdm import tqdm

    found, bar = 0, None
    with ExitStack() as cleanup:
        for chunk in cleanup.enter_context(closing(stream.chunks(client))):
            bar = (
                bar
                if bar is not None
                else cleanup.enter_context(
                    tqdm(
                        total=len(stream.frames),
                        initial=stream.frames_done - len(chunk.frames),
                        desc=name,
                        unit=" frames",
                        disable=quiet,
                        mininterval=0.1 if sys.stderr.isatty() else 10,  # a log keeps every update
                    )
                )
            )
            found, bar.total = found + len(chunk.columns["x"]), len(stream.frames)
            bar.set_postfix_str(", ".join([f"{found:,} found", *stream.pace]), refresh=False)
            bar.update(len(chunk.frames))
            if stream.pace and stream.ends_block(chunk):  # as a long wait may follow
                bar.refresh()
            yield chunk
