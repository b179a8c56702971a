"""What the package promises as a whole."""

import subprocess
import sys
from pathlib import Path

from released import public_surface


def test_importing_loads_nothing_heavy():
    code = "import sys, napari_psfit; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    packages = {name.split(".")[0] for name in loaded.stdout.split()}
    assert "napari_psfit" in packages
    assert not packages & {"numba", "cupy", "napari", "qtpy", "PyQt6", "PySide6", "pandas", "numpy"}


def test_the_public_surface_only_grows():
    """Add a new line to the file on purpose, and never take one out."""
    promised = set(Path(__file__).with_name("public_surface.txt").read_text("utf-8").splitlines())
    offered = set(public_surface())
    assert promised - offered == set(), "programs that use these would break"
    assert offered - promised == set(), "these would have to work for good"
