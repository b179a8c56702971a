"""Flags that several commands share. Each is named after a keyword, and is None unless given."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from napari_psfit.base.errors import PsfitError
from napari_psfit.camera import Camera, fill_camera
from napari_psfit.settings import CAMERA_SETTINGS, RUN_SETTINGS, Classic, Settings
from napari_psfit.settings.declaring import Setting

if TYPE_CHECKING:
    from click import Context, Parameter

F = TypeVar("F", bound=Callable[..., Any])


def flags(*options: Callable[[F], F]) -> Callable[[F], F]:
    """One decorator that adds `options`, which the help lists in this order."""

    def add(function: F) -> F:
        for option in reversed(options):
            function = option(function)
        return function

    return add


def take(kind: type[Any], values: dict[str, Any]) -> dict[str, Any]:
    """Remove from `values` the flags that are fields of `kind`, and return those given."""
    taken = {item.name: values.pop(item.name, None) for item in fields(kind)}
    return {name: value for name, value in taken.items() if value is not None}


def take_camera(values: dict[str, Any]) -> Camera:
    """The camera that `camera_flags` describe, which are removed from `values`."""
    return Camera(**take(Camera, values))


def take_settings(file: str | None, values: dict[str, Any]) -> Settings:
    """Those saved in `file`, overruled by the flags, which are removed from `values`."""
    from napari_psfit.io.settings_file import load_settings

    saved = Settings() if file is None else load_settings(file)
    camera = fill_camera(take_camera(values), saved.camera)
    swarm = take(Classic, values)
    run = take(Settings, values)
    settings = replace(saved, camera=camera, classic=replace(saved.classic, **swarm), **run)
    if swarm and settings.method != "classic":
        raise PsfitError(f"--{next(iter(swarm))} is for the classic swarm: add --method classic.")
    return settings


def recorded_path(_context: Context, _flag: Parameter, text: str | None) -> str | None:
    """A file's absolute path, since the table that records it may be written elsewhere."""
    return str(Path(text).absolute()) if text and Path(text).is_file() else text


def _number_or_path(_context: Context, _flag: Parameter, text: str | None) -> float | str | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        return recorded_path(_context, _flag, text)


def _frames(_context: Context, _flag: Parameter, text: str | None) -> tuple[int | None, ...] | None:
    if text is None:
        return None
    if match := re.fullmatch(r"(\d*):(\d*)(?::(\d*))?", text.strip()):
        return tuple(int(part) if part else None for part in match.groups())
    raise click.BadParameter(f"write START:STOP[:STEP], as in 100:2000 or 1::2, not {text!r}.")


def _index(_context: Context, _flag: Parameter, texts: tuple[str, ...]) -> dict[str, int] | None:
    index: dict[str, int] = {}
    for item in (item for text in texts for item in text.split(",")):
        match = re.fullmatch(r"(\w+)=(\d+)", item.replace(" ", ""))
        if not match or match[1] in index:
            raise click.BadParameter(f"write AXIS=N once an axis, as in channel=1, not {item!r}.")
        index[match[1]] = int(match[2])
    return index or None


def _devices(_context: Context, _flag: Parameter, names: tuple[str, ...]) -> Any:
    return names if len(names) > 1 else next(iter(names), None)


_READ_BY_HAND: dict[str, dict[str, Any]] = {
    "frames": {"metavar": "START:STOP[:STEP]", "callback": _frames},
    "region": {"type": int, "nargs": 4, "metavar": "Y_START Y_STOP X_START X_STOP"},
    "device": {"multiple": True, "metavar": "auto|cpu|cuda[:N]", "callback": _devices},
}


def flag_of(setting: Setting) -> Callable[[F], F]:
    """A setting's flag. Its default is shown but not applied, so that a file can fill it."""
    name = setting.name.replace("_", "-")
    reading: dict[str, Any] = {"type": setting.kind}
    if setting.name in _READ_BY_HAND:
        reading = _READ_BY_HAND[setting.name]
    elif setting.takes_file and setting.kind is float:
        reading = {"metavar": "NUMBER|MAP", "callback": _number_or_path}
    elif setting.takes_file:
        reading = {"type": click.Path(), "callback": recorded_path}
    elif setting.choices:
        reading = {"type": click.Choice(setting.choices)}
    elif setting.kind is bool:
        name, reading = f"{name}/--no-{name}", {"default": None}
    default = setting.blank if setting.default is None else setting.default
    return click.option(f"--{name}", help=f"{setting.help}  [default: {default}]", **reading)


def flags_of(settings: Mapping[str, Setting]) -> Callable[[F], F]:
    return flags(*map(flag_of, settings.values()))


camera_flags = flags_of(CAMERA_SETTINGS)
frames_flag, region_flag, device_flag = (flag_of(RUN_SETTINGS[name]) for name in _READ_BY_HAND)
settings_flag = click.option(
    "--settings", "settings_file", metavar="FILE", help="Saved settings; flags win."
)
index_flag = click.option(
    "--index",
    multiple=True,
    metavar="AXIS=N",
    callback=_index,
    help="Which channel, position or z to use, from 0. Repeat it for each axis.",
)


def cameras_flags(function: F) -> F:
    """The camera's flags, each of which may be given once for all cameras or once for each."""
    function = camera_flags(function)
    for flag in function.__click_params__[-len(fields(Camera)) :]:  # type: ignore[attr-defined]
        if flag.callback is not None:  # those that take a number or a map
            flag.multiple, flag.callback = True, _for_each(flag.callback)
            flag.help += " Give it once, or once for each camera."
    return function


def take_cameras(values: dict[str, Any], count: int | None) -> Camera | list[Camera]:
    """What `cameras_flags` describe, which are removed from `values`: one camera, or `count`."""
    taken = take(Camera, values)
    lists = {name: value for name, value in taken.items() if isinstance(value, list)}
    most = max(map(len, lists.values()), default=1)
    for name, each in lists.items():
        if len(each) not in (1, count or most):
            raise click.BadParameter(
                f"give it once or for each of {count or most} cameras, not {len(each)} times.",
                param_hint=f"--{name.replace('_', '-')}",
            )
    cameras = [
        Camera(**taken | {name: each[k % len(each)] for name, each in lists.items()})
        for k in range(most)
    ]
    return cameras if most > 1 else cameras[0]


def take_run_of_cameras(
    file: str | None, values: dict[str, Any], count: int | None
) -> tuple[Settings, list[Camera] | None]:
    """As `take_settings` after `cameras_flags`; and if the cameras differ, each of them."""
    cameras, settings = take_cameras(values, count), take_settings(file, values)
    if isinstance(cameras, Camera):
        return replace(settings, camera=fill_camera(cameras, settings.camera)), None
    return replace(settings, camera=Camera()), [fill_camera(c, settings.camera) for c in cameras]


def given(values: dict[str, Any]) -> dict[str, Any]:
    """The flags that the user set."""
    return {name: value for name, value in values.items() if value is not None}


def _for_each(convert: Any) -> Any:
    def callback(context: Context, flag: Parameter, texts: tuple[str, ...]) -> Any:
        return [convert(context, flag, text) for text in texts] or None

    return callback
