"""The settings as the user has typed them, and which of them belong to one movie only."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

from psygnal import Signal

from napari_psfit.camera import MAP_FIELDS, Camera
from napari_psfit.errors import PsfitError
from napari_psfit.settings import Classic, Settings

CAMERA = tuple(field.name for field in fields(Camera))
_CLASSIC = tuple(field.name for field in fields(Classic))
_CHOSEN = ("threshold", "model", "method", "max_emitters", "device", "region")
_TYPED = ("box", "psf_sigma", "seed", "threads")
_OF_THE_MOVIE = (*CAMERA, "box", "psf_sigma", "first_frame", "last_frame", "region")


def parse_number(name: str, text: str) -> Any:
    """The int or float in `text`, or None if it is blank."""
    if not text.strip():
        return None
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    raise PsfitError(f"{name} must be a number such as 1.5, or blank, not {text!r}.")


def to_camera(values: Mapping[str, Any]) -> Camera:
    known = {"emccd": values["emccd"]}
    for name in set(CAMERA) - {"emccd"}:
        text = values[name].strip()
        is_map = name in MAP_FIELDS and Path(text).suffix.lower() in (".tif", ".tiff", ".npy")
        known[name] = text if is_map else parse_number(name, text)
    return Camera(**known)


def to_settings(values: Mapping[str, Any]) -> Settings:
    """Checked settings from the form's `values`."""
    first = parse_number("The first frame", values["first_frame"])
    last = parse_number("The last frame", values["last_frame"])
    if last is not None and last < (first or 0):
        raise PsfitError(f"The last frame, {last}, comes before the first: swap or clear them.")
    frames = (first or 0, None if last is None else last + 1)
    typed = {name: parse_number(name, values[name]) for name in _TYPED}
    return Settings(
        camera=to_camera(values),
        classic=Classic(**{name: values[name] for name in _CLASSIC}),
        frames=None if first is None and last is None else frames,
        z_calibration=values["z_calibration"].strip() or None,
        **{name: values[name] for name in _CHOSEN},
        **{name: value for name, value in typed.items() if value is not None},
    )


def to_values(settings: Settings) -> dict[str, Any]:
    """The form's values that give `settings`."""
    first, stop = settings.frames or (None, None)
    typed = {
        **{name: getattr(settings.camera, name) for name in CAMERA},
        **{name: getattr(settings, name) for name in (*_TYPED, "z_calibration")},
        "first_frame": first,
        "last_frame": None if stop is None else stop - 1,
    }
    return {
        **{name: _text(value) for name, value in typed.items()},
        **{name: getattr(settings, name) for name in _CHOSEN},
        **asdict(settings.classic),
        "emccd": settings.camera.emccd,
    }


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
        self.update({name: values[name] for name in self._shared if name != "z_calibration"})

    def switch_to(self, movie: Any | None) -> None:
        is_taken = any(own is self._own for own in self._by_movie.values())
        fresh = dict(self._blank) if is_taken or movie is None else self._own  # typed in advance
        self._own = fresh if movie is None else self._by_movie.setdefault(movie, fresh)
        self.changed.emit()


def _text(value: Any) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return "" if value is None else str(value)
