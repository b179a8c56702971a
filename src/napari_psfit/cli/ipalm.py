"""``psfit ipalm``: three cameras' movies in, a table with z out."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Any

import click

from napari_psfit.cli import options, running
from napari_psfit.cli.table_options import PATH, TABLE_OUTPUT
from napari_psfit.settings import RUN_SETTINGS

_SETTINGS = ("threshold", "background", "max_emitters", "link_frames", "seed")


@click.command("ipalm", no_args_is_help=True)
@click.argument("movies", type=PATH, nargs=-1, required=True, metavar="MOVIE1 MOVIE2 MOVIE3")
@click.option("--calibration", required=True, type=PATH, help="From `psfit calibrate ipalm`.")
@click.option("-o", "--output", required=True, type=PATH, help=TABLE_OUTPUT)
@click.option("--overwrite", is_flag=True, help="Replace a table that is there.")
@options.index_flag
@options.frames_flag
@options.region_flag
@options.cameras_flags
@options.flags_of({name: RUN_SETTINGS[name] for name in _SETTINGS})
@options.device_flag
@options.flag_of(RUN_SETTINGS["threads"])
@running.flags
def command(
    movies: tuple[Path, ...],
    calibration: Path,
    output: Path,
    index: dict[str, int] | None,
    **flags: Any,
) -> None:
    """Localize an iPALM recording in three dimensions."""
    from napari_psfit.pipeline.ipalm import ipalm_job

    how = {name: flags.pop(name) for name in ("overwrite", "scheduler", "quiet")}
    settings, cameras = options.take_run_of_cameras(None, flags, 3)
    job = partial(ipalm_job, movies, calibration, settings, cameras=cameras, index=index)
    locs = running.localize_into(output, job, [*movies, calibration], **how)
    click.echo(
        f"{len(locs):,} localizations, {locs['z_doubtful'].sum():,} of them in a doubtful period. "
        f"Wrote {output}"
    )
