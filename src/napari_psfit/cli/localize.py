"""``psfit localize``: movies in, a table for each out."""

from __future__ import annotations

from contextlib import ExitStack
from functools import partial
from typing import Any

import click

from napari_psfit.cli import SHOWS_PROGRESS, options, running, tell
from napari_psfit.cli.batches import run_batch, summarized
from napari_psfit.cli.table_options import TABLE_FORMATS
from napari_psfit.settings import ALL_SETTINGS, Settings


@click.command("localize", no_args_is_help=True)
@click.argument("movies", nargs=-1, required=True, metavar="MOVIE...")
@click.option(
    "-o",
    "--output",
    required=True,
    metavar="OUT",
    help="The table (.csv or .hdf5), or a folder for a table of each movie.",
)
@click.option(
    "--format",
    "extension",
    type=click.Choice(TABLE_FORMATS),
    help="Of the tables in a folder.  [default: csv]",
)
@click.option("--overwrite", is_flag=True, help="Replace tables that exist, finished ones too.")
@click.option(
    "--follow",
    is_flag=True,
    help="Localize a movie while it is being recorded. Of a folder, each new movie too.",
)
@click.option(
    "--wait-s",
    type=click.FloatRange(min=0, min_open=True),
    help="With --follow, end after this many seconds without a new frame.  [default: 30]",
)
@options.settings_flag
@options.index_flag
@options.flags_of(ALL_SETTINGS)
@running.flags
def command(
    movies: tuple[str, ...],
    output: str,
    extension: str | None,
    overwrite: bool,
    follow: bool,
    wait_s: float | None,
    settings_file: str | None,
    index: dict[str, int] | None,
    scheduler: str | None,
    quiet: bool,
    **flags: Any,
) -> None:
    """Find and fit the spots in movies.

    Camera values, --box and --psf-sigma that are not given come from the movie. A bad movie does
    not stop the others, and those that are finished are skipped when the command is run again.
    One that was cut short goes on where it stopped.
    """
    from napari_psfit.io.movies import first_file
    from napari_psfit.io.movies.growing import DEFAULT_WAIT_S, recording_of
    from napari_psfit.pipeline.batch import MovieBatch
    from napari_psfit.pipeline.folder import follow_folder
    from napari_psfit.pipeline.outputs import names_a_file, plan_outputs

    if wait_s and not follow:
        raise click.UsageError("--wait-s is for --follow: give that too.")
    if follow and (len(movies) > 1 or scheduler):
        raise click.UsageError("--follow takes one movie or folder, and no --scheduler.")
    settings = options.take_settings(settings_file, flags)
    _check_inputs(settings, is_local=scheduler is None)
    click.get_current_context().meta[SHOWS_PROGRESS] = not quiet
    paths = list(dict.fromkeys(map(first_file, movies)))
    with ExitStack() as cleanup:
        client = cleanup.enter_context(running.connect(scheduler)) if scheduler else None
        batch = MovieBatch(
            say=click.echo,
            tell=tell,
            overwrite=overwrite,
            settings=settings,
            index=index,
            chunks=partial(running.with_bar, client=client, quiet=quiet),
        )
        wait_s = wait_s or DEFAULT_WAIT_S
        if follow and not quiet:
            tell(f"Following {str(paths[0])!r}, until it has been still for {wait_s:g} s.")
        if follow and paths[0].is_dir() and not names_a_file(output):
            with summarized(batch):
                follow_folder(batch, paths[0], output, extension, wait_s)
            return
        outputs = plan_outputs(paths, output, extension, index)
        if len(paths) > 1:
            run_batch(batch, batch.process, paths, outputs)
            return
        make = partial(batch.localize, recording_of(paths[0], index, wait_s)) if follow else None
        batch.total = 1
        batch.count((make or batch.process)(paths[0], outputs[0]))  # whose error is the command's
        click.echo(batch.summary())


def _check_inputs(settings: Settings, *, is_local: bool) -> None:
    """Refuse once, and now, what would fail for every movie."""
    from napari_psfit.compute.devices import check_device
    from napari_psfit.fit.devices import open_devices

    check_device(settings.device)
    if settings.z_calibration is not None:
        from napari_psfit.calibration.read import as_z_calibration

        as_z_calibration(settings.z_calibration)
    if is_local and settings.device != "auto":
        with open_devices(settings.device, settings.threads):
            pass
