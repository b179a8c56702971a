"""The controls of an operation, made from its declaration."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from qtpy.QtWidgets import QVBoxLayout, QWidget

from napari_psfit.analysis.filtering import parse_limits
from napari_psfit.analysis.operation import Option
from napari_psfit.base.errors import Keyword, PsfitError, worded
from napari_psfit.pipeline.steps import OPERATIONS, operation_of, refers_to
from napari_psfit.plugin.models.draft import parse_number
from napari_psfit.plugin.views.form import Form, button, choice, field_of, row, text


class OptionsForm(Form):
    """Numbers are typed, so that a blank field can stand for the default that it shows."""

    def __init__(self, options: Iterable[Option], above: Iterable[Any] = ()) -> None:
        self.declared = {one.name: one for one in options if one.in_form}
        super().__init__(*above, *map(_field_of, self.declared.values()))

    def options(self, *, is_whole: bool = False) -> dict[str, Any]:
        """The keywords that are given: all the required ones, if it `is_whole`.

        Another table is whatever its choice holds.
        """
        options: dict[str, Any] = {}
        for name, option in self.declared.items():
            value = self[name]
            if option.kind is dict:
                options |= map(parse_limits, filter(str.strip, value.split(";")))
            elif (value := _parsed(option, value)) is not None and value != option.default:
                options[option.fills] = value
        for option in self.declared.values() if is_whole else ():
            if option.is_required and option.fills not in options:
                raise PsfitError(f"“{option.label}” is blank: fill it in.")
        return options

    def show_options(self, options: Mapping[str, Any]) -> set[str]:
        """Show a step's options. Returns the keywords that are now up to the fields."""
        shown: set[str] = set()
        for name, option in self.declared.items():
            value = options.get(option.fills, option.default if _is_picked(option) else None)
            can_show = not (option.takes_table or refers_to(value))
            if option.kind is dict:
                spans = {key: ":".join(map(_typed, ends)) for key, ends in options.items()}
                self.set_values({name: "; ".join(f"{key}={span}" for key, span in spans.items())})
                shown |= options.keys()
            elif can_show := can_show and (
                option.kind is not bool or isinstance(value, bool | None)
            ):
                self.set_values({name: value if _is_picked(option) else _typed(value)})
                shown.add(option.fills)
            self.show_row(name, can_show)
        return shown


class OperationPanel(QWidget):
    """A button that does it, those that show what it has made, and its options."""

    def __init__(self, name: str, *, is_open: bool = False) -> None:
        super().__init__()
        declared = self.operation = operation_of(name)
        self.form, self.run = (
            OptionsForm(declared.options.values()),
            button(declared.label, declared.help),
        )
        self.extras = {
            extra: button(
                extra.name.capitalize() if extra.suffixes == (".csv",) else "Plot", extra.help
            )
            for extra in declared.extras
            if extra.needs
        }
        self.fold = button("Options", "Show or hide them. A blank field uses what it shows.")
        self.fold.setCheckable(True)
        self.fold.setChecked(is_open)
        self.fold.toggled.connect(self.form.setVisible)
        folds = [self.fold] * bool(self.form.fields and not is_open)
        buttons = row(self.run, *self.extras.values(), *folds, stretch=0)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(4)
        for part in (self.form, buttons) if is_open else (buttons, self.form):
            layout.addWidget(part)
        self.form.setVisible(is_open)


def panels_of(tab: str) -> dict[str, OperationPanel]:
    """By command, those of the operations that are declared for this tab."""
    return {name: OperationPanel(name) for name in OPERATIONS if operation_of(name).tab == tab}


def _is_picked(option: Option) -> bool:
    return option.kind is bool or bool(option.choices or option.takes_table)


def _field_of(option: Option) -> Any:
    if option.takes_table or (option.choices and option.default is None):
        choices = [(option.blank, None), *((one, one) for one in option.choices)]
        return choice(option.name, option.label, option.help, choices)
    if _is_picked(option):
        return field_of(option)
    blank = option.blank if option.default is None else _typed(option.default)
    return text(option.name, option.label, option.help, "needed" if option.is_required else blank)


def _typed(value: Any) -> str:
    if isinstance(value, list | tuple):
        return " ".join(map(_typed, value))
    return "" if value is None else f"{value:.12g}" if isinstance(value, float) else str(value)


def _parsed(option: Option, value: Any) -> Any:
    if _is_picked(option):
        return value
    if option.kind not in (int, float) or not value.strip():
        return value.strip() or None
    if option.count == 1 and not option.repeats:
        return parse_number(option.fills, value)
    numbers = [parse_number(option.fills, word.rstrip(",;")) for word in value.split()]
    if len(numbers) % option.count or (len(numbers) > option.count and not option.repeats):
        words = "{} takes {} numbers, with spaces between them."
        raise PsfitError(worded(words, Keyword(option.fills), option.count))
    if option.count == 1 or not option.repeats:
        return numbers
    return [numbers[at : at + option.count] for at in range(0, len(numbers), option.count)]
