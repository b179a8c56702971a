"""The settings of the last run, kept from one session to the next."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from platformdirs import user_config_path

from napari_psfit.base.errors import PsfitError
from napari_psfit.camera import Camera
from napari_psfit.io.settings_file import load_settings, save_settings
from napari_psfit.settings import Settings

_FILE = "last-settings.yaml"


def folder() -> Path:
    return user_config_path("napari-psfit", appauthor=False)


def recall() -> Settings:
    """The last run's settings, or the defaults if they cannot be read."""
    with suppress(PsfitError, OSError):
        return load_settings(folder() / _FILE)
    return Settings()


def remember(settings: Settings) -> None:
    """Keep `settings`, if the disk allows. A run with a blank camera keeps the one before."""
    camera = recall().camera if settings.camera == Camera() else settings.camera
    with suppress(PsfitError, OSError):
        folder().mkdir(parents=True, exist_ok=True)
        kept = replace(settings, camera=camera, frames=None, region=None, z_calibration=None)
        save_settings(kept, folder() / _FILE)
