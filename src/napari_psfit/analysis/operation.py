"""How an operation is declared: once, above its function.

Its command, its form, its line of script, its entry in ``history``, its undo and its place in a
recipe all follow from that. Defaults and types are read from the function's signature.
"""

from __future__ import annotations

import functools
import inspect
import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from pathlib import Path
from types import SimpleNamespace
from typing import Any, ParamSpec, TypeVar, get_type_hints

import numpy as np
import pandas as pd

from napari_psfit.base.table import record_step
from napari_psfit.io.long_table import head_of
from napari_psfit.settings import IN_MEMORY
from napari_psfit.settings.declaring import Setting, kind_of

P = ParamSpec("P")
T = TypeVar("T")
Options = Mapping[str, Any]

DRAWN = "drawn"
"""In a recipe, in place of regions that were drawn by hand: each cell has a file of its own."""

_MOST_RECORDED = 250  # values of one option: pandas copies `attrs` at every step


@dataclass(frozen=True)
class Option(Setting):
    """A flag and a field, which are named after the keyword that they give unless `fills` does.

    Set `kind` where the annotation is none of bool, int, float or a Literal, and is not text.
    `of_movie` marks places in one cell's pixels, which a recipe cannot take to another cell.
    """

    fills: str = ""
    count: int = 1  # of numbers that make one value, as in (y, x)
    repeats: bool = False  # whether the keyword takes a list of values
    metavar: str | None = None
    takes_table: Callable[[pd.DataFrame], Any] | None = None  # the value, from another table
    in_form: bool = True
    is_required: bool = False  # found from the signature


@dataclass(frozen=True)
class Extra:
    """Something more that is made from a result: a table of numbers, a figure or a report."""

    name: str  # of its file in a recipe's results, and of its window
    help: str
    make: Callable[[Any], Any]
    suffixes: tuple[str, ...] = (".csv",)  # only .csv for a table of numbers
    flag: str = ""  # that saves it, such as --save-curve
    needs: str = ""  # the column by which a table can give it at any later time
    script: str = ""  # the source that makes it from ``locs``, if a public function does
    opens: bool = False  # whether the widget shows it unasked


@dataclass(frozen=True, eq=False)
class Operation:
    """A function whose first argument is a table, and which returns a table or a report.

    A report is a DataFrame of numbers, or has ``plot()`` and ``save(path)``.
    """

    label: str  # on its button
    options: Mapping[str, Option] = field(default_factory=dict)
    help: str = ""  # by default the first line of the docstring
    tab: str = "Measure"  # or Refine; or none, for one whose controls are placed by hand
    ending: str = ""  # after the input's stem, in a folder of outputs
    saves: tuple[str, ...] = ()  # the suffixes of its report; none if it gives a table
    reports_if: Callable[[Options], bool] | None = None  # for one that can give either
    describe: Callable[[Any, pd.DataFrame], str] | None = None  # (result, input) in a sentence
    figures: Callable[[Any], Mapping[str, float]] | None = None  # by default a report's numbers
    extras: tuple[Extra, ...] = ()
    adds: tuple[str, ...] = ()  # columns; the widget colours by the first
    # Whether it takes the rows that the widget's filters hide too, and leaves the filters on top.
    all_rows: Callable[[Options], bool] | bool = False
    in_parts: bool = False  # whether it also takes a `LongTable`, and then gives one or a report
    together: bool = False  # whether one call takes a dict of all channels, and not each its own
    # Each channel's options, or None for one that stays as it is, where they are not all alike.
    share: Callable[[Options, Sequence[pd.DataFrame]], Sequence[Options | None]] | None = None
    # What the channels' results say of each other: a report of its own.
    compare: Callable[[Mapping[str, Any]], Any] | None = None
    # The options that do to another cell what its entry in ``history`` did to this one.
    recall: Callable[[dict[str, Any], Mapping[str, Any]], dict[str, Any]] | None = None
    step: str = ""  # in ``history`` and in recipes; by default the function's name
    name: str = ""  # of the function
    signature: inspect.Signature = field(default_factory=inspect.Signature)

    @property
    def keywords(self) -> dict[str, inspect.Parameter]:
        """The function's parameters after the table."""
        return dict(list(self.signature.parameters.items())[1:])

    def is_report(self, options: Options) -> bool:
        return bool(self.saves) if self.reports_if is None else self.reports_if(options)

    def takes_all_rows(self, options: Options) -> bool:
        return self.all_rows if isinstance(self.all_rows, bool) else self.all_rows(options)

    def changed(self, options: Options) -> dict[str, Any]:
        """Those of `options` that differ from their defaults."""
        usual = {name: one.default for name, one in self.keywords.items()}
        return {
            name: value
            for name, value in options.items()
            if name not in usual or not _same(value, usual[name])
        }

    def words(self, made: Any, source: pd.DataFrame) -> str:
        """One sentence on a result."""
        if self.describe is not None:
            return self.describe(made, source).rstrip(".") + "."
        if isinstance(made, pd.DataFrame):
            return f"{len(source):,} rows in, {len(made):,} out."
        return str(made).rstrip(".") + "."

    def figures_of(self, made: Any) -> dict[str, float]:
        """What a result adds to its cell's row in a recipe's summary."""
        return dict(self.figures(made)) if self.figures else numbers_of(made)


def operation(
    label: str, options: Mapping[str, Option] | None = None, **more: Any
) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Declare a function as an operation. `more` are the other attributes of `Operation`.

    The options that a call is given are recorded, as ``options``, in its entry in ``history``.
    """

    def declare(function: Callable[P, T]) -> Callable[P, T]:
        given, signature = Operation(label, **more), inspect.signature(function)
        declared = replace(
            given,
            options={name: _filled(one, name, function) for name, one in (options or {}).items()},
            help=given.help or (inspect.getdoc(function) or "").partition("\n")[0],
            step=given.step or function.__name__,
            name=function.__name__,
            signature=signature,
        )

        @functools.wraps(function)
        def recorded(*arguments: P.args, **keywords: P.kwargs) -> T:
            made = function(*arguments, **keywords)
            _record(declared, made, signature.bind(*arguments, **keywords))
            return made

        recorded.operation = declared  # type: ignore[attr-defined]
        return recorded

    return declare


def another_table(locs: pd.DataFrame) -> pd.DataFrame:
    """The `takes_table` of an option that is the table itself."""
    return locs


def numbers_of(report: Any) -> dict[str, float]:
    """The attributes of a report that are single numbers."""
    attributes = {} if isinstance(report, pd.DataFrame) else getattr(report, "__dict__", {})
    return {
        name: float(value)
        for name, value in attributes.items()
        if isinstance(value, Real) and not name.startswith("_")
    }


def plain(value: Any) -> Any:
    """`value` in the types that JSON and YAML have, or else the words `IN_MEMORY`."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value if isinstance(value, str | int | float | None) else IN_MEMORY


def recordable(options: Options) -> dict[str, Any]:
    """`options` as plain values that are small enough for a table's `attrs`."""
    return {name: _small(plain(value)) for name, value in options.items()}


def _same(value: Any, default: Any) -> bool:
    if default is inspect.Parameter.empty:
        return False
    return value is default or (default is not None and plain(value) == plain(default) != IN_MEMORY)


def _filled(option: Option, name: str, function: Callable[..., Any]) -> Option:
    parameter = inspect.signature(function).parameters[option.fills or name]
    kind = option.kind
    if kind is object and not (option.takes_file or option.takes_table):
        alone = SimpleNamespace(__annotations__={name: parameter.annotation})
        kind = kind_of(get_type_hints(alone, function.__globals__)[name])
    is_required = parameter.default is parameter.empty
    default = None if is_required else parameter.default
    return replace(
        option, name=name, fills=parameter.name, kind=kind, default=default, is_required=is_required
    )


def _record(declared: Operation, made: Any, call: inspect.BoundArguments) -> None:
    source, *_ = call.arguments.values()
    given = {name: call.arguments[name] for name in declared.keywords if name in call.arguments}
    for name, parameter in declared.keywords.items():
        if parameter.kind is parameter.VAR_KEYWORD:
            given |= given.pop(name, {})
    options = recordable(declared.changed(given))
    for name in {one.fills for one in declared.options.values() if one.takes_file} & options.keys():
        if isinstance(given[name], str | os.PathLike):
            options[name] = str(Path(os.path.expanduser(given[name])).absolute())  # noqa: PTH111
    if not hasattr(made, "attrs") or made is source:
        return
    made, source = head_of(made), head_of(source)
    if isinstance(made, pd.DataFrame) and isinstance(source, pd.DataFrame):
        steps = made.attrs.get("history", [])
        if len(steps) <= len(source.attrs.get("history", [])):  # it has no findings to record
            record_step(made, source, declared.step)
    made.attrs.pop("made_from", None)  # a batch's stamp on the table before
    for entry in reversed(made.attrs.get("history", [])):
        if entry.get("step") == declared.step:
            entry["options"] = options
            return


def _small(value: Any) -> Any:
    def count(item: Any) -> int:
        parts = item.values() if isinstance(item, dict) else item
        return sum(map(count, parts)) if isinstance(item, dict | list) else 1

    return value if count(value) <= _MOST_RECORDED else IN_MEMORY
