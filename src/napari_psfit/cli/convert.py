"""``psfit convert``: a table from one format to another."""

from __future__ import annotations

from pathlib import Path

import click


@click.command("convert")
@click.argument("table", type=click.Path(path_type=Path))
@click.option(
    "-o",
    "--output",
    required=True,
    type=click.Path(path_type=Path),
    help="The file to write: .csv for ThunderSTORM, or .hdf5 for Picasso, which is lossless.",
)
@click.option("--pixel-size-nm", type=float, help="A camera pixel's size, in place of the file's.")
@click.option(
    "--unit",
    type=click.Choice(["px", "nm", "um"]),
    help="The unit of x and y, for a file that does not record it.",
)
@click.option("--overwrite", is_flag=True, help="Replace the output if it is there.")
def command(
    table: Path, output: Path, pixel_size_nm: float | None, unit: str | None, overwrite: bool
) -> None:
    """Convert a table of localizations for ThunderSTORM or Picasso.

    TABLE may come from either of them, or from PeakSelector, N-STORM, Elyra, ONI, rapidSTORM,
    DECODE or SMAP, or be any delimited text with x and y columns.
    """
    from napari_psfit.io.tables import check_output, read_localizations, write_localizations

    check_output(output, overwrite=overwrite)
    locs = read_localizations(table, pixel_size_nm=pixel_size_nm, unit=unit)
    write_localizations(locs, output)
    click.echo(f"Wrote {len(locs):,} localization{'' if len(locs) == 1 else 's'} to {output}")
