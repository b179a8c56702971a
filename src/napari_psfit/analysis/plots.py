"""Matplotlib figures without pyplot, so that threads, servers and Qt widgets can all use them."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from napari_psfit.base.errors import PsfitError
from napari_psfit.io.atomic import atomic_path

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PLOT_SUFFIXES = (".png", ".pdf", ".svg")
TABLE_OR_PLOT = (".csv", *PLOT_SUFFIXES)


def new_figure(figure: Figure | None, size: tuple[float, float]) -> Figure:
    """`figure` wiped clean, or a new one of `size` inches."""
    from matplotlib.figure import Figure

    if figure is None:
        figure = Figure(figsize=size)
    figure.clear()
    figure.set_layout_engine("constrained")
    return figure


def check_suffix(path: str | os.PathLike[str], suffixes: Sequence[str], what: str) -> str:
    """The lower-case extension of `path`, which must be one that `what` can be saved as."""
    suffix = Path(path).suffix.lower()
    if suffix not in suffixes:
        endings = " or ".join(filter(None, [", ".join(suffixes[:-1]), suffixes[-1]]))
        raise PsfitError(
            f"{what} cannot be saved as {Path(path).name!r}: end the name in {endings}."
        )
    return suffix


def save_figure(figure: Figure, path: str | os.PathLike[str]) -> None:
    """Write `figure` in the format that the extension names."""
    suffix = check_suffix(path, PLOT_SUFFIXES, "A plot")
    with atomic_path(path) as temporary:
        figure.savefig(temporary, format=suffix[1:], dpi=150)


def save_numbers(table: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a table of our own numbers, such as that of clusters, as plain CSV."""
    check_suffix(path, (".csv",), "A table of measurements")
    with atomic_path(path) as temporary:
        table.to_csv(temporary, index=False)


def save_result(made: Any, path: str | os.PathLike[str]) -> None:
    """Write a table of numbers, a figure, or a report that can save itself."""
    from matplotlib.figure import Figure

    if isinstance(made, pd.DataFrame):
        save_numbers(made, path)
    elif isinstance(made, Figure):
        save_figure(made, path)
    else:
        made.save(path)


def save_report(
    report: Any, table: pd.DataFrame, path: str | os.PathLike[str], what: str = "This result"
) -> None:
    """Write a report's `table` as ``.csv``, or else its plot."""
    is_table = check_suffix(path, TABLE_OR_PLOT, what) == ".csv"
    save_result(table if is_table else report.plot(), path)
