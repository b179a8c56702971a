"""The Recipe tab's steps, of which any can be changed or removed; and Undo."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from napari_psfit.base.errors import PsfitError
from napari_psfit.pipeline.recipe import Recipe, steps_in
from napari_psfit.pipeline.steps import SPLIT, Step, describe_step
from napari_psfit.plugin.controllers.operations import sample_of
from napari_psfit.plugin.controllers.session import Session
from napari_psfit.plugin.layers.scatter import Scatter
from napari_psfit.plugin.models import acting
from napari_psfit.plugin.models.recipes import actions_of, recipe_of
from napari_psfit.plugin.models.result import Action, Result, Version
from napari_psfit.plugin.views import dialogs
from napari_psfit.plugin.views.recipe import RecipePage


def current_recipe(session: Session) -> Recipe:
    """That of the tables in hand, or else the Localize tab's settings alone."""
    if sample := sample_of(session.channels()):
        return recipe_of(sample, session.draft.settings())
    index = session.source().index if session.movie is not None else {}
    return Recipe(settings=(session.draft.settings(),), index=index)


class RecipeController:
    def __init__(self, session: Session, page: RecipePage, undo: Any) -> None:
        self._session, self._page, self._undo_button = session, page, undo
        self._lines: list[Action | None] = []  # None for a step from before the table was opened
        self._filters: Action | None = None  # the last line, which stands for the Filter tab
        self._labels: list[str] = []
        self._in_form: set[str] = set()
        page.steps.currentRowChanged.connect(lambda _: self._show_step())
        page.change.clicked.connect(session.with_table(self._change))
        page.remove.clicked.connect(session.with_table(lambda table: self._replace(table, None)))
        session.on_click(page.save, self._save)
        undo.clicked.connect(session.with_table(self._undo))
        session.table_changed.connect(self._show)
        session.task_changed.connect(self._enable)
        self._show()

    @property
    def _action(self) -> Action | None:
        line = self._page.steps.currentRow()
        return self._lines[line] if 0 <= line < len(self._lines) else None

    def _show(self) -> None:
        scatter, labels = self._session.scatter, list[str]()
        self._lines, self._filters = [], None
        if scatter is not None:
            result = scatter.result
            for step in steps_in(result.version.chain[0].base.attrs.get("history", [])):
                words = step if isinstance(step, str) else describe_step(step)
                labels.append(f"{words} (done before it was opened)")
            self._filters = Action(Step("filter", result.limits)) if result.query else None
            actions = actions_of(result.version) + ([self._filters] if self._filters else [])
            self._lines = [*[None] * len(labels), *actions]
            labels += [action.label for action in actions]
        if labels != self._labels:
            self._labels = labels
            self._page.show_steps(labels)
        self._page.note.say(
            "Choose a step to change it." if labels else "What you do to a table is listed here."
        )
        self._show_step()

    def _show_step(self) -> None:
        action = self._action
        is_editable = action is not None and action.is_operation
        form = self._page.show_form(action.step.operation if action and is_editable else None)
        self._in_form = form.show_options(action.step.options) if form and action else set()
        self._enable()

    def _enable(self) -> None:
        scatter, action = None if self._session.task else self._session.scatter, self._action
        is_free = scatter is not None and action is not None and action.step.name != SPLIT
        self._page.remove.setEnabled(is_free)
        self._page.change.setEnabled(is_free and bool(self._in_form))
        last = scatter.result.version.action if scatter else None
        self._undo_button.setEnabled(last is not None)

    def _change(self, scatter: Scatter) -> None:
        action, form = self._action, self._page.form
        assert action is not None
        assert form is not None
        old, given = action.step, form.options()

        def changed(options: Any) -> dict[str, Any]:
            return {k: v for k, v in options.items() if k not in self._in_form} | given

        step = replace(old, options=changed(old.options), meant=old.meant and changed(old.meant))
        if step.is_report != old.is_report:
            raise PsfitError("With these options it would be another kind of step: add a new one.")
        self._replace(scatter, step)

    def _replace(self, scatter: Scatter, step: Step | None) -> None:
        session, action = self._session, self._action
        assert action is not None
        if action is self._filters:
            for table in session.channels():
                table.set_result(
                    Result(table.current().version).with_limits(step.options if step else {})
                )
        elif action.is_operation and action.step.is_report:
            self._replace_report(action, step)
        else:
            self._replay(action, step)

    def _replace_report(self, action: Action, step: Step | None) -> None:
        new = None if step is None else replace(action, step=step)
        for version in {v for one in self._session.scatters() for v in one.result.version.chain}:
            for at, report in reversed(list(enumerate(version.reports))):
                if report.action is action:
                    version.reports[at : at + 1] = (
                        [report._replace(action=new, lines=())] if new else []
                    )
        self._show()

    def _replay(self, action: Action, step: Step | None) -> None:
        session, tables = self._session, self._session.scatters()
        before = {name: result.version for name, result in sample_of(tables).items()}

        def done(new: dict[Version, Version]) -> None:
            pairs = [(t, v) for t, v in zip(tables, before.values(), strict=True) if v in new]
            pairs = [(table, v) for table, v in pairs if table.layer in session.viewer.layers]
            if any(table.current().version is not version for table, version in pairs):
                raise PsfitError("The table was edited meanwhile, so nothing changed: try again.")
            for table, version in pairs:
                table.set_result(table.result.with_version(new[version]))
            session.say(
                f"{'Changed' if step else 'Removed'} the step, and did the later ones again."
            )

        session.work("Redoing the steps", lambda: acting.replay(before, action, step), done)

    def _undo(self, scatter: Scatter) -> None:
        if (action := scatter.current().version.action) is not None:
            for table in [scatter] if action.step.name == SPLIT else self._session.scatters():
                if table.current().version.action is action:
                    table.set_result(acting.undone(table.result))
            self._session.say(f"Undone: {action.label}.")

    def _save(self) -> None:
        session, recipe = self._session, current_recipe(self._session)
        start = session.suggest_file().with_name("recipe")
        if path := dialogs.ask_save(self._page, "Save recipe", start, {".yaml": "Recipe"}):
            recipe.save(path)
            left_out = "".join(f" It leaves out {words}." for words in recipe.left_out)
            session.say(f"Saved the recipe to {path}.{left_out}")
