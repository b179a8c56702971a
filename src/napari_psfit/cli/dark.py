"""``psfit dark``: an sCMOS camera's maps, from a movie taken in the dark."""

from __future__ import annotations

from pathlib import Path

import click

from napari_psfit.base.errors import warn
from napari_psfit.cli.options import index_flag
from napari_psfit.cli.table_options import PATH


@click.command("dark", no_args_is_help=True)
@click.argument("movie", type=PATH)
@click.option(
    "-o",
    "--output",
    required=True,
    type=PATH,
    metavar="NAME",
    help="Writes NAME_offset.tif and NAME_variance.tif.",
)
@index_flag
@click.option("--overwrite", is_flag=True, help="Replace outputs that are there.")
def command(movie: Path, output: Path, index: dict[str, int] | None, overwrite: bool) -> None:
    """Make a camera's offset and variance maps from a dark movie.

    Record MOVIE with the camera capped, and with the region, exposure and readout mode of the
    experiment. Give the maps to `psfit localize` as --offset and --variance.
    """
    from napari_psfit.camera.dark import measure_dark
    from napari_psfit.io.dark_maps import map_paths, write_maps
    from napari_psfit.io.movies import Movie, open_stack

    stack = open_stack(movie)
    paths = map_paths(output, movie=stack.files, overwrite=overwrite)
    dark = measure_dark(Movie(stack, index))
    for doubt in dark.doubts:
        warn(doubt)
    write_maps(dark.camera, paths)
    click.echo(f"{dark}. Wrote {paths['offset']} and {paths['variance']}")
