"""Every operation's button: it acts, in the background, on all the channels that are shown."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from napari_psfit.analysis.operation import Extra
from napari_psfit.analysis.plots import PLOT_SUFFIXES
from napari_psfit.base.errors import PsfitError
from napari_psfit.pipeline.steps import Call, Step, by_channel, news
from napari_psfit.plugin.controllers.session import Session
from napari_psfit.plugin.controllers.windows import figure_of, open_window
from napari_psfit.plugin.layers.scatter import Scatter
from napari_psfit.plugin.models import acting
from napari_psfit.plugin.models.result import Result
from napari_psfit.plugin.views.operations import OperationPanel

Window = tuple[str, str, Any, Any]  # the arguments of `open_window` after the page


def run_step(
    session: Session, page: Any, step: Step, then: Callable[[], None] | None = None
) -> None:
    """Do `step`, whose options give another table as its `Scatter`."""
    others = {name: v for name, v in step.options.items() if isinstance(v, Scatter)}
    tables = list(dict.fromkeys([*session.channels(), *others.values()]))
    places = {name: {"channel": tables.index(other)} for name, other in others.items()}
    placed, sample = replace(step, options={**step.options, **places}), sample_of(tables)

    def work() -> tuple[Sequence[Any], list[Call], list[Window]]:
        made, calls = (acting.measure if step.is_report else acting.perform)(placed, sample)
        if not calls:
            raise PsfitError("There is no other table for it to act on: show them together.")
        return made, calls, _windows_of(step, calls)

    def done(outcome: tuple[Sequence[Any], list[Call], list[Window]]) -> None:
        (made, calls, windows), before = outcome, list(sample.values())
        if any(one.layer not in session.viewer.layers for one in tables):
            return
        if step.is_report:
            for result, report in zip(before, made, strict=True):
                reports = result.version.reports  # of which the same one again is no more
                reports[:] = [r for r in reports if r.action.step.name != step.name] + [report]
            session.table_changed.emit()
        elif any(t.current().version is not r.version for t, r in zip(tables, before, strict=True)):
            run_step(session, page, step, then)  # the user has edited it meanwhile
            return
        else:
            for table, old, new in zip(tables, before, made, strict=True):
                has_new_filters = table.result.filters != old.filters
                table.set_result(table.result.with_version(new.version) if has_new_filters else new)
            _colour(tables, step)
        were_filtered = not step.is_report and any(
            new.version.previous is not old.version for old, new in zip(before, made, strict=True)
        )
        session.say(news(calls) + " The filters are now a step on the Recipe tab." * were_filtered)
        for window in windows:
            open_window(session, page, *window)
        if then is not None:
            then()

    session.work(step.operation.label, work, done)


def show_extra(session: Session, page: Any, extra: Extra) -> None:
    """Of each channel that can give it. A table of numbers is of the filtered rows."""
    sample, is_numbers = sample_of(session.channels()), extra.suffixes == (".csv",)

    def work() -> list[Window]:
        tables = {k: r.table() if is_numbers else r.version.table for k, r in sample.items()}
        parts = by_channel(tables) if is_numbers else tables
        made = {name: extra.make(table) for name, table in parts.items() if extra.needs in table}
        return _windows(extra.name.capitalize(), extra.suffixes, made, len(parts) > 1)

    def done(windows: list[Window]) -> None:
        for window in windows:
            open_window(session, page, *window)
        session.say(news_before)

    news_before = session.news
    session.work("Measuring", work, done)


def sample_of(tables: Iterable[Scatter]) -> dict[str, Result]:
    return {table.layer.name: table.current() for table in tables}


class OperationsController:
    def __init__(self, session: Session, page: Any) -> None:
        self._session, self._page = session, page
        self._panels: Mapping[str, OperationPanel] = page.operations
        for panel in self._panels.values():
            session.on_click(panel.run, partial(self._run, panel))
            for extra, button in panel.extras.items():
                session.on_click(button, partial(show_extra, session, page, extra))
        session.table_changed.connect(self._show)
        session.task_changed.connect(self._show)
        session.layers_changed.connect(self._list)
        self._list()

    def _run(self, panel: OperationPanel) -> None:
        try:
            options = panel.form.options(is_whole=True)
        except PsfitError:
            panel.fold.setChecked(True)
            raise
        run_step(self._session, self._page, Step(panel.operation.name, options))

    def _list(self) -> None:
        tables = self._session.named_tables()
        for panel in self._panels.values():
            for name, option in panel.form.declared.items():
                if option.takes_table is not None:
                    panel.form.set_options(name, [(option.blank, None), *tables * bool(tables[1:])])
                    panel.form.show_row(name, len(tables) > 1)
        self._show()

    def _show(self) -> None:
        scatter = None if self._session.task else self._session.scatter
        for panel in self._panels.values():
            panel.run.setEnabled(scatter is not None)
            for extra, button in panel.extras.items():
                button.setEnabled(
                    scatter is not None and extra.needs in scatter.result.version.base
                )


def _colour(tables: Sequence[Scatter], step: Step) -> None:
    """By the column that the step has added, unless the colours tell channels apart."""
    for name, quantity in tables[0].result.quantities.items():
        if len(tables) == 1 and quantity.columns == step.operation.adds[:1]:
            tables[0].looks.restyle(colour_by=name)


def _windows_of(step: Step, calls: Sequence[Call]) -> list[Window]:
    declared, own = step.operation, [call for call in calls if call.number is not None]
    is_many, windows = any(call.channel for call in calls), []
    if step.is_report:
        made = {c.channel: c.made for c in calls if c.number is None} or {
            c.channel: c.made for c in own
        }
        title = declared.label.removeprefix("Measure ").capitalize()
        windows += _windows(title, declared.saves, made, is_many and "" not in made)
    for extra in (extra for extra in declared.extras if extra.opens):
        made = {call.channel: extra.make(call.made) for call in own}
        windows += _windows(extra.name.capitalize(), extra.suffixes, made, is_many)
    return windows


def _windows(
    title: str, suffixes: Sequence[str], made: Mapping[str, Any], named: bool
) -> list[Window]:
    """The channels' numbers share one window, and their plots have one each."""
    if named and made and all(isinstance(one, pd.DataFrame) for one in made.values()):
        parts = [
            one.assign(channel=name)[["channel", *one.columns.drop("channel", errors="ignore")]]
            for name, one in made.items()
        ]
        joined = pd.concat(parts, ignore_index=True)
        joined.attrs = parts[0].attrs
        return [(title, ".csv", joined, None)]
    suffix = next((one for one in suffixes if one not in PLOT_SUFFIXES), suffixes[0])
    return [
        (f"{title} of {name}" if named else title, suffix, one, figure_of(one))
        for name, one in made.items()
    ]
