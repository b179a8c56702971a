"""A setting is declared once, and all else follows from that."""

import inspect
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import pytest

import napari_psfit as psfit
from napari_psfit import settings
from napari_psfit.settings import CAMERA_SETTINGS, RUN_SETTINGS, Settings

NEW = """
    tint: Literal["auto", "local"] = setting("auto", "Tint", "A choice that is new.")
    join_up: bool = setting(False, "Join up", "A switch that is new.")
    reach: float | None = setting(None, "Reach (px)", "A number that is new.", low=1, high=3)
"""
TRIAL = """
import sys, types
from pathlib import Path
import click, napari_psfit, pytest
module = sys.modules["napari_psfit.settings"] = types.ModuleType("napari_psfit.settings")
module.__path__ = [str(Path(napari_psfit.__file__).with_name("settings"))]
exec(Path("settings.txt").read_text("utf-8"), vars(module))
wanted = module.Settings(tint="local", join_up=True, reach=2.5)
for wrong in ({"tint": "red"}, {"join_up": "no"}, {"reach": 4}):
    with pytest.raises(napari_psfit.PsfitError, match=next(iter(wrong))):
        module.Settings(**wrong)

from napari_psfit.cli import localize, options
line = "a.tif -o a.csv --tint local --join-up --reach 2.5"
flags = localize.command.make_context("localize", line.split()).params
assert options.take_settings(None, flags) == wanted

from napari_psfit.io.settings_file import load_settings, save_settings
save_settings(wanted, "a.yaml")
assert load_settings("a.yaml") == wanted

from qtpy.QtWidgets import QApplication
app = QApplication(["test", "-platform", "offscreen"])
from napari_psfit.plugin.models import draft, script
from napari_psfit.plugin.views.localize import LocalizePage
page, typed = LocalizePage(), draft.Draft()
page.fit.edited.connect(lambda name, value: typed.update({name: value}))
for name, value in {"tint": "local", "join_up": True, "reach": "2.5"}.items():
    page.fit.fields[name].value = value
print(script.call("localize", ["movie"], draft.changed_keywords(typed.settings())))
"""


def test_a_declaration_gives_the_check_flag_key_field_and_script(tmp_path):
    source = Path(settings.__file__).read_text("utf-8")
    last = "    classic: Classic = field(default_factory=Classic)"
    (tmp_path / "settings.txt").write_text(source.replace(last, last + NEW), "utf-8")
    done = subprocess.run(
        [sys.executable, "-c", TRIAL], cwd=tmp_path, capture_output=True, text=True
    )
    expected = "locs = psfit.localize(movie, tint='local', join_up=True, reach=2.5)"
    assert done.stdout.strip() == expected, done.stderr


def test_localize_takes_every_setting_with_its_default():
    keywords = inspect.signature(psfit.localize).parameters
    assert {name: keywords[name].default for name in RUN_SETTINGS} == {
        name: setting.default for name, setting in RUN_SETTINGS.items()
    }
    assert {item.name for item in fields(Settings)} - set(RUN_SETTINGS) == {"camera", "classic"}
    assert list(CAMERA_SETTINGS) == [item.name for item in fields(psfit.Camera)]


def test_only_a_setting_that_may_be_left_open_takes_none():
    assert Settings.among({"camera": None, "box": None, "movie": 3}) == Settings()
    with pytest.raises(psfit.PsfitError, match="seed must be"):
        Settings.among({"seed": None})
