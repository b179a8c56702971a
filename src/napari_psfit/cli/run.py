"""``psfit run``: a recipe for many movies or tables."""

from __future__ import annotations

from functools import partial
from pathlib import Path

import click

from napari_psfit.cli import SHOWS_PROGRESS, running, tell
from napari_psfit.cli.batches import summarized
from napari_psfit.cli.table_options import PATH, TABLE_FORMATS


@click.command("run", no_args_is_help=True)
@click.argument("recipe", type=PATH)
@click.argument("inputs", type=PATH, nargs=-1, required=True, metavar="INPUT...")
@click.option("-o", "--output", required=True, type=PATH, help="The folder for the results.")
@click.option("--regions", type=PATH, help="The folder of each input's NAME_regions.json.")
@click.option(
    "--channel",
    "channels",
    multiple=True,
    metavar="WORD",
    help="The word that marks a channel's files, once for each channel.",
)
@click.option("--calibration", type=PATH, help="By which the channels are fitted together.")
@click.option(
    "--format",
    "extension",
    type=click.Choice(TABLE_FORMATS),
    default="hdf5",
    show_default=True,
    help="Of the final tables.",
)
@click.option("--overwrite", is_flag=True, help="Replace results that are there.")
@click.option("-q", "--quiet", is_flag=True, help="Show no progress bar.")
def command(
    recipe: Path,
    inputs: tuple[Path, ...],
    output: Path,
    regions: Path | None,
    channels: tuple[str, ...],
    calibration: Path | None,
    extension: str,
    overwrite: bool,
    quiet: bool,
) -> None:
    """Do to many movies or tables what was done to one.

    RECIPE is a file from the widget's Recipe tab, or any table that psfit wrote. Inputs that are
    finished are skipped when the command is run again.
    """
    from napari_psfit.pipeline.recipe import load_recipe
    from napari_psfit.pipeline.run_recipe import RecipeBatch, amended
    from napari_psfit.pipeline.summary import PAGE

    click.get_current_context().meta[SHOWS_PROGRESS] = not quiet
    batch = RecipeBatch(
        say=click.echo,
        tell=tell,
        recipe=amended(load_recipe(recipe), channels, calibration),
        regions=regions,
        extension=extension,
        overwrite=overwrite,
        chunks=partial(running.with_bar, client=None, quiet=quiet),
    )
    with summarized(batch):
        batch.run(inputs, output)
        click.echo(f"See {output / PAGE}")
