"""``psfit localize-channels``: several cameras' movies in, one table out."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Any

import click

from napari_psfit.cli import options, running
from napari_psfit.cli.table_options import PATH, TABLE_OUTPUT
from napari_psfit.settings import RUN_SETTINGS


@click.command("localize-channels", no_args_is_help=True)
@click.argument("movies", type=PATH, nargs=-1, required=True, metavar="MOVIE...")
@click.option(
    "--calibration",
    required=True,
    type=PATH,
    help="From `psfit calibrate channels`, or for z from `psfit calibrate psf --cameras`.",
)
@click.option("-o", "--output", required=True, type=PATH, help=TABLE_OUTPUT)
@click.option("--overwrite", is_flag=True, help="Replace a table that is there.")
@options.settings_flag
@options.index_flag
@options.cameras_flags
@options.flags_of({name: one for name, one in RUN_SETTINGS.items() if name != "method"})
@running.flags
def command(
    movies: tuple[Path, ...],
    calibration: Path,
    output: Path,
    settings_file: str | None,
    index: dict[str, int] | None,
    **flags: Any,
) -> None:
    """Fit the channels of one recording together: biplane, or dyes by ratio.

    Give a movie for each channel, one with an axis of channels, or a split camera's whole frames.
    """
    from napari_psfit.pipeline.channel_job import channel_job

    how = {name: flags.pop(name) for name in ("overwrite", "scheduler", "quiet")}
    count = len(movies) if len(movies) > 1 else None
    settings, cameras = options.take_run_of_cameras(settings_file, flags, count)
    job = partial(channel_job, movies, calibration, settings, cameras=cameras, index=index)
    locs = running.localize_into(output, job, [*movies, calibration], **how)
    click.echo(f"{len(locs):,} localizations. Wrote {output}")
