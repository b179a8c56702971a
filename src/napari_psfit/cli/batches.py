"""What the commands that take many movies or tables have in common."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from napari_psfit.pipeline.batch import Batch


def run_batch(
    batch: Batch, make: Callable[[Path, Path], bool], paths: Sequence[Path], outputs: Sequence[Path]
) -> None:
    with summarized(batch):
        batch.each(make, paths, outputs)


@contextmanager
def summarized(batch: Batch) -> Iterator[None]:
    """End with a summary, also after Ctrl-C, and with the status 1 if an input failed."""
    try:
        yield
    except KeyboardInterrupt:
        click.echo(batch.summary())
        raise
    click.echo(batch.summary())
    if batch.failed:
        raise click.exceptions.Exit(1)
