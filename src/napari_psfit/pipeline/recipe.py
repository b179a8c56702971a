"""A recipe: the settings of a run and a list of steps, as a file or from a table's history."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path, PureWindowsPath
from typing import Any

from napari_psfit.analysis.operation import DRAWN, plain
from napari_psfit.base.errors import (
    MissingFileError,
    PsfitError,
    check_integer,
    check_number,
    worded,
)
from napari_psfit.io.atomic import as_path, check_writable
from napari_psfit.io.headers import read_yaml
from napari_psfit.io.settings_file import relative_path, settings_from, settings_values, write_yaml
from napari_psfit.io.tables import EXTENSIONS, read_attrs
from napari_psfit.pipeline.steps import (
    OPERATIONS,
    SPLIT,
    Step,
    describe_step,
    operation_of,
    refers_to,
)
from napari_psfit.settings import IN_MEMORY, Settings

FORMAT, VERSION = "psfit-recipe", 1

BY_HAND = {"edit": "the points edited by hand", "move": "the move by hand"}
WORD = re.compile(r"[^\W_]+")  # of a file's name
_NO_STEPS = ("read", "ipalm", "pixel_size")  # entries of a history that say how a table began
_KEYS = ("localize", "index", "calibration", "channels", "pixel_size_nm", "steps", "left_out")


@dataclass(frozen=True, kw_only=True)
class Recipe:
    steps: tuple[Step, ...] = ()
    settings: tuple[Settings, ...] = (Settings(),)  # for all channels, or one for each
    index: Mapping[str, int] = field(default_factory=dict)
    calibration: str | None = None  # by which the channels are fitted together
    channels: tuple[str, ...] = ()  # the words that tell one sample's files apart
    pixel_size_nm: float | None = None  # in place of the inputs' own
    left_out: tuple[str, ...] = ()  # what was done to one cell, and holds for no other
    needs_calibration: bool = False  # for movies, where a table does not record its own
    why_no_movies: str = ""  # if its settings cannot be had, so that it is for tables only

    def settings_of(self, channel: int) -> Settings:
        settings = self.settings[channel % len(self.settings)]
        if self.pixel_size_nm is None:
            return settings
        return replace(settings, camera=replace(settings.camera, pixel_size_nm=self.pixel_size_nm))

    def document(self, path: Path) -> dict[str, Any]:
        """The plain values of its file at `path`, without those that are as usual."""
        usual = Settings().describe()
        runs = [
            {name: v for name, v in settings_values(one, path).items() if v != usual[name]}
            for one in self.settings
        ]
        values = {
            "localize": runs[0] if len(runs) == 1 else runs,
            "index": dict(self.index),
            "calibration": self.calibration and relative_path(self.calibration, path.parent),
            "channels": list(self.channels),
            "pixel_size_nm": self.pixel_size_nm,
            "steps": [step_values(step, path.parent) for step in self.steps],
            "left_out": list(self.left_out),
        }
        return {"format": FORMAT, "version": VERSION} | {k: v for k, v in values.items() if v}

    def save(self, path: str | os.PathLike[str]) -> None:
        path = check_writable(path).absolute()
        write_yaml(self.document(path), path)


def describe_recipe(recipe: Recipe) -> list[str]:
    """A line for all that it does, and for all that it leaves out."""
    usual, given = Settings().describe(), recipe.settings[0].describe()
    parts = [f"{axis} {place}" for axis, place in recipe.index.items()]
    for name, value in (given.pop("camera") | given).items():
        if value != usual.get(name):
            parts.append(f"{name} {Path(value).name if isinstance(value, str) else value}")
    if recipe.calibration:
        parts.append(f"channels together by {Path(recipe.calibration).name}")
    lines = [f"Movies are localized with {', '.join(parts) or 'the usual settings'}."]
    if recipe.pixel_size_nm is not None:
        lines.append(f"Pixels are {recipe.pixel_size_nm:g} nm.")
    if recipe.channels:
        lines.append(f"A sample is the files with {' and '.join(recipe.channels)} in their names.")
    lines += [f"{number}. {describe_step(step)}" for number, step in enumerate(recipe.steps, 1)]
    if any(DRAWN in step.options.values() for step in recipe.steps):
        lines.append("Regions that were drawn come from NAME_regions.json, beside each input.")
    return lines + [f"Left out: {words}." for words in recipe.left_out]


def load_recipe(path: str | os.PathLike[str]) -> Recipe:
    """Read a recipe's file, or make a recipe of what a table records."""
    path = as_path(path).absolute()
    if not path.is_file():
        raise MissingFileError(f"There is no file {str(path)!r}: check the recipe's path.")
    try:
        if path.suffix.lower() in EXTENSIONS:
            return _of_table(read_attrs(path), path.parent)
        return recipe_from(read_yaml(path), path.parent)
    except PsfitError as error:
        raise type(error)(worded("In {}: {}", repr(str(path)), error)) from None


def for_any_cell(step: Step, entry: Mapping[str, Any]) -> Step | str:
    """The step that does the same to another cell, or else the words for what is left out.

    `entry` is what the step recorded in ``history``, if that is known.
    """
    if step.name == SPLIT:
        return step
    declared, options = step.operation, plain(step.options if step.meant is None else step.meant)
    if declared.recall is not None:
        options = declared.recall(options, entry)
    options = declared.changed(options)
    for option in declared.options.values():
        value = options.get(option.fills)
        if (option.of_movie and value not in (None, DRAWN)) or refers_to(value) == "table":
            return f"{declared.step}, whose {option.fills} is of one cell"
        if option.is_required and option.kind is not dict and option.fills not in options:
            return f"{declared.step}, whose {option.fills} is not recorded"
    for name, value in options.items():
        if json.dumps(IN_MEMORY) in json.dumps(value):
            return f"{declared.step}, whose {name} was not in a file"
    return replace(step, options=options, meant=None)


def steps_in(history: Iterable[Mapping[str, Any]]) -> list[Step | str]:
    """What `for_any_cell` makes of each entry of a table's history."""
    known = {operation_of(name).step: operation_of(name) for name in OPERATIONS}
    found: list[Step | str] = []
    for entry in history:
        if (declared := known.get(name := str(entry.get("step")))) is not None:
            matching = {key: value for key, value in entry.items() if key in declared.keywords}
            found.append(for_any_cell(Step(name, entry.get("options", matching)), entry))
        elif name not in _NO_STEPS:
            found.append(BY_HAND.get(name, name))
    return found


def with_steps(recipe: Recipe, found: Sequence[Step | str]) -> Recipe:
    steps = tuple(one for one in found if isinstance(one, Step))
    return replace(recipe, steps=steps, left_out=tuple(s for s in found if isinstance(s, str)))


def run_of(attrs: Mapping[Any, Any], folder: Path) -> Recipe:
    """The recipe that localizes as a table was localized, and has no steps."""
    typed = [one for one in attrs.get("history", []) if one.get("step") == "pixel_size"]
    recipe = Recipe(
        index=dict(attrs.get("index") or {}),
        calibration=attrs.get("calibration"),
        pixel_size_nm=typed[-1].get("pixel_size_nm") if typed else None,
    )
    values = [attrs.get("settings") or {}]
    if "channels" in attrs:
        index = {axis: place for axis, place in recipe.index.items() if axis != "channel"}
        words = words_that_differ([one.get("source") for one in attrs["channels"]])
        recipe = replace(recipe, index=index, channels=words, needs_calibration=True)
        cameras = [one["given_camera"] for one in attrs["channels"] if "given_camera" in one]
        cameras = cameras if any(one != cameras[0] for one in cameras) else cameras[:1]
        values = [values[0] | {"camera": one} for one in cameras] or values
    try:
        return replace(recipe, settings=tuple(settings_from(one, folder) for one in values))
    except PsfitError as error:
        return replace(recipe, why_no_movies=str(error).rstrip("."))


def words_that_differ(files: Sequence[Any]) -> tuple[str, ...]:
    """The one word by which each channel's file differs from the others, if there is just one."""
    if len(files) < 2 or not all(files):
        return ()
    words = [WORD.findall("/".join(PureWindowsPath(str(one)).parts[-2:])) for one in files]
    differing = {own for own in zip(*words, strict=False) if len(set(own)) > 1}
    if len({len(own) for own in words}) > 1 or len(differing) != 1:
        return ()
    (found,) = differing
    return found if len(set(found)) == len(files) else ()


def step_values(step: Step, folder: Path) -> dict[str, Any]:
    options = {} if step.name == SPLIT else plain(step.operation.changed(step.options))
    name = step.name if step.name == SPLIT else step.operation.step
    more = {"only_channel": step.only_channel, "where": plain(step.where) or None}
    options = _with_paths(step, options, lambda file: relative_path(file, folder))
    return {name: options} | {key: value for key, value in more.items() if value is not None}


def step_from(values: Any, folder: Path) -> Step:
    """The checked step that `step_values` stands for, or that its name alone does."""
    values = {values: None} if isinstance(values, str) else values
    names = (
        [key for key in values if key not in ("only_channel", "where")]
        if isinstance(values, dict)
        else []
    )
    if len(names) != 1:
        raise PsfitError("write one operation, with its options indented below it.")
    name, options = str(names[0]), values[names[0]] or {}
    only, where = values.get("only_channel"), values.get("where") or {}
    if not isinstance(options, dict) or not isinstance(where, dict):
        raise PsfitError(f"the options of {name} must be lines such as 'name: value'.")
    options, where = ({str(key): v for key, v in one.items()} for one in (options, where))
    step = Step(name, options, None if only is None else check_integer("only_channel", only, 0))
    if name == SPLIT:
        return step
    try:
        step.operation.signature.bind(None, **options)
    except TypeError as error:
        known = ", ".join(step.operation.keywords) or "none"
        raise PsfitError(f"{name} has the options {known}, and {error}.") from None
    blank = {key for key, one in step.operation.keywords.items() if one.default is not one.empty}
    options = {key: v for key, v in options.items() if v is not None or key not in blank}
    if where and not step.is_report:
        raise PsfitError(f"{name} changes the table, so it takes no where: put a filter before it.")
    options = _with_paths(step, options, lambda file: str(folder / as_path(file)))
    return replace(step, options=options, where=where)


def _with_paths(step: Step, options: dict[str, Any], change: Any) -> dict[str, Any]:
    declared = () if step.name == SPLIT else step.operation.options.values()
    files, changed = {one.fills for one in declared if one.takes_file}, dict(options)
    for name, value in options.items():
        if refers_to(value) == "table":
            changed[name] = {"table": change(str(value["table"]))}
        elif name in files and isinstance(value, str) and value != DRAWN:
            changed[name] = change(value)
    return changed


def _of_table(attrs: Mapping[str, Any], folder: Path) -> Recipe:
    if not attrs.get("settings") and not attrs.get("history"):
        raise PsfitError("nothing is recorded of how it was made: use a table that PSFIT wrote.")
    return with_steps(run_of(attrs, folder), steps_in(attrs.get("history", [])))


def recipe_from(documents: list[Any], folder: Path) -> Recipe:
    """The checked recipe in a file's YAML `documents`, whose paths start at `folder`."""
    values = documents[0] if len(documents) == 1 and isinstance(documents[0], dict) else {}
    if (kind := values.pop("format", None)) not in (FORMAT, "psfit-settings"):
        raise PsfitError(
            f"the line 'format: {FORMAT}' is missing, so this is no recipe. Save one on the "
            "widget's Recipe tab, or give a table that PSFIT wrote."
        )
    if (version := check_integer("version", values.pop("version", None), 1)) > VERSION:
        raise PsfitError(f"version {version} is newer than this napari-psfit reads: upgrade it.")
    values = values if kind == FORMAT else {"localize": values}
    values = {key: value for key, value in values.items() if value is not None}
    if unknown := [key for key in values if key not in _KEYS]:
        raise PsfitError(f"there is no {unknown[0]!r} in a recipe: use {', '.join(_KEYS)}.")
    for key, kind in {"steps": list, "channels": list, "left_out": list, "index": dict}.items():
        if not isinstance(values.setdefault(key, kind()), kind):
            raise PsfitError(f"{key} must be a {kind.__name__}, not {values[key]!r}.")
    steps = []
    for number, one in enumerate(values["steps"], 1):
        try:
            steps.append(step_from(one, folder))
        except PsfitError as error:
            raise PsfitError(worded("step {}: {}", number, error)) from None
    runs, size = values.get("localize") or {}, values.get("pixel_size_nm")
    calibration = values.get("calibration")
    return Recipe(
        steps=tuple(steps),
        settings=tuple(
            settings_from(one, folder) for one in (runs if type(runs) is list else [runs])
        ),
        index=values["index"],
        calibration=calibration and str(folder / as_path(calibration)),
        channels=tuple(map(str, values["channels"])),
        pixel_size_nm=None if size is None else check_number("pixel_size_nm", size, 0, above=True),
        left_out=tuple(map(str, values["left_out"])),
    )
