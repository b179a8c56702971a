"""What a TIFF's metadata tells of the camera, in each of the places where writers put it."""

from __future__ import annotations

import html
import json
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import reduce
from pathlib import Path
from typing import Any

from tifffile import TiffFile

from napari_psfit.camera import Camera, fill_camera
from napari_psfit.io.headers import to_utf8
from napari_psfit.io.movies.adapters import micromanager_camera
from napari_psfit.io.movies.metadata import scale_camera

_RESOLUTION_UNITS = {2: "inch", 3: "cm", 4: "mm", 5: "um"}
_METADATA_TXT_BYTES = 2**20  # holds the summary and the first frame; the rest may be gigabytes


def tiff_camera(tif: TiffFile) -> Camera:
    """The camera of the first frame."""
    recorded = [micromanager_camera(properties) for properties in recorded_properties(tif)]
    return reduce(fill_camera, [*recorded, _metamorph_scale(tif), _scale(tif)])


def own_texts(tif: TiffFile) -> list[str]:
    """The first page's description, and what ImageJ keeps of its source's: the label and Info."""
    imagej = tif.imagej_metadata or {}
    labels = imagej.get("Labels") or ""
    label = labels if isinstance(labels, str) else labels[0]
    return [str(label), str(imagej.get("Info", "")), tif.pages.first.description]


def metaseries_value(name: str, text: str) -> str | None:
    """A property in the XML with which MetaMorph describes a plane."""
    found = re.search(rf'prop id="{name}"[^>]*? value="([^"]*)"', text)
    return html.unescape(found[1]) if found else None


def recorded_properties(tif: TiffFile) -> Iterator[dict[str, Any]]:
    """Each set of Micro-Manager's device properties, the frame's own first."""
    own = tif.pages.first.tags.valueof("MicroManagerMetadata")
    if isinstance(own, dict):
        yield own
    for text in own_texts(tif):
        if text.lstrip().startswith("{"):
            yield _json_at(text, text.index("{"))
        else:  # as Bio-Formats passes them on to ImageJ
            yield dict(re.findall(r"^ *([^=\n]{1,200}?) = (.*?)\r?$", text, re.MULTILINE))
    yield from metadata_txt(Path(tif.filehandle.path))


def metadata_txt(path: Path) -> Iterator[dict[str, Any]]:
    """The first frame and the summary in the text file that Micro-Manager saves with a movie."""
    name = "metadata" if path.name.startswith("img_") else f"{path.name.split('.')[0]}_metadata"
    with suppress(OSError):
        with path.with_name(f"{name}.txt").open("rb") as file:
            text = to_utf8(file.read(_METADATA_TXT_BYTES)).decode(errors="replace")
        for key in ('(?:FrameKey|Metadata)-[^"]*', "Summary"):
            if found := re.search(rf'"{key}"\s*:\s*(?=\{{)', text):
                yield _json_at(text, found.end())


def _json_at(text: str, start: int) -> dict[str, Any]:
    try:
        return dict(json.JSONDecoder(strict=False).raw_decode(text, start)[0])
    except (ValueError, RecursionError):
        return {}


def _metamorph_scale(tif: TiffFile) -> Camera:
    """A calibration stays in the file when it is switched off, and is then not the frame's."""
    for text in own_texts(tif):
        keys = ("state", "y", "x", "units")
        state, y, x, unit = (metaseries_value(f"spatial-calibration-{key}", text) for key in keys)
        if x and state != "off":
            return scale_camera(y or x, x, unit)
    with suppress(Exception):  # the frames are good without it
        stk = tif.stk_metadata or {}
        if stk.get("SpatialCalibration"):
            return scale_camera(stk["YCalibration"], stk["XCalibration"], stk["CalibrationUnits"])
    return Camera()


def _scale(tif: TiffFile) -> Camera:
    page = tif.pages.first
    images = re.findall(r"<(?:\w+:)?Pixels\s[^>]*>", page.description) if tif.is_ome else []
    scales = {frozenset(re.findall(r"PhysicalSize([XY]\w*)=[\"']([^\"']*)", t)) for t in images}
    if any(scales):
        sizes = dict(scales.pop()) if len(scales) == 1 else {}  # else which is the movie's?
        unit = html.unescape(sizes.get("XUnit", "µm"))
        return scale_camera(sizes.get("Y", sizes.get("X")), sizes.get("X"), unit)
    with suppress(ZeroDivisionError, TypeError, ValueError):
        x, y = page.resolution
        length = (tif.imagej_metadata or {}).get("unit", _RESOLUTION_UNITS.get(page.resolutionunit))
        return scale_camera(1 / y, 1 / x, length)
    return Camera()
