"""``psfit render``: a table as a picture."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from napari_psfit.cli.table_options import check_export, table_options


@click.command("render")
@table_options("The picture to write: .tif with its scale, or .png with a scale bar.")
@click.option(
    "--method",
    type=click.Choice(["auto", "gaussian", "histogram"]),
    default="auto",
    help="By default, Gaussians if the table has errors.",
)
@click.option("--zoom", type=float, help="Picture pixels per camera pixel.  [default: up to 10]")
@click.option("--bin-nm", type=float, help="The size of a picture pixel, in place of --zoom.")
@click.option(
    "--region",
    type=float,
    nargs=4,
    metavar="Y_START Y_STOP X_START X_STOP",
    help="The camera pixels to draw.  [default: the movie]",
)
@click.option("--color-by-z", is_flag=True, help="From blue (low) to red (high).")
@click.option("--z-range-nm", type=float, nargs=2, metavar="LOW HIGH", help="Colour this range.")
def command(
    table: Path,
    output: Path,
    overwrite: bool,
    pixel_size_nm: float | None,
    unit: str | None,
    **options: Any,
) -> None:
    """Draw a table as a super-resolved picture."""
    from napari_psfit.analysis.picture import PICTURE_SUFFIXES
    from napari_psfit.analysis.render import render
    from napari_psfit.io.tables import read_localizations

    check_export(output, PICTURE_SUFFIXES, "A picture", overwrite, tables=[table])
    picture = render(read_localizations(table, pixel_size_nm=pixel_size_nm, unit=unit), **options)
    picture.save(output)
    click.echo(f"{picture}. Wrote {output}")
