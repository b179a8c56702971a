"""The windows that results open in, and making a calibration."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from napari_psfit.analysis.plots import PLOT_SUFFIXES, save_result
from napari_psfit.io.atomic import check_writable
from napari_psfit.plugin.controllers.session import Session
from napari_psfit.plugin.models.guesses import CAUTION, true_pixel_size
from napari_psfit.plugin.views import dialogs
from napari_psfit.plugin.views.numbers import NumbersWindow


def figure_of(made: Any) -> Any:
    """The figure of a report, and None for a table of numbers. Call it in the background."""
    if isinstance(made, pd.DataFrame):
        return None
    import matplotlib.backends.backend_qtagg  # noqa: F401 (too slow for the window's thread)

    figure = made.plot() if hasattr(made, "plot") else made
    if hasattr(made, "attrs") and true_pixel_size(made.attrs) is None:
        figure.suptitle(CAUTION, color="C3")
    return figure


def open_window(
    session: Session, page: Any, title: str, suffix: str, made: Any, figure: Any
) -> None:
    """Show `made` by its `figure` or as numbers, to be saved in a file with this `suffix`."""

    def save() -> None:
        name = "".join(letter if letter.isalnum() else "_" for letter in title.lower())
        start = session.suggest_file().with_name(name)
        kinds = {suffix: title}
        kinds |= dict.fromkeys(PLOT_SUFFIXES, "Plot") if suffix == ".csv" and figure else {}
        if path := dialogs.ask_save(page, title, start, kinds):
            save_result(figure if kinds.get(path.suffix) == "Plot" else made, path)
            session.say(f"Saved {path}.")

    window: Any
    if figure is None:
        caution = CAUTION if true_pixel_size(made.attrs) is None else ""
        window = NumbersWindow(page, title, made, caution)
        window.picked.connect(lambda row: session.row_picked.emit(row))
    else:
        window = dialogs.PlotWindow(page, title, figure)
    session.on_click(window.save, save)
    window.show()


def show_plot(
    session: Session,
    page: Any,
    title: str,
    suffix: str,
    make: Callable[[], Any],
    then: Callable[[Any], None] = lambda _: None,
) -> None:
    """Open the plot of ``make()``, which has `plot`, and `save` for files with this `suffix`."""

    def work() -> tuple[Any, Any]:
        made = make()
        return made, figure_of(made)

    def done(both: tuple[Any, Any]) -> None:
        open_window(session, page, title, suffix, *both)
        then(both[0])

    session.work(title, work, done)


def calibrate(
    session: Session,
    page: Any,
    kind: str,
    suffix: str,
    make: Callable[[], Any],
    use: Callable[[str], None],
) -> None:
    """A calibration always goes to a file, so that tables and scripts can name it."""

    def make_and_save() -> Any:
        calibration = make()
        calibration.save(path)
        return calibration

    def made(calibration: Any) -> None:
        use(str(path))
        session.say(f"{calibration}. Saved to {path}.")

    title = f"{kind} calibration"
    if chosen := dialogs.ask_save(page, title, Path(kind.lower()), {suffix: title}):
        path = check_writable(chosen).absolute()
        show_plot(session, page, title, suffix, make_and_save, made)
