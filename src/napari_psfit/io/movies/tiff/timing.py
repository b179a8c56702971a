"""The time from one frame of a TIFF to the next, as its writer recorded it."""

from __future__ import annotations

import html
import re
from pathlib import Path

from tifffile import TiffFile

from napari_psfit.base.errors import PsfitError
from napari_psfit.io.movies.metadata import number
from napari_psfit.io.movies.stack import explained
from napari_psfit.io.movies.tiff.camera import recorded_properties
from napari_psfit.io.movies.tiff.file import open_tiff

_SECONDS = {"s": 1.0, "sec": 1.0, "ms": 1e-3, "msec": 1e-3, "µs": 1e-6, "us": 1e-6, "min": 60.0}


def tiff_frame_time(path: Path) -> float | None:
    """In seconds. The exposure is not taken for it, as that leaves out the readout."""
    try:
        with explained(path), open_tiff(path) as tif:
            found = [_stamped(tif), _ome(tif), _imagej(tif)]
    except PsfitError:  # as in a file that is being written
        return None
    # Writers that do not know the time put 0 or 1.
    return next((float(f"{one:.6g}") for one in found if one > 0 and one != 1), None)


def _stamped(tif: TiffFile) -> float:
    """By Micro-Manager's clock, over enough frames that its jitter is lost."""
    first = next(recorded_properties(tif), {})
    if "ElapsedTime-ms" not in first:
        return 0.0
    tif.pages.useframes = False
    later = tif.pages[min(len(tif.pages) - 1, 1000)].aspage().tags.valueof("MicroManagerMetadata")
    frames, elapsed = (
        number((later or {}).get(key)) - number(first.get(key))
        for key in ("FrameIndex", "ElapsedTime-ms")
    )
    return elapsed / frames / 1000 if frames >= 10 else 0.0


def _ome(tif: TiffFile) -> float:
    pixels = re.search(r"<(?:\w+:)?Pixels\s[^>]*>", tif.pages.first.description)
    told = dict(re.findall(r"TimeIncrement(\w*)=[\"']([^\"']*)", pixels[0] if pixels else ""))
    return number(told.get("")) * _SECONDS.get(html.unescape(told.get("Unit", "s")), 0)


def _imagej(tif: TiffFile) -> float:
    told = tif.imagej_metadata or {}
    return number(told.get("finterval")) * _SECONDS.get(told.get("tunit", "s"), 0)
