import sys
from pathlib import Path

import pytest
from click.testing import CliRunner
from PIL import Image

import napari_psfit as psfit
from napari_psfit import simulate
from napari_psfit.cli import demo, main

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="only there can a screen be hidden")


@pytest.fixture
def truth(monkeypatch, tmp_path):
    frames, truth = simulate.sample_movie(30)
    monkeypatch.setattr(simulate, "sample_movie", lambda: (frames, truth))
    monkeypatch.chdir(tmp_path)
    return truth


@on_linux
def test_with_no_display_it_writes_files_and_never_over_old_ones(truth):
    for folder in ("psfit-demo", "psfit-demo-2"):
        done = CliRunner().invoke(main, ["demo"], env={"DISPLAY": None, "WAYLAND_DISPLAY": None})
        assert done.exit_code == 0, done.output
        assert "no display" in done.output
        table, picture = (Path(folder, f"sample.{kind}").absolute() for kind in ("csv", "png"))
        assert str(table) in done.output
        assert str(picture) in done.output
    assert len(psfit.read_localizations(table)) == pytest.approx(len(truth), rel=0.1)
    with Image.open(picture) as image:
        assert image.width == 1280


def test_a_named_folder_is_overwritten_only_on_request(truth):
    runs = [["-o", "out"], ["-o", "out"], ["-o", "out", "--overwrite"]]
    assert [CliRunner().invoke(main, ["demo", *run]).exit_code for run in runs] == [0, 1, 0]


def test_with_no_qt_binding_it_names_the_cure(truth, monkeypatch):
    monkeypatch.setattr(demo, "find_spec", lambda name: None)
    assert "napari-psfit[all]" in CliRunner().invoke(main, ["demo"]).output
    assert Path("psfit-demo/sample.png").is_file()


@on_linux
def test_a_qt_that_cannot_start_is_found_out_without_a_crash(monkeypatch):
    assert demo.why_no_window() == ""
    monkeypatch.setenv("QT_QPA_PLATFORM", "no-such-platform")
    assert "cannot open a window" in demo.why_no_window()
