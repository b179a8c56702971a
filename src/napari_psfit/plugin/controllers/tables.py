"""The footer: which table is in hand, saving it, and the news."""

from __future__ import annotations

from typing import Any

from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QApplication

import napari_psfit as psfit
from napari_psfit.io.formats import TABLE_WRITERS
from napari_psfit.plugin.controllers.session import Session
from napari_psfit.plugin.layers.runs import EarlierRun
from napari_psfit.plugin.layers.scatter import Scatter
from napari_psfit.plugin.models.result import Result
from napari_psfit.plugin.views import dialogs
from napari_psfit.plugin.views.footer import Footer
from napari_psfit.progress import compiling

_TABLES = {one.suffixes[0]: one.name for one in TABLE_WRITERS}
_TICK_MS = 100


class TablesController:
    def __init__(self, session: Session, footer: Footer) -> None:
        self._session, self._footer = session, footer
        self._timer = QTimer(footer)
        self._timer.timeout.connect(self._show_progress)
        self._known: list[Scatter] = []
        self._counter = session.worker()
        footer.form.edited.connect(self._on_chosen)
        session.on_click(footer.stop, session.stop_task)
        footer.save_table.clicked.connect(session.with_table(self._save_table))
        footer.copy_script.clicked.connect(session.with_table(self._copy_script))
        session.said.connect(footer.message.say)
        session.layers_changed.connect(self._list)
        session.table_changed.connect(self._show)
        session.task_changed.connect(self._show_task)
        self._show()

    def _on_chosen(self, _: str, table: Scatter | EarlierRun | None) -> None:
        if isinstance(table, EarlierRun):
            self._session.bring_back(table)
        elif table is not None:
            self._session.hide_tables()
            for member in table.family:
                if member.layer in self._session.viewer.layers:
                    self._session.reveal(member)
            self._session.choose_table(table)
            self._session.show_sample(table)
            self._session.viewer.layers.selection.active = table.layer

    def _list(self) -> None:
        session, scatters = self._session, self._session.scatters()
        new = [scatter for scatter in scatters if scatter not in self._known]
        if self._known and not scatters and not session.runs.earlier:
            session.say("")  # the news was of a table that is gone
        self._known = scatters
        earlier = [(f"{run.name} (put away)", run) for run in reversed(session.runs.earlier)]
        shown: list[Any] = [(scatter.layer.name, scatter) for scatter in scatters]
        self._footer.form.set_options("table", [*(shown or [("choose…", None)]), *earlier])
        if new or session.scatter not in scatters:
            session.choose_table(next(iter(new or scatters), None))
        if new and new[0].layer.visible and new[0].result.version.job is None:  # an opened file
            new[0].seat.lend_scale()
            session.hide_runs_off(new[0].image)
            (session.show_table if new[0].image is not None else session.show_sample)(new[0])
        self._show()

    def _show(self) -> None:
        scatter = self._session.scatter
        self._footer.table.setVisible(scatter is not None or bool(self._session.runs.earlier))
        self._footer.details.setVisible(scatter is not None)
        if scatter is not None:
            if scatter in self._known:
                self._footer.form.set_values({"table": scatter})
            result = scatter.result
            self._counter.submit(lambda: _count(result), self._footer.count.say)

    def _show_task(self) -> None:
        task = self._session.task
        self._footer.task.setText(f"{task}…")
        self._footer.stop.setVisible(self._session.task_can_stop)
        self._footer.working.setVisible(bool(task))
        self._footer.buttons.setEnabled(not task)
        self._timer.start(_TICK_MS) if task else self._timer.stop()

    def _show_progress(self) -> None:
        self._footer.bar.setToolTip(status := compiling.status())
        self._footer.task.setText(f"{status.partition(':')[0] or self._session.task}…")
        self._footer.bar.setMaximum(self._session.progress.total)
        self._footer.bar.setValue(self._session.progress.done)

    def _save_table(self, scatter: Scatter) -> None:
        from napari_psfit.io.tables import check_output

        def write() -> str:
            table = result.table()
            psfit.write_localizations(table, path)
            return f"Saved {len(table):,} rows to {path}."

        if chosen := dialogs.ask_save(
            self._footer, "Save table", self._session.suggest_file(), _TABLES
        ):
            path, result = check_output(chosen), scatter.current()
            self._session.work("Saving", write, self._session.say, writes=True)

    def _copy_script(self, scatter: Scatter) -> None:
        QApplication.clipboard().setText(scatter.current().script())
        self._session.say("Copied. Paste it into napari's console: it leaves the table in locs.")


def _count(result: Result) -> str:
    kept, rows = len(result.kept), len(result.version.table)
    if result.query:
        return f"{kept:,} of {rows:,} pass the filters"
    return f"{rows:,} localizations"
