"""``psfit resolution``: FRC and NeNA of a table."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from napari_psfit.cli.table_options import check_export, table_options


@click.command("resolution")
@table_options(
    "Also write the numbers as .json, or the plot as .png, .pdf or .svg.", required=False
)
def command(table: Path, output: Path | None, overwrite: bool, **reading: Any) -> None:
    """Measure the resolution (FRC) and the precision (NeNA).

    Give a table with its drift corrected, from before merging.
    """
    from napari_psfit.analysis.resolution import REPORT_SUFFIXES, resolution
    from napari_psfit.io.tables import read_localizations

    if output is not None:
        check_export(output, REPORT_SUFFIXES, "A resolution", overwrite, tables=[table])
    result = resolution(read_localizations(table, **reading))
    click.echo(result)
    if output is not None:
        result.save(output)
