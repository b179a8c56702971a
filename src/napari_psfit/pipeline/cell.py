"""One sample through a recipe's steps, into a folder of its own."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import napari_psfit as psfit
from napari_psfit.analysis.columns import has_errors, has_values, nm_per_pixel, numbers, warn
from napari_psfit.analysis.filtering import Quantity
from napari_psfit.analysis.operation import DRAWN, Extra, Operation, numbers_of, plain
from napari_psfit.analysis.plots import PLOT_SUFFIXES, save_result
from napari_psfit.analysis.render import default_region
from napari_psfit.base.errors import PsfitError, message_of, worded
from napari_psfit.pipeline.recipe import steps_in
from napari_psfit.pipeline.steps import OPERATIONS, SPLIT, Step, apply, by_channel, operation_of
from napari_psfit.progress import checkpoint, taking_notes

PICTURE = "picture.png"
_PICTURE_SIDE = 1600
_GAMMA = 0.5  # or thin lines would fade when the page shrinks the picture


@dataclass
class Cell:
    """What a sample's folder holds."""

    figures: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    files: list[str] = field(default_factory=list)
    numbers: list[list[str]] = field(default_factory=list)  # (kind, channel, file) to be joined


def file_name(kind: str, channel: str, suffix: str) -> str:
    words = "".join(letter if letter.isalnum() else "_" for letter in channel)
    return f"{kind}_{words}{suffix}" if words else kind + suffix


class Analysis:
    """Takes a sample through steps, and saves what they give."""

    def __init__(self, sample: Mapping[str, pd.DataFrame], folder: Path) -> None:
        self._sample, self._folder, self._cell = dict(sample), folder, Cell()
        self._unmerged = dict(sample)  # for NeNA
        self._names = Counter[str]()

    def run(self, steps: Sequence[Step], drawn: Sequence[Path | str], suffix: str) -> Cell:
        """`drawn` has the file of each step that needs regions, or the name that it would have."""
        regions = iter(drawn)
        pasts = [_steps_of(table) for table in self._sample.values()]
        for step in steps:
            checkpoint()
            own = pasts if step.only_channel is None else pasts[step.only_channel :][:1]
            if own and all(past and _is_same(past[0], step) for past in own):
                for past in own:  # the input is a table that has come this far
                    del past[0]
                if DRAWN in step.options.values():
                    next(regions)
                continue
            if needed := [name for name, value in step.options.items() if value == DRAWN]:
                if not isinstance(file := next(regions), Path):
                    warn(f"{step.operation.step} is left out, as there is no {file}.")
                    continue
                step = replace(step, options={**step.options, needed[0]: str(file)})
            if step.name == SPLIT:
                self._sample = dict(by_channel(self._sample))
                continue
            earlier = {one.operation.step for past in own for one in past}
            if step.operation.step in earlier - {"filter", "select"}:
                warn(f"The table had been through {step.operation.step} before this recipe.")
            try:
                self._apply(step)
            except PsfitError as error:
                raise type(error)(worded("{}: {}", step.operation.step, error)) from error
        self._finish(suffix)
        return self._cell

    def _apply(self, step: Step) -> None:
        declared, names = step.operation, list(self._sample)
        calls = apply(step, by_channel(self._sample) if step.is_report else self._sample)
        if not calls:
            warn(f"{declared.step} had no other channel to act on.")
        kind = self._unique(declared.step)
        extras = {
            extra: kind if _is_its_plot(extra, declared) else self._unique(extra.name)
            for extra in declared.extras
            if not (extra.needs and extra.suffixes == (".csv",))  # those are of the final rows
        }
        for call in calls:
            is_own = call.number is not None or declared.together
            figures = declared.figures_of(call.made) if is_own else numbers_of(call.made)
            self._note({f"{kind}_{name}": v for name, v in figures.items()}, call.channel)
            if step.is_report:
                self._save(call.made, kind, call.channel, declared.saves)
            elif call.number is not None:
                self._sample[names[call.number]] = call.made
                if "n_frames" not in call.made:
                    self._unmerged[names[call.number]] = call.made
            for extra, name in extras.items() if is_own else ():
                self._save(extra.make(call.made), name, call.channel, extra.suffixes)

    def _finish(self, suffix: str) -> None:
        of_steps, self._cell.figures = self._cell.figures, {}
        self._note({"localizations": sum(map(len, self._sample.values()))}, "")
        for name, table in self._sample.items():
            self._cell.files.append(file_name("final", name, suffix))
            with taking_notes():  # on what other programs will make of it
                psfit.write_localizations(table, self._folder / self._cell.files[-1])
        parts = by_channel(self._sample)
        unmerged = self._unmerged if parts.keys() == self._unmerged.keys() else parts
        for name, table in parts.items():
            channel = name * (len(parts) > 1)
            self._note({"localizations": len(table), **_figures(table, unmerged[name])}, channel)
            for extra in (one for op in OPERATIONS for one in operation_of(op).extras):
                if extra.needs in table and extra.suffixes == (".csv",):
                    try:
                        rows = extra.make(table)
                    except PsfitError as error:
                        warn(message_of(error))
                        continue
                    self._note({extra.name: len(rows)}, channel)
                    self._save(rows, extra.name, channel, extra.suffixes)
        self._cell.figures |= of_steps
        try:
            self._save(_picture(self._sample), Path(PICTURE).stem, "", (".png",))
        except PsfitError as error:
            warn(f"There is no picture. {error}")

    def _unique(self, name: str) -> str:
        self._names[name] += 1
        return name if self._names[name] == 1 else f"{name}{self._names[name]}"

    def _note(self, figures: Mapping[str, float], channel: str) -> None:
        self._cell.figures |= {file_name(k, channel, ""): float(v) for k, v in figures.items()}

    def _save(self, made: Any, kind: str, channel: str, suffixes: Sequence[str]) -> None:
        """Its numbers, and one plot."""
        wanted = [one for one in suffixes if one not in PLOT_SUFFIXES][:1]
        wanted += [".png"] * (".png" in suffixes)
        is_numbers = isinstance(made, pd.DataFrame)
        for suffix in [".csv"] if is_numbers else wanted:
            self._cell.files.append(file_name(kind, channel, suffix))
            save_result(made, self._folder / self._cell.files[-1])
        if is_numbers:
            self._cell.numbers.append([kind, channel, self._cell.files[-1]])


def _is_its_plot(extra: Extra, declared: Operation) -> bool:
    """Whether it is named after its operation, and takes no file that the result does."""
    is_plot = set(extra.suffixes) <= set(PLOT_SUFFIXES)
    return is_plot and extra.name == declared.step and ".png" not in declared.saves


def _steps_of(table: pd.DataFrame) -> list[Step]:
    return [one for one in steps_in(table.attrs.get("history", [])) if isinstance(one, Step)]


def _is_same(done: Step, step: Step) -> bool:
    if step.name == SPLIT or done.operation is not step.operation:
        return False
    return bool(plain(done.options) == plain(step.operation.changed(step.options)))


def _figures(table: pd.DataFrame, unmerged: pd.DataFrame) -> dict[str, float]:
    """Those that every cell gets, whatever its steps."""
    if table.empty:
        warn("No localization is left.")
        return {}
    size, figures = nm_per_pixel(table), {}
    figures["pixel_size_nm"] = table.attrs.get("pixel_size_nm") or math.nan
    if has_errors(table):
        errors = Quantity.named("uncertainty", table).values(table)
        figures["precision_nm"] = size * float(np.nanmedian(errors))
    if has_values(table, "z_err_nm"):
        figures["z_precision_nm"] = float(np.nanmedian(numbers(table, "z_err_nm")))
    if "x_drift" in table and "y_drift" in table:
        spans = (table[name].max() - table[name].min() for name in ("y_drift", "x_drift"))
        figures["drift_nm"] = size * math.hypot(*spans)
    if "frame" in table:
        with taking_notes():  # a figure that cannot be had is blank
            found = psfit.resolution(table)
            before = psfit.resolution(unmerged) if "n_frames" in table else found
        figures |= {"resolution_nm": found.frc_nm, "nena_nm": before.nena_nm}
    return figures


def _picture(sample: Mapping[str, pd.DataFrame]) -> Any:
    first, *others = sample.values()
    region = default_region(first)
    zoom = min(_PICTURE_SIDE / max(region[1] - region[0], region[3] - region[2]), 20)
    if others:
        return psfit.render(sample, zoom=zoom, gamma=_GAMMA)
    is_deep = has_values(first, "z_nm") and len(by_channel(sample)) == 1
    return psfit.render(first, zoom=zoom, color_by_z=is_deep, gamma=_GAMMA)
