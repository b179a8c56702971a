"""The operations, and a step: one of them with its options, applied to a sample's channels."""

from __future__ import annotations

import difflib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from importlib import import_module
from numbers import Real
from pathlib import PurePath
from typing import TYPE_CHECKING, Any

import napari_psfit as psfit
from napari_psfit.base.errors import PsfitError, worded
from napari_psfit.progress import current

if TYPE_CHECKING:
    import pandas as pd

    from napari_psfit.analysis.operation import Operation

OPERATIONS = {
    "filter": "filter_rows",
    "drift": "correct_drift",
    "merge": "merge",
    "add-z": "add_z",
    "align": "align",
    "dyes": "assign_dyes",
    "resolution": "resolution",
    "timeline": "timeline",
    "select": "select",
    "profile": "profile",
    "clusters": "find_clusters",
    "kinetics": "kinetics",
    "average": "average",
    "colocalize": "colocalize",
    "track": "track",
    "diffusion": "diffusion",
    "render": "render",
}
"""Each command, and the function that is declared as its operation."""

SPLIT = "split_channels"
"""The one step that is no operation: it makes a table of each value in the column ``channel``."""


@cache
def operation_of(name: str) -> Operation:
    """The operation with this command, function or name in ``history``."""
    function = OPERATIONS.get(name, name)
    if function not in OPERATIONS.values():
        close = difflib.get_close_matches(name, OPERATIONS.values(), n=1)
        cure = f"did you mean {close[0]!r}?" if close else f"use {', '.join(OPERATIONS.values())}."
        raise PsfitError(f"There is no operation {name!r}: {cure}")
    declared: Operation = _function_of(function).operation
    return declared


def _function_of(name: str) -> Any:
    """One that is not public lies in the module of its name in `analysis`."""
    home = psfit if name in psfit.__all__ else import_module(f"napari_psfit.analysis.{name}")
    return getattr(home, name)


@dataclass(frozen=True, eq=False)
class Step:
    """An option that is another table is ``{"channel": number}`` or ``{"table": path}``."""

    name: str
    options: Mapping[str, Any] = field(default_factory=dict)
    only_channel: int | None = None
    where: Mapping[str, Any] = field(default_factory=dict)  # the limits of a report's rows
    meant: Mapping[str, Any] | None = None  # to record, if `options` are what came of them here

    @property
    def operation(self) -> Operation:
        return operation_of(self.name)

    @property
    def is_report(self) -> bool:
        return self.name != SPLIT and self.operation.is_report(self.options)

    @property
    def other_channels(self) -> list[int]:
        """Those that its options name."""
        return [v["channel"] for v in self.options.values() if refers_to(v) == "channel"]


@dataclass(frozen=True, eq=False)
class Call:
    """What a step made of one channel, or of all if there is no `number`."""

    number: int | None
    channel: str  # its name; empty if it is the only one
    options: Mapping[str, Any]
    made: Any
    words: str


def refers_to(value: Any) -> str | None:
    """The key of `value`, if it stands for another table."""
    is_one = isinstance(value, Mapping) and len(value) == 1
    return next(iter(value)) if is_one and set(value) <= {"channel", "table"} else None


def apply(step: Step, sample: Mapping[str, pd.DataFrame], **reading: Any) -> list[Call]:
    """Call the step's function on the channels of `sample`. One that the others need goes first."""
    declared, names, tables = step.operation, list(sample), list(sample.values())
    for number in (*step.other_channels, step.only_channel or 0):
        if not isinstance(number, int) or not 0 <= number < len(tables):
            raise PsfitError(
                f"{declared.step} names channel {number}, and there are {len(tables)}, counted "
                "from 0: give every channel of the sample."
            )
    if step.where:
        tables = [psfit.filter_rows(table, **step.where) for table in tables]
    if declared.together and len(tables) > 1 and step.only_channel is None:
        made = _function_of(declared.name)(dict(zip(names, tables, strict=True)), **step.options)
        return [Call(None, "", step.options, made, declared.words(made, tables[0]))]
    calls, each = [], _options_of_each(step, tables)
    for number in sorted(range(len(tables)), key=lambda k: k not in step.other_channels):
        if (options := each[number]) is None or step.only_channel not in (None, number):
            continue
        name, source = names[number] * (len(tables) > 1), tables[number]
        with _naming(name):
            made = _function_of(declared.name)(
                source, **_resolved(declared, options, tables, reading)
            )
        if not step.is_report:
            tables[number] = made
            if (meant := meaning(step, options)) is not None:
                made.attrs["history"][-1]["options"] = meant
        others = [names[v["channel"]] for v in options.values() if refers_to(v) == "channel"]
        partners = "".join(f" Compared with {other}." for other in others if step.is_report)
        calls.append(Call(number, name, options, made, declared.words(made, source) + partners))
    calls.sort(key=lambda call: call.number or 0)
    if declared.compare is not None and len(calls) > 1:
        made = declared.compare({call.channel: call.made for call in calls})
        calls.append(Call(None, "", step.options, made, f"{made}."))
    return calls


def meaning(step: Step, options: Mapping[str, Any]) -> dict[str, Any] | None:
    """What to record of a call, where the function cannot tell that from what it was given."""
    from napari_psfit.analysis.operation import recordable

    if step.meant is not None:
        return recordable(step.meant)
    if step.options.keys() - options.keys() and not step.other_channels:
        return recordable(step.options)  # which the channels' own were worked out from
    return recordable(options) if any(map(refers_to, options.values())) else None


def by_channel(sample: Mapping[str, pd.DataFrame]) -> Mapping[str, pd.DataFrame]:
    """`sample`, with a lone table that has a column of channels taken apart, for a report."""
    from napari_psfit.analysis.channels import channel_column, channels_of

    table, *others = sample.values()
    if others or (column := channel_column(table)) is None:
        return sample
    place, names = channels_of(table[column])
    return {name: table[place == k] for k, name in enumerate(names)} or sample


def describe_step(step: Step) -> str:
    """A line for a list of steps, such as "Merge: max_gap 3"."""

    def shown(value: Any) -> str:
        if kind := refers_to(value):
            return f"{kind} {value[kind]}"
        if isinstance(value, list | tuple) and all(isinstance(v, Real | None) for v in value):
            ends = ["any" if one is None else f"{one:.4g}" for one in value]
            return (" to " if step.operation.step == "filter" else " ").join(ends)
        if isinstance(value, list | tuple):
            return f"({len(value)})"
        return "" if value is True or isinstance(value, Mapping) else PurePath(str(value)).name

    if step.name == SPLIT:
        return "A table for each channel"
    options = step.operation.changed(step.options if step.meant is None else step.meant)
    parts = [f"{name} {shown(v)}".strip() for name, v in options.items() if v is not None]
    parts += [f"channel {step.only_channel} only"] * (step.only_channel is not None)
    return ": ".join(filter(None, [step.operation.label, ", ".join(parts)]))


def news(calls: Sequence[Call]) -> str:
    """A line for each call, which names its channel."""
    return "\n".join(f"{c.channel}: {c.words}" if c.channel else c.words for c in calls)


def _options_of_each(
    step: Step, tables: Sequence[pd.DataFrame]
) -> Sequence[Mapping[str, Any] | None]:
    from napari_psfit.analysis.channels import check_same_pixels

    declared = step.operation
    if len(tables) == 1 and not step.other_channels:
        return [step.options]
    places = {one.fills for one in declared.options.values() if one.of_movie}
    if step.only_channel is None and places & step.options.keys():
        check_same_pixels(tables)
    if declared.share is not None:
        return declared.share(step.options, tables)
    return [None if k in step.other_channels else step.options for k in range(len(tables))]


def _resolved(
    declared: Operation,
    options: Mapping[str, Any],
    tables: Sequence[pd.DataFrame],
    reading: Mapping[str, Any],
) -> dict[str, Any]:
    """`options`, with what the function takes in place of each mention of another table."""
    resolved = dict(options)
    for option in declared.options.values():
        value: Any = options.get(option.fills)
        if option.takes_table is not None and (kind := refers_to(value)):
            if kind == "channel":
                other = tables[value[kind]]
            elif declared.in_parts:
                from napari_psfit.io.tables import open_table

                other = open_table(value[kind], **reading)
            else:
                other = psfit.read_localizations(value[kind], **reading)
            resolved[option.fills] = option.takes_table(other)
    return resolved


@contextmanager
def _naming(channel: str) -> Iterator[None]:
    """Put the channel's name before the warnings and the error of its call."""
    progress = current()
    notes = progress.notes if progress is not None and progress.notes is not None else []
    start = len(notes)
    try:
        yield
    except PsfitError as error:
        if not channel:
            raise
        raise type(error)(worded("{}: {}", channel, error)) from error
    finally:
        if channel:
            notes[start:] = [worded("{}: {}", channel, note) for note in notes[start:]]
