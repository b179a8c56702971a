"""Python source that repeats what the widget did. A user's text only ever enters it by `repr`."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import fields, is_dataclass
from keyword import iskeyword
from typing import Any

import numpy as np
import pandas as pd

from napari_psfit.base.errors import PsfitError
from napari_psfit.plugin.models.edits import Edit

_LINE = 88


def literal(value: Any) -> str:
    """Source for a plain value, a `Camera` or a `Classic`."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    if value is pd.NA or (isinstance(value, float) and not math.isfinite(value)):
        return f"float({'nan' if value is pd.NA else str(value)!r})"
    if isinstance(value, str | int | float | None):
        return repr(value)
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{literal(k)}: {literal(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list | tuple):
        items = ", ".join(map(literal, value))
        return f"({items})" if isinstance(value, tuple) and len(value) > 1 else f"[{items}]"
    if is_dataclass(value) and not isinstance(value, type):
        given = {f.name: getattr(value, f.name) for f in fields(value)}
        items = ", ".join(f"{k}={literal(v)}" for k, v in given.items() if v is not None)
        return f"psfit.{type(value).__name__}({items})"
    raise PsfitError(f"A script cannot hold a {type(value).__name__}: save the table instead.")


def call(
    function: str, arguments: Sequence[str], keywords: Mapping[str, Any], into: str = "locs"
) -> str:
    """``locs = psfit.function(...)``, where `arguments` are source and `keywords` are values."""
    given = {name: value for name, value in keywords.items() if value is not None}
    parts = [*arguments, *(f"{name}={literal(value)}" for name, value in given.items())]
    if not all(name.isascii() and name.isidentifier() and not iskeyword(name) for name in given):
        parts = [*arguments, f"**{literal(given)}"]  # the names of the user's columns
    line = f"{into} = psfit.{function}({', '.join(parts)})"
    if len(line) <= _LINE:
        return line
    return "\n".join([f"{into} = psfit.{function}(", *(f"    {part}," for part in parts), ")"])


def note_code(step: str, details: Mapping[str, Any]) -> str:
    """Source that adds a step to the table's history."""
    return f'locs.attrs.setdefault("history", []).append({literal({"step": step, **details})})'


def edit_code(edit: Edit) -> list[str]:
    """Source that does what `Edit.apply` does, and records it."""
    lines = [f"locs = locs.drop(index={literal(edit.removed.tolist())})"]
    if len(edit.rows):
        values, labels = edit.rows.to_dict("list"), edit.rows.index.tolist()
        dtypes = {name: str(dtype) for name, dtype in edit.rows.dtypes.items()}
        lines += [
            "import pandas as pd",
            f"edited = pd.DataFrame({literal(values)}, index={literal(labels)})",
            f"edited = edited.astype({literal(dtypes)})",
            "edited.attrs = locs.attrs",
            "locs = pd.concat([locs, edited]).sort_index()",
        ]
    return [*lines, note_code("edit", edit.summary())]
