"""``psfit merge``: one row for each molecule."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from napari_psfit.cli.table_options import TABLE_OUTPUT, table_options


@click.command("merge")
@table_options(TABLE_OUTPUT)
@click.option(
    "--radius-nm", type=float, help="The farthest that joined rows lie apart.  [default: 4 errors]"
)
@click.option(
    "--max-gap", default=1, show_default=True, help="Frames in which a molecule may be missing."
)
def command(
    table: Path,
    output: Path,
    overwrite: bool,
    radius_nm: float | None,
    max_gap: int,
    **reading: Any,
) -> None:
    """Join a molecule's localizations in consecutive frames."""
    from napari_psfit.analysis.merge import merge
    from napari_psfit.io.tables import check_output, read_localizations, write_localizations

    check_output(output, overwrite=overwrite)
    locs = read_localizations(table, **reading)
    merged = merge(locs, radius_nm=radius_nm, max_gap=max_gap)
    write_localizations(merged, output)
    click.echo(f"Merged {len(locs):,} localizations into {len(merged):,}. Wrote {output}")
