"""``psfit assess``: how well a movie is localized, from molecules that are added to it."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

import napari_psfit as psfit
from napari_psfit.cli import options
from napari_psfit.cli.table_options import PATH, check_export
from napari_psfit.settings import ALL_SETTINGS


@click.command("assess", no_args_is_help=True)
@click.argument("movie")
@click.option(
    "-o",
    "--output",
    "outputs",
    multiple=True,
    type=PATH,
    help="Also write the table as .csv, or the plot as .png, .pdf or .svg. Repeat it for both.",
)
@click.option("--overwrite", is_flag=True, help="Replace outputs that are there.")
@click.option("--settings", "settings_file", metavar="FILE", help="Saved settings; flags win.")
@options.index_flag
@options.flags_of(ALL_SETTINGS)
def command(
    movie: str,
    outputs: tuple[Path, ...],
    overwrite: bool,
    settings_file: str | None,
    index: dict[str, int] | None,
    **flags: Any,
) -> None:
    """Test how well a movie is localized, by adding known molecules to it.

    Give the flags that you give to `psfit localize`. The movie's file is not changed.
    """
    from napari_psfit.analysis.plots import TABLE_OR_PLOT

    settings = options.take_settings(settings_file, flags)
    for output in outputs:
        check_export(output, TABLE_OR_PLOT, "An assessment", overwrite, tables=[])
    report = psfit.assess(movie, index=index, **settings.keywords())
    table = report.table.to_string(index=False, float_format="{:.6g}".format, formatters=_FORMATS)
    click.echo(f"{table}\nErrors are in pixels, unless named otherwise.\n\n{report}")
    for output in outputs:
        report.save(output)


_FORMATS: dict[Any, Any] = {
    **dict.fromkeys(("found", "covered", "z_covered"), "{:.0%}".format),
    **dict.fromkeys(("error", "stated_error"), "{:.3f}".format),
    **dict.fromkeys(("z_error_nm", "z_stated_error_nm"), "{:.1f}".format),
}
