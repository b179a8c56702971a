"""``psfit drift``: a table without its drift."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from napari_psfit.cli.table_options import PATH, TABLE_OUTPUT, check_export, table_options


@click.command("drift")
@table_options(TABLE_OUTPUT)
@click.option("--fiducials", is_flag=True, help="Follow every bead that is found.")
@click.option(
    "--fiducial",
    type=(float, float),
    multiple=True,
    metavar="Y X",
    help="Follow the bead at this place, in camera pixels. Repeat it for more beads.",
)
@click.option("--segment-frames", type=int, help="Frames in a segment.  [default: from the data]")
@click.option("--curve", type=PATH, help="Apply the drift of this corrected table instead.")
@click.option(
    "--save-curve",
    type=PATH,
    multiple=True,
    help="Also write the curve as .csv, or its plot as .png, .pdf or .svg. May be repeated.",
)
def command(
    table: Path,
    output: Path,
    overwrite: bool,
    fiducials: bool,
    fiducial: tuple[tuple[float, float], ...],
    segment_frames: int | None,
    curve: Path | None,
    save_curve: tuple[Path, ...],
    **reading: Any,
) -> None:
    """Correct a table's drift, by cross-correlation or from beads."""
    from napari_psfit.analysis.curve import CURVE_SUFFIXES, drift_curve
    from napari_psfit.analysis.drift import correct_drift
    from napari_psfit.io.tables import check_output, read_localizations, write_localizations

    check_output(output, overwrite=overwrite)
    tables = [path for path in (table, output, curve) if path is not None]
    for path in save_curve:
        check_export(path, CURVE_SUFFIXES, "A drift curve", overwrite, tables=tables)
    locs = correct_drift(
        read_localizations(table, **reading),
        fiducials=fiducial or fiducials,
        segment_frames=segment_frames,
        curve=None if curve is None else drift_curve(read_localizations(curve)),
    )
    write_localizations(locs, output)
    removed = drift_curve(locs)
    for path in save_curve:
        removed.save(path)
    click.echo(f"{removed}. Wrote {output}")
