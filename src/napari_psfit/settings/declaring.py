"""How a setting is declared, so that its check, flag, file key and field follow from that."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, fields, replace
from functools import cache
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

import numpy as np

from napari_psfit.base.errors import PsfitError, check_choice, check_integer, check_number


@dataclass(frozen=True)
class Setting:
    """All that is known of one setting. `settings_of` adds what its annotation tells."""

    label: str  # in the widget; a number's ends in its unit, in brackets
    help: str  # the tooltip, and the flag's help
    blank: str = "auto"  # what None stands for
    low: float = -math.inf
    high: float = math.inf
    above: bool = False  # whether `low` itself is refused
    of_movie: bool = False  # whether it is unsafe to carry over to another movie
    changes_table: bool = True  # False if it changes only how fast the table is made
    takes_file: bool = False  # whether text is the path of a file
    name: str = ""
    default: Any = None
    kind: Any = object  # bool, int, float, a Literal, or object for one that is checked by hand

    @property
    def choices(self) -> tuple[str, ...]:
        return get_args(self.kind)

    def checked(self, value: Any) -> Any:
        """`value` as a plain value of this setting's kind, within its limits."""
        if self.kind is object or (value is None and self.default is None):
            return value
        if self.choices:
            return check_choice(self.name, value, self.choices)
        if self.kind is int:
            high = None if self.high == math.inf else int(self.high)
            return check_integer(self.name, value, int(max(self.low, 0)), high)
        if self.kind is float:
            return check_number(self.name, value, self.low, self.high, above=self.above)
        if not isinstance(value, bool | np.bool_):
            raise PsfitError(f"{self.name} must be True or False, not {value!r}.")
        return bool(value)


def setting(default: Any, label: str, help: str, **more: Any) -> Any:
    """A field of a dataclass of settings. `more` are the other attributes of `Setting`."""
    return field(default=default, metadata={"setting": Setting(label, help, **more)})


@cache
def settings_of(owner: type[Any]) -> dict[str, Setting]:
    """The fields of `owner` that `setting` made, by name."""
    hints = get_type_hints(owner)
    return {
        item.name: replace(
            item.metadata["setting"],
            name=item.name,
            default=item.default,
            kind=kind_of(hints[item.name]),
        )
        for item in fields(owner)
        if "setting" in item.metadata
    }


def kind_of(hint: Any) -> Any:
    """The `Setting.kind` that an annotation stands for."""
    parts = get_args(hint) if get_origin(hint) in (Union, UnionType) else (hint,)
    kind, *others = (part for part in parts if part is not NoneType)
    is_plain = kind in (bool, int, float) and not others
    return kind if is_plain or get_origin(kind) is Literal else object
