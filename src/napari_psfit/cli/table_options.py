"""What the commands that start from a table have in common."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import click

from napari_psfit.base.errors import PsfitError
from napari_psfit.cli.options import flags
from napari_psfit.io.formats import TABLE_WRITERS

PATH = click.Path(path_type=Path)
TABLE_FORMATS = [writer.suffixes[0][1:] for writer in TABLE_WRITERS]
TABLE_OUTPUT = "The table to write: .csv for ThunderSTORM, or .hdf5 for Picasso, which is lossless."


reading_flags = flags(
    click.option(
        "--pixel-size-nm", type=float, help="A camera pixel's size, in place of the file's."
    ),
    click.option(
        "--unit",
        type=click.Choice(["px", "nm", "um"]),
        help="The unit of x and y, for a file that does not record it.",
    ),
    click.option("--overwrite", is_flag=True, help="Replace outputs that are there."),
)


def check_export(
    path: Path, suffixes: Sequence[str], what: str, overwrite: bool, *, tables: Sequence[Path]
) -> None:
    """Refuse, before the work, a picture or report that cannot be written or would cost a table."""
    from napari_psfit.analysis.plots import check_suffix
    from napari_psfit.io.atomic import check_writable

    check_suffix(path, suffixes, what)
    for table in tables:
        if path.resolve() in (table.resolve(), table.resolve().with_name(f"{table.name}.json")):
            raise PsfitError(f"{str(path)!r} belongs to a table in use: choose another name.")
    check_writable(path, overwrite=overwrite)
