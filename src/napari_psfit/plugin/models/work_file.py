"""The file of saved work: every version of every table, and a description of all the rest.

It is one HDF5 file. Nothing is computed again on opening, so the numbers are those that were saved.
A column that several versions share is stored once.
"""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import Any

import h5py
import numpy as np
import pandas as pd

from napari_psfit.analysis.operation import plain
from napari_psfit.base.errors import PsfitError
from napari_psfit.io.atomic import atomic_path
from napari_psfit.io.tables import hdf5, stored
from napari_psfit.io.tables.picasso_writer import new_hdf5
from napari_psfit.pipeline.recipe import recipe_from
from napari_psfit.pipeline.steps import Step
from napari_psfit.plugin.models.edits import Edit
from napari_psfit.plugin.models.result import Action, Report, Version

FORMAT, VERSION, SUFFIX = "psfit-work", 1, ".psfit"


def save_work(path: Path, lasts: Sequence[Version], scene: dict[str, Any]) -> None:
    """Write the versions that lead to `lasts`, and the plain values of the `scene` around them."""
    versions = list(dict.fromkeys(one for last in lasts for one in last.chain))
    done = {one.action for one in versions} | {r.action for one in versions for r in one.reports}
    actions = sorted(filter(None, done), key=lambda action: action.serial)
    with atomic_path(path) as draft, new_hdf5(draft) as file:

        def described(version: Version) -> dict[str, Any]:
            edit, is_first = version.edit, version.previous is None
            return {
                "table": _put_table(file, version.base),
                "edit": edit
                and [
                    edit.removed.tolist(),
                    _put_table(file, edit.rows.reset_index(names="psfit_label")),
                ],
                "previous": version.previous and versions.index(version.previous),
                "action": version.action and actions.index(version.action),
                "place": version.place,
                "code": () if version.layers else version.code,
                "pixel_scale": version.pixel_scale,
                "run": version.run.document(path) if is_first and version.run else None,
                "reports": [[actions.index(one.action), *one[1:]] for one in version.reports],
            }

        document = {
            "format": FORMAT,
            "version": VERSION,
            "folder": str(path.absolute().parent),
            "actions": [[plain(asdict(one.step)), one.tables] for one in actions],
            "versions": [described(version) for version in versions],
            "lasts": [versions.index(last) for last in lasts],
            "scene": scene,
        }
        file["description"] = json.dumps(document)


def load_work(path: Path) -> tuple[list[Version], dict[str, Any]]:
    """What `save_work` was given. Files that have moved along with it are found again."""
    try:
        with h5py.File(path, "r") as file:
            document = json.loads(hdf5.text(file, "description") or b"")
            if document["format"] != FORMAT:
                raise KeyError("format")
            if document["version"] > VERSION:
                raise PsfitError(f"{str(path)!r} is from a newer napari-psfit: upgrade this one.")
            folder = path.absolute().parent
            document = _relocated(document, document["folder"], folder)
            versions = _versions(file, document, folder)
            return [versions[number] for number in document["lasts"]], dict(document["scene"])
    except PsfitError:
        raise
    except (OSError, *stored.DAMAGE) as error:
        raise PsfitError(
            f"{str(path)!r} is no saved work, or is damaged: choose a {SUFFIX} file that the "
            "Recipe tab has saved."
        ) from error


def _versions(file: Any, document: dict[str, Any], folder: Path) -> list[Version]:
    actions = [Action(Step(**step), tables) for step, tables in document["actions"]]
    versions: list[Version] = []
    columns: dict[str, Any] = {}
    for one in document["versions"]:
        edit = run = None
        if one["edit"]:
            rows = _get_table(file, one["edit"][1], columns).set_index("psfit_label")
            edit = Edit(pd.Index(one["edit"][0], dtype="int64"), rows.rename_axis(None))
        with suppress(PsfitError):  # a file that it names is gone, which only a batch would miss
            run = one["run"] and recipe_from([one["run"]], folder)
        version = Version(
            _get_table(file, one["table"], columns),
            tuple(one["code"]),
            action=None if one["action"] is None else actions[one["action"]],
            place=one["place"],
            edit=edit,
            previous=None if one["previous"] is None else versions[one["previous"]],
            run=run,
            pixel_scale=one["pixel_scale"],
            reports=[Report(actions[k], at, q, tuple(code)) for k, at, q, code in one["reports"]],
        )
        versions.append(version)
    return versions


def _put_table(file: Any, table: pd.DataFrame) -> Any:
    entries = []
    for name, column in table.items():
        entry, values = stored.encode(name, column)
        values = np.ascontiguousarray(values)
        key = f"columns/{hashlib.sha256(values.data).hexdigest()[:32]}-{values.dtype.name}"
        if key not in file:
            file[key] = values
        entries.append(entry | {"key": key})
    return json.loads(stored.describe(table, entries))


def _get_table(file: Any, description: dict[str, Any], read: dict[str, Any]) -> pd.DataFrame:
    for key in {entry["key"] for entry in description["columns"]} - read.keys():
        if (values := hdf5.numbers(file, key)) is None:
            raise KeyError(key)
        read[key] = values
    return stored.restore(description, [read[one["key"]] for one in description["columns"]], None)


def _relocated(value: Any, old: str, new: Path) -> Any:
    """`value`, with each path led from the file's `new` folder as it was from the `old` one."""
    if isinstance(value, dict):
        return {key: _relocated(item, old, new) for key, item in value.items()}
    if isinstance(value, list):
        return [_relocated(item, old, new) for item in value]
    kind = PurePosixPath if old.startswith("/") else PureWindowsPath
    if isinstance(value, str) and kind(value).is_absolute():
        for up, start in enumerate([kind(old), *kind(old).parents[:2]]):
            if kind(value).is_relative_to(start):
                moved = new.joinpath(*[".."] * up, *kind(value).relative_to(start).parts)
                return os.path.normpath(moved) if os.path.exists(moved) else value  # noqa: PTH110
    return value
