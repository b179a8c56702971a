"""The channel, time, z and position of each plane, where only its own metadata tells them."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from napari_psfit.base.errors import PsfitError
from napari_psfit.io.movies.joining import Place
from napari_psfit.io.movies.stack import axis_name
from napari_psfit.io.movies.tiff.camera import metaseries_value
from napari_psfit.io.movies.tiff.directory import Directory
from napari_psfit.io.movies.tiff.names import read_names
from napari_psfit.io.movies.tiff.pages import frame_pages

MICROMANAGER_TAG = 51123
DESCRIPTION_TAG = 270
_INDICES = {"time": "frameindex", "z": "sliceindex", "position": "positionindex"}
_CHANNEL_KEYS = ("channelindex", "channel", "camera", "wavelength")
# A search is many times as fast as parsing all of a frame's JSON.
_FIELD = re.compile(
    rf'"({"|".join((*_INDICES.values(), *_CHANNEL_KEYS))})"\s*:\s*(?:"([^"]*)"|(\d{{1,9}}))', re.I
)


def page_places(directory: Directory, count: int) -> list[Place | None] | None:
    """The places of the first `count` frames of a file, if each of them states one."""
    numbers, tif = frame_pages(directory)[0][:count], directory.tif
    for code in (MICROMANAGER_TAG, DESCRIPTION_TAG) if len(numbers) == count else ():
        texts = (text.decode(errors="replace") for text in directory.texts(code, numbers))
        if places := _all_stated(texts, count):
            return places
    labels = (tif.imagej_metadata or {}).get("Labels")
    if isinstance(labels, list) and len(labels) >= count:
        return _all_stated(labels[:count], count) or _named_places(labels[:count])
    with suppress(Exception):  # the frames are good without it
        wavelengths = list((tif.stk_metadata or {}).get("Wavelengths", ()))[:count]
        if len(wavelengths) == count and 2 * len(set(wavelengths)) <= count:
            return [{"channel": str(wavelength)} for wavelength in wavelengths]
    return None


def stated_place(text: str) -> Place | None:
    """The place in a frame's metadata from NDTiff, Micro-Manager, MetaMorph or ImageJ."""
    if axes := re.search(r'"Axes"\s*:\s*(\{[^{}]*\})', text):
        with suppress(ValueError):
            return axes_place(json.loads(axes[1]))
    if "<MetaData>" in text:
        light = tuple(metaseries_value(name, text) for name in ("_IllumSetting_", "wavelength"))
        return {"channel": light}
    if indices := re.findall(r"\b([czt]):(\d{1,9})/\d", text[:100]):
        return {axis_name(code): int(index) for code, index in indices}
    found = reversed(_FIELD.findall(text))  # so that the first of each counts
    fields = {key.lower(): int(digits) if digits else word for key, word, digits in found}
    place: dict[str, Any] = {axis: fields[key] for axis, key in _INDICES.items() if key in fields}
    if channel := tuple(fields[key] for key in _CHANNEL_KEYS if key in fields):
        place["channel"] = channel
    return place or None


def axes_place(axes: dict[str, Any]) -> Place:
    """The place that NDTiff gives by a number or a name for each axis."""
    # Here a row and a column are those of a mosaic's tiles, not of a frame.
    names = {key: f"tile_{key}" if axis_name(key) in ("y", "x") else axis_name(key) for key in axes}
    return {names[k]: v if isinstance(v, int | float) else str(v) for k, v in axes.items()}


def _all_stated(texts: Iterable[str], count: int) -> list[Place | None] | None:
    """None unless each text has a place, but for the last, which a crash may have cut off."""
    places: list[Place | None] = []
    for text in texts:
        places.append(stated_place(text))
        if places[-1] is None and (len(places) < count or count < 3):
            return None
    return places


def _named_places(labels: list[str]) -> list[Place | None] | None:
    """ImageJ labels each slice of an imported folder with the name of its file."""
    with suppress(PsfitError):
        places, _ = read_names("", labels)
        if len(places) == len(labels) and any("channel" in place for place in places.values()):
            return [places[label] for label in labels]
    return None
