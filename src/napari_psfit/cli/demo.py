"""``psfit demo``: localize the sample movie, in napari if there is a screen."""

from __future__ import annotations

import os
import subprocess
import sys
from importlib.util import find_spec
from itertools import chain, count
from pathlib import Path

import click

from napari_psfit.cli import tell
from napari_psfit.io.atomic import check_writable

# Qt ends the whole process if it cannot reach a screen, so a child process tries first.
_TRY_QT = """
from qtpy.QtGui import QGuiApplication, QOpenGLContext
app = QGuiApplication([])
raise SystemExit(app.platformName() in ("offscreen", "minimal") or not QOpenGLContext().create())
"""
_QT_BINDINGS = ("PyQt6", "PySide6", "PyQt5")


@click.command("demo")
@click.option(
    "-o",
    "--output",
    type=click.Path(file_okay=False, path_type=Path),
    help="Open no window, and write to this folder.  [with no screen: psfit-demo]",
)
@click.option("--overwrite", is_flag=True, help="Replace the files in the folder given by -o.")
def command(output: Path | None, overwrite: bool) -> None:
    """Open napari on a simulated movie and localize it.

    With no screen, write the table and a picture instead.
    """
    if output is None:
        obstacle = why_no_window()
        if not obstacle:
            from napari_psfit.plugin.demo import run_demo

            run_demo()
            return
        tell(f"{obstacle}, so the demo writes files.")
        output = Path("psfit-demo") if overwrite else _unused(Path("psfit-demo"))
    _write_files(output, overwrite)


def why_no_window() -> str:
    """What keeps napari from opening, as the start of a sentence. Empty if nothing does."""
    if not any(map(find_spec, _QT_BINDINGS)):
        return 'No Qt binding is installed (pip install "napari-psfit[all]" adds one)'
    has_screen = any(os.environ.get(name) for name in ("DISPLAY", "WAYLAND_DISPLAY"))
    if sys.platform not in ("win32", "darwin") and not has_screen:
        return "There is no display"
    try:
        probe = subprocess.run([sys.executable, "-c", _TRY_QT], capture_output=True, timeout=60)
    except subprocess.TimeoutExpired:
        return "The display does not answer"
    return "Qt cannot open a window with OpenGL here" if probe.returncode else ""


def _unused(folder: Path) -> Path:
    """`folder`, or the first of folder-2, folder-3 ... that is not there yet."""
    names = chain([folder], (Path(f"{folder}-{number}") for number in count(2)))
    return next(name for name in names if not name.exists())


def _write_files(folder: Path, overwrite: bool) -> None:
    import napari_psfit as psfit
    from napari_psfit.io.tables import check_output
    from napari_psfit.simulate import SAMPLE_CAMERA, sample_movie

    folder.mkdir(parents=True, exist_ok=True)
    table = check_output(folder / "sample.csv", overwrite=overwrite)
    picture = check_writable(folder / "sample.png", overwrite=overwrite)
    tell("Localizing the sample movie. The first run ever also compiles, for up to a minute.")
    movie, _ = sample_movie()
    locs = psfit.localize(movie, camera=SAMPLE_CAMERA)
    psfit.write_localizations(locs, table)
    psfit.render(locs).save(picture)
    click.echo(f"{len(locs):,} localizations from {len(movie):,} frames")
    click.echo(f"Table:   {table.absolute()}\nPicture: {picture.absolute()}")
