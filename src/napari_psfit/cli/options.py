"""Flags that several commands share. Each is named after a keyword, and is None unless given."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from napari_psfit.camera import Camera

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
    if match := re.fullmatch(r"(\d*):(\d*)", text.strip()):
        return tuple(int(part) if part else None for part in match.groups())
    raise click.BadParameter(f"write START:STOP, as in 100:2000 or 100:, not {text!r}.")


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


def _map_flag(name: str, text: str) -> Callable[[F], F]:
    return click.option(name, metavar="NUMBER|MAP", callback=_number_or_path, help=text)


camera_flags = flags(
    _map_flag("--offset", "Counts in the dark. A MAP is a TIFF or .npy of one value a pixel."),
    _map_flag("--photons-per-adu", "Photons a count; for an EMCCD, sensitivity over EM gain."),
    _map_flag("--read-noise", "Standard deviation in the dark, in photons."),
    _map_flag("--variance", "Variance in the dark, in counts², in place of --read-noise."),
    click.option("--emccd/--no-emccd", default=None, help="Whether electron multiplication is on."),
    click.option("--pixel-size-nm", type=float, help="Size of a pixel in the sample."),
    click.option("--saturation", type=float, help="Counts at which a pixel is full."),
)
index_flag = click.option(
    "--index",
    multiple=True,
    metavar="AXIS=N",
    callback=_index,
    help="Which channel, position or z to use, from 0. Repeat it for each axis.",
)
frames_flag = click.option(
    "--frames", metavar="START:STOP", callback=_frames, help="Only these frames; STOP is left out."
)
region_flag = click.option(
    "--region",
    type=int,
    nargs=4,
    metavar="Y_START Y_STOP X_START X_STOP",
    help="Only these rows and columns.",
)
device_flag = click.option(
    "--device",
    multiple=True,
    metavar="NAME",
    callback=_devices,
    help="auto, cpu, cuda or cuda:N. Repeat it to use several.  [default: auto]",
)
