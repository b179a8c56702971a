"""Doing a step to a sample's tables, undoing it, and doing it again after an earlier change."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

import napari_psfit as psfit
from napari_psfit.analysis.columns import warn
from napari_psfit.base.errors import PsfitError
from napari_psfit.pipeline.steps import SPLIT, Call, Step, apply, by_channel, meaning, refers_to
from napari_psfit.plugin.models import geometry, script
from napari_psfit.plugin.models.result import (
    EDIT,
    MOVE,
    PIXEL_SIZE,
    Action,
    Report,
    Result,
    Version,
)


def perform(step: Step, sample: Mapping[str, Result]) -> tuple[list[Result], list[Call]]:
    """The results after `step`. Unless it takes all rows, their filters become a step before it."""
    results, declared = list(sample.values()), step.operation
    if not declared.takes_all_rows(step.options if step.meant is None else step.meant):
        results = _with_filters_applied(results, declared.adds)
    action = Action(step, len(results))
    versions, calls = applied(action, [one.version for one in results], list(sample))
    return [one.with_version(new) for one, new in zip(results, versions, strict=True)], calls


def measure(step: Step, sample: Mapping[str, Result]) -> tuple[list[Report], list[Call]]:
    """A report on the rows that pass the filters, and what each version should note of it."""
    results, parts = list(sample.values()), by_channel({k: r.table() for k, r in sample.items()})
    calls, action = apply(step, parts), Action(step, len(results))
    own = {call.number: call for call in calls} if len(parts) == len(results) else {}
    reports = []
    for k, result in enumerate(results):
        lines = _lines_of(step, own[k], results, step.operation.step) if k in own else None
        reports.append(Report(action, k, result.query, tuple(lines or ())))
    return reports, calls


def applied(
    action: Action, versions: Sequence[Version], names: Sequence[str] = ("",)
) -> tuple[list[Version], list[Call]]:
    """All `versions` get a successor, also one that only served the others, so none is left out."""
    tables = [version.table.reset_index(drop=True) for version in versions]
    calls = apply(action.step, dict(zip(names, tables, strict=True)))
    own, made = {call.number: call for call in calls}, list(versions)
    for k in sorted(range(len(made)), key=lambda k: k not in action.step.other_channels):
        table, lines = tables[k], list[str]() if k not in own else None
        if k in own:
            table, lines = own[k].made, _lines_of(action.step, own[k], [*map(Result, made)], "locs")
        made[k] = versions[k].followed_by(action, table, lines, k)
    return made, calls


def one_channel(version: Version, channel: int, action: Action) -> Version:
    limits = {"channel": (channel, channel)}
    rows = psfit.filter_rows(version.table.reset_index(drop=True), **limits)
    return version.followed_by(
        action, rows, [script.call("filter_rows", ["locs"], limits)], channel
    )


def undone(result: Result) -> Result:
    """Before its last step. Filters that became a step for that one are filters again."""
    assert result.version.previous is not None
    before = result.with_version(result.version.previous)
    action, earlier = before.version.action, before.version.previous
    if action is None or earlier is None or action.step.name != "filter" or before.version.reports:
        return before
    try:
        return before.with_version(earlier).with_limits(action.step.options)
    except PsfitError:  # it has been changed to one that the Filter tab has no place for
        return before


def replay(
    sample: Mapping[str, Version], changed: Action, step: Step | None
) -> dict[Version, Version]:
    """What becomes of each version if `step` takes the place of `changed`, or nothing does."""
    names = {one: name for name, last in sample.items() for one in last.chain}
    groups: dict[Action, list[Version]] = {}
    for version in sorted(names, key=lambda one: one.place):
        if version.action is not None:
            groups.setdefault(version.action, []).append(version)
    new: dict[Any, Version] = {}
    for action in sorted(groups, key=lambda one: one.serial):
        olds = groups[action]
        if action is not changed and not any(one.previous in new for one in olds):
            continue
        made = sources = [new.get(one.previous) or one.chain[-2] for one in olds]
        if action is not changed:
            made = _redone(action, olds, sources, [names[one] for one in olds])
        elif step is not None:
            made = _redone(replace(action, step=step), olds, sources, [names[one] for one in olds])
        for old, version in zip(olds, made, strict=True):
            later = [one._replace(lines=()) if one.lines[1:] else one for one in old.reports]
            new[old] = replace(version, reports=[*version.reports, *later]) if later else version
    return new


def _redone(
    action: Action, olds: Sequence[Version], sources: Sequence[Version], names: Sequence[str]
) -> list[Version]:
    step, pairs = action.step, list(zip(olds, sources, strict=True))
    if step.name == PIXEL_SIZE:
        return [geometry.with_pixel_size(source, action) for source in sources]
    if step.name == MOVE:
        return [geometry.moved(one, np.array(step.options["matrix"]), action) for one in sources]
    if step.name == SPLIT:
        return [one_channel(source, old.place, action) for old, source in pairs]
    if step.name == EDIT:
        return [_edited_again(old, source) for old, source in pairs]
    if len(olds) != action.tables and (step.other_channels or step.operation.step == "align"):
        raise PsfitError(f"“{action.label}” needs a table that has been closed: remove that step.")
    return applied(action, sources, names)[0]


def _edited_again(old: Version, source: Version) -> Version:
    """Points stay deleted as long as the rows are the same molecules."""
    edit, names = old.edit, ["frame", "photons"]
    if edit is not None and source.edit is None and not len(edit.rows):
        is_known = all(name in table for name in names for table in (old.base, source.base))
        if is_known and old.base[names].equals(source.base[names]):
            return source.edited(edit, old.action)
    warn("The points that were edited by hand are other rows now, so those edits are left out.")
    return source


def _with_filters_applied(results: Sequence[Result], own_columns: Sequence[str]) -> list[Result]:
    """Filters on the columns that the step is about to make again stay as they are."""
    actions: dict[str, Action] = {}
    made = []
    for result in results:
        staying = {name: ends for name, ends in result.filters.items() if name in own_columns}
        others = {name: ends for name, ends in result.filters.items() if name not in staying}
        if limits := Result(result.version, others).limits:
            action = actions.setdefault(repr(limits), Action(Step("filter", limits)))
            result = Result(applied(action, [result.version])[0][0], staying)
        made.append(result)
    return made


def _lines_of(step: Step, call: Call, sample: Sequence[Result], into: str) -> list[str] | None:
    """The source that repeats `call` on ``locs``, unless that of a table it needs is unknown."""
    declared, options = step.operation, step.operation.changed(call.options)
    if declared.name not in psfit.__all__:  # a report that only has a command
        return []
    own, before, sources = "locs", [], {}
    for option in declared.options.values():
        if option.takes_table and refers_to(options.get(option.fills)) == "channel":
            other = sample[options.pop(option.fills)["channel"]]
            if not other.version.code:
                return None
            own = f"own_{len(other.lines())}"  # which the other's lines cannot use
            before, convert = [f"{own} = locs", *other.lines()], option.takes_table.__name__
            is_public = convert in psfit.__all__
            sources[option.fills] = f"psfit.{convert}(locs)" if is_public else "locs"
    arguments = [own]
    for name, parameter in declared.keywords.items():
        if (
            parameter.default is parameter.empty
            and parameter.kind is parameter.POSITIONAL_OR_KEYWORD
        ):
            arguments.append(sources.pop(name, "") or script.literal(options.pop(name)))
    arguments += [f"{name}={source}" for name, source in sources.items()]
    lines = [*before, script.call(declared.name, arguments, options, into)]
    if into != "locs":
        return lines + [f"locs = {own}"] * bool(before)
    if (meant := meaning(step, call.options)) is not None:
        lines.append(f'locs.attrs["history"][-1]["options"] = {script.literal(meant)}')
    return lines
