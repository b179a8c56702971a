"""The settings as the user has typed them, and which of them belong to one movie only."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

from psygnal import Signal

from napari_psfit.base.errors import Keyword, PsfitError, worded
from napari_psfit.camera import Camera
from napari_psfit.settings import (
    ALL_SETTINGS,
    CAMERA_SETTINGS,
    CLASSIC_SETTINGS,
    RUN_SETTINGS,
    Classic,
    Settings,
)
from napari_psfit.settings.declaring import Setting

CAMERA = tuple(CAMERA_SETTINGS)
_ENDS = ("first_frame", "last_frame", "frame_step")  # the fields that stand for `frames`
_FIELDS = {name: setting for name, setting in ALL_SETTINGS.items() if name != "frames"}
_OF_THE_MOVIE = (*(name for name, setting in _FIELDS.items() if setting.of_movie), *_ENDS)
_SPIN_LIMIT = 2**31 - 1  # Qt's


def is_typed(setting: Setting) -> bool:
    """Whether a setting's field holds text: a spin box cannot be blank, or take a path."""
    if setting.kind not in (int, float) or setting.name == "threshold":  # which shows its estimate
        return setting.takes_file
    return setting.default is None or setting.high > _SPIN_LIMIT


def parse_number(name: str, text: str) -> Any:
    """The int or float in `text`, with a decimal point or comma, or None if it is blank."""
    number = text.strip().replace("−", "-")
    if not number:
        return None
    if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", number):
        raise PsfitError(
            worded(
                "{} may be read in two ways: write {} or {}, not {}.",
                Keyword(name),
                number.replace(",", ""),
                number.replace(",", "."),
                repr(text),
            )
        )
    for kind in (int, float):
        try:
            return kind(number.replace(",", "."))
        except ValueError:
            continue
    raise PsfitError(
        worded("{} must be a number such as 1.5, or blank, not {}.", Keyword(name), repr(text))
    )


def to_camera(values: Mapping[str, Any]) -> Camera:
    return Camera(**_read(CAMERA_SETTINGS, values))


def to_settings(values: Mapping[str, Any]) -> Settings:
    """Checked settings from the form's `values`."""
    first = parse_number("The first frame", values["first_frame"])
    last = parse_number("The last frame", values["last_frame"])
    if last is not None and last < (first or 0):
        raise PsfitError(f"The last frame, {last}, comes before the first: swap or clear them.")
    step = parse_number("The step", values["frame_step"])
    frames = (first or 0, None if last is None else last + 1, step)
    return Settings(
        camera=to_camera(values),
        classic=Classic(**_read(CLASSIC_SETTINGS, values)),
        **_read(
            RUN_SETTINGS, {**values, "frames": None if first is last is step is None else frames}
        ),
    )


def to_values(settings: Settings) -> dict[str, Any]:
    """The form's values that give `settings`."""
    first, stop, step = (*(settings.frames or (None, None)), None)[:3]
    given = settings.keywords() | vars(settings.camera) | asdict(settings.classic)
    values = {
        name: _text(given[name]) if is_typed(setting) else given[name]
        for name, setting in _FIELDS.items()
    }
    return values | dict(zip(_ENDS, map(_text, (first, stop and stop - 1, step)), strict=True))


def _read(settings: Mapping[str, Setting], values: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords that the fields of `settings` give. A blank field gives none."""
    read = {
        name: _parse(setting, values[name].strip()) if is_typed(setting) else values[name]
        for name, setting in settings.items()
    }
    return {name: value for name, value in read.items() if value is not None}


def _parse(setting: Setting, text: str) -> Any:
    is_map = setting.takes_file and Path(text).suffix.lower() in (".tif", ".tiff", ".npy")
    return text or None if is_map or setting.kind is object else parse_number(setting.name, text)


def changed_keywords(settings: Settings) -> dict[str, Any]:
    """The keywords of `localize` that differ from its defaults."""
    defaults = Settings().keywords()
    return {name: value for name, value in settings.keywords().items() if value != defaults[name]}


class Draft:
    """The form's values. Camera, PSF, frames and region start blank for each movie."""

    changed = Signal()

    def __init__(self) -> None:
        self._shared = to_values(Settings())
        self._own = {name: self._shared.pop(name) for name in _OF_THE_MOVIE}
        self._blank = dict(self._own)
        self._by_movie: WeakKeyDictionary[Any, dict[str, Any]] = WeakKeyDictionary()

    @property
    def values(self) -> dict[str, Any]:
        return {**self._shared, **self._own}

    def settings(self) -> Settings:
        return to_settings(self.values)

    def settings_of(self, movie: Any) -> Settings:
        """For another channel's `movie`: what was typed for it, but the same frames."""
        frames = {name: self._own[name] for name in _ENDS}
        return to_settings(self._shared | self._by_movie.get(movie, self._blank) | frames)

    def values_of(self, movie: Any) -> dict[str, Any]:
        return self._shared | self._by_movie.get(movie, self._blank)

    def camera_of(self, movie: Any) -> Camera:
        return to_camera(self._by_movie.get(movie, self._blank))

    def update(self, values: Mapping[str, Any]) -> None:
        before = self.values
        for name, value in values.items():
            (self._own if name in self._own else self._shared)[name] = value
        if self.values != before:
            self.changed.emit()

    def recall(self, settings: Settings) -> None:
        """Take from an earlier session's `settings` only what is safe on any movie."""
        values = to_values(settings)
        self.update({name: values[name] for name in self._shared if not _FIELDS[name].takes_file})

    def switch_to(self, movie: Any | None) -> None:
        is_taken = any(own is self._own for own in self._by_movie.values())
        fresh = dict(self._blank) if is_taken or movie is None else self._own  # typed in advance
        self._own = fresh if movie is None else self._by_movie.setdefault(movie, fresh)
        self.changed.emit()


def _text(value: Any) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return "" if value is None else str(value)
