"""The settings file that the widget saves and ``--settings`` reads."""

from __future__ import annotations

import difflib
import hashlib
import os
import tempfile
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from napari_psfit.base.errors import MissingFileError, PsfitError, check_integer, worded
from napari_psfit.camera import MAP_FIELDS, Camera, known_fields
from napari_psfit.io.atomic import as_path, atomic_path, check_writable
from napari_psfit.io.headers import read_yaml
from napari_psfit.settings import IN_MEMORY, RUN_SETTINGS, Classic, Settings

FORMAT = "psfit-settings"
VERSION = 1
_TABLE_FORMAT = "psfit-table"  # the file beside a CSV table, which holds the run's settings


def save_settings(settings: Settings, path: str | os.PathLike[str]) -> None:
    """Write `settings` as a YAML file.

    Camera maps and a calibration that are held in memory are saved beside it. Files in or below
    its folder are named relative to it, so that the folder can be moved.
    """
    path = check_writable(path).absolute()
    write_yaml({"format": FORMAT, "version": VERSION, **settings_values(settings, path)}, path)


def settings_values(settings: Settings, path: Path) -> dict[str, Any]:
    """`settings` as plain values for the file `path`, which `settings_from` reads."""
    values = settings.describe()
    for name, value in known_fields(settings.camera).items():
        if isinstance(value, np.ndarray):
            values["camera"][name] = _save_map(path, name, value)
        elif isinstance(value, str):
            values["camera"][name] = relative_path(value, path.parent)
    if isinstance(settings.z_calibration, str):
        values["z_calibration"] = relative_path(settings.z_calibration, path.parent)
    elif settings.z_calibration is not None:
        ending = "z" + settings.z_calibration.suffixes[0]
        values["z_calibration"] = _save_beside(path, ending, settings.z_calibration.save)
    return values


def write_yaml(document: dict[str, Any], path: Path) -> None:
    text = yaml.dump(document, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=100)
    with atomic_path(path) as draft:
        draft.write_text(text, encoding="utf-8")


def load_settings(path: str | os.PathLike[str]) -> Settings:
    """Read a settings file, or the settings in the .json file beside a CSV table."""
    path = as_path(path)
    documents = read_yaml(path)
    try:
        return settings_from(_values(documents), path.absolute().parent)
    except PsfitError as error:
        raise type(error)(worded("In {}: {}", repr(str(path)), error)) from None


class _Dumper(yaml.SafeDumper):
    """Writes a list of values on one line, and a value that comes twice in full."""

    def ignore_aliases(self, data: Any) -> bool:
        return True

    def represent_list(self, data: Any) -> yaml.SequenceNode:
        is_flat = not any(isinstance(item, dict) for item in data)
        return self.represent_sequence("tag:yaml.org,2002:seq", data, flow_style=is_flat)


_Dumper.add_representer(list, _Dumper.represent_list)


def _save_map(path: Path, name: str, values: Any) -> str:
    return _save_beside(path, f"{name}.npy", lambda draft: np.save(draft, values))


def _save_beside(path: Path, ending: str, save: Callable[[Path], None]) -> str:
    """Save a file under a name made from its content, so that it replaces no other."""
    with tempfile.TemporaryDirectory() as folder:
        save(Path(folder, ending))
        content = Path(folder, ending).read_bytes()
    name = f"{path.stem}-{hashlib.sha256(content).hexdigest()[:8]}-{ending}"
    with atomic_path(path.with_name(name)) as draft:
        draft.write_bytes(content)
    return name


def relative_path(file: str, folder: Path) -> str:
    """`file` from `folder`, if it lies in or below that."""
    path = as_path(file).absolute()
    return path.relative_to(folder).as_posix() if path.is_relative_to(folder) else str(path)


def _values(documents: list[Any]) -> Any:
    """The settings' own part of a file, once its format and version are known to be ours."""
    document = documents[0] if len(documents) == 1 and isinstance(documents[0], dict) else {}
    kind = document.pop("format", None)
    if kind not in (FORMAT, _TABLE_FORMAT):
        raise PsfitError(
            f"the line 'format: {FORMAT}' is missing, so these are no psfit settings. "
            "Save some from the widget, or use the .json file beside a CSV table."
        )
    version = check_integer("version", document.pop("version", None), 1)
    if version > VERSION:
        raise PsfitError(
            f"version {version} is newer than this napari-psfit reads ({VERSION}): upgrade it."
        )
    if kind == FORMAT:
        return document
    attrs = document.get("attrs")
    if not isinstance(attrs, dict) or not attrs.get("settings"):
        raise PsfitError("no settings are recorded: use the file of a table that psfit localized.")
    return attrs["settings"]


def settings_from(values: Any, folder: Path) -> Settings:
    """Checked settings from plain `values`, whose paths start at `folder`."""
    values = _keywords(Settings, values)
    camera = _keywords(Camera, values.get("camera", {}))
    for name in MAP_FIELDS:
        if isinstance(camera.get(name), str | list):
            camera[name] = _file(name, camera[name], folder)
    for name, setting in RUN_SETTINGS.items():
        if setting.takes_file and name in values:
            values[name] = _file(name, values[name], folder)
        elif setting.choices and isinstance(values.get(name), str):
            values[name] = values[name].lower()
    values["camera"] = Camera(**camera)
    values["classic"] = Classic(**_keywords(Classic, values.get("classic", {})))
    device = values.get("device", [])
    if not all(isinstance(item, str) for item in (device if type(device) is list else [device])):
        raise PsfitError(f"device must be a name such as 'auto', or a list, not {device!r}.")
    return Settings(**values)


def _keywords(kind: type[Any], values: Any) -> dict[str, Any]:
    """`values` as keywords of the dataclass `kind`, without those left blank."""
    section, names = kind.__name__.lower(), [item.name for item in fields(kind)]
    if not isinstance(values, dict):
        raise PsfitError(f"{section} must hold lines such as '{names[1]}: ...', not {values!r}.")
    for key in values:
        if key not in names:
            for part in (Camera, Classic) if kind is Settings else ():
                if key in (item.name for item in fields(part)):
                    raise PsfitError(f"{key!r} belongs under {part.__name__.lower()!r}: indent it.")
            close = difflib.get_close_matches(str(key).lower(), names, n=1)
            cure = f"did you mean {close[0]!r}?" if close else f"use {', '.join(names)}."
            raise PsfitError(f"there is no {key!r} under {section}: {cure}")
    return {key: value for key, value in values.items() if value is not None}


def _file(name: str, value: Any, folder: Path) -> str:
    path = folder / as_path(value) if isinstance(value, str) else None
    if path and os.path.isfile(path):  # noqa: PTH113 - Path.is_file raises on too long a name
        return str(path)
    if str(value).startswith(("a map with", IN_MEMORY)):
        raise PsfitError(f"{name} was held in memory and not saved: put the path of its file here.")
    expected = "a number with a decimal point, or a map" if name in MAP_FIELDS else "a calibration"
    raise MissingFileError(f"{name} must be {expected}, and there is no file {value!r}.")
