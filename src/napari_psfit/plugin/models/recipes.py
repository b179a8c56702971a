"""The recipe of the tables in hand: what was done to them, as it holds for any other cell."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from napari_psfit.pipeline.recipe import (
    BY_HAND,
    Recipe,
    for_any_cell,
    run_of,
    steps_in,
    with_steps,
    words_that_differ,
)
from napari_psfit.pipeline.steps import SPLIT, Step, refers_to
from napari_psfit.plugin.models.result import PIXEL_SIZE, Action, Result, Version
from napari_psfit.settings import Settings


def actions_of(version: Version) -> list[Action]:
    """Its steps and its reports, in the order in which they were done."""
    return [action for action, *_ in _doings(version)]


def recipe_of(sample: Mapping[str, Result], settings: Settings) -> Recipe:
    """`settings` are for tables that record none."""
    results = list(sample.values())
    roots = {one.version.chain[0]: name for name, one in sample.items()}
    recipe = _run_of(roots, settings)
    found: list[Step | str] = []
    for k, root in enumerate(roots):  # what was done before the table was opened
        steps = steps_in(root.base.attrs.get("history", []))
        found += [s if isinstance(s, str) or len(roots) == 1 else _only(s, k) for s in steps]
    doings: dict[Action, dict[int, tuple[int, Version]]] = {}
    for k, result in enumerate(results):
        for action, place, version in _doings(result.version):
            doings.setdefault(action, {})[k] = place, version
    last: list[Step | str] = []  # the reports on the final rows, which follow the filters
    for action in sorted(doings, key=lambda one: one.serial):
        own = doings[action]
        if action.step.name == PIXEL_SIZE:
            recipe = replace(recipe, pixel_size_nm=action.step.options["pixel_size_nm"])
        elif action.step.name in BY_HAND:
            found.append(BY_HAND[action.step.name])
        elif not action.step.is_report:
            found += _steps_for(action, own, len(results))
        elif all(version is results[k].version for k, (_, version) in own.items()):
            last += _steps_for(action, own, len(results))
        else:
            k, (_, version) = next(iter(own.items()))
            where, steps = (
                results[k].with_version(version).limits,
                _steps_for(action, own, len(results)),
            )
            found += [one if isinstance(one, str) else replace(one, where=where) for one in steps]
    limits = [one.limits for one in results]
    if any(one != limits[0] for one in limits):
        found += [Step("filter", one, k) for k, one in enumerate(limits) if one]
    elif limits[0]:
        found.append(Step("filter", limits[0]))
    return with_steps(recipe, found + last)


def _doings(version: Version) -> list[tuple[Action, int, Version]]:
    doings = []
    for one in version.chain:
        doings += [(one.action, one.place, one)] if one.action else []
        doings += [(report.action, report.place, one) for report in one.reports]
    return doings


def _only(step: Step, channel: int) -> Step:
    return replace(step, only_channel=channel)


def _steps_for(
    action: Action, own: Mapping[int, tuple[int, Version]], count: int
) -> list[Step | str]:
    """`own` has the channels that it was done to, each with its place in that action."""
    step, channels = action.step, {place: k for k, (place, _) in own.items()}
    if step.name == SPLIT:
        place, _ = next(iter(own.values()))
        return [step if count > 1 else Step("filter", {"channel": (place, place)})]
    options: dict[str, Any] = dict(step.options)
    for name, value in step.options.items():
        if refers_to(value) == "channel":
            if value["channel"] not in channels:
                return [f"{step.operation.step}, which needs a table that is not shown"]
            options[name] = {"channel": channels[value["channel"]]}
    portable = for_any_cell(replace(step, options=options), {})
    if isinstance(portable, str) or len(own) == count:
        return [portable]
    return [_only(portable, k) for k in own]


def _run_of(roots: Mapping[Version, str], settings: Settings) -> Recipe:
    attrs = [root.base.attrs for root in roots]
    runs: list[Recipe] = [
        root.run or (run_of(own, Path()) if "settings" in own else Recipe(settings=(settings,)))
        for root, own in zip(roots, attrs, strict=True)
    ]
    # The layer of a table that was opened is named after its file.
    sources = [v.base.attrs.get("source") if v.run else name for v, name in roots.items()]
    if len(roots) == 1:
        sources = [one.get("source") for one in attrs[0].get("channels", [])]
        recipe = runs[0]
    else:
        index = {axis: place for axis, place in runs[0].index.items() if axis != "channel"}
        recipe = replace(runs[0], index=index, settings=tuple(one.settings[0] for one in runs))
    return replace(recipe, channels=words_that_differ(sources))
