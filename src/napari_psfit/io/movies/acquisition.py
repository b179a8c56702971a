"""What a TIFF or ND2 tells of the microscope: the stage, the optics and the part of the chip.

Only calibrations ask for these, so they are read on demand and not when a movie is opened. What
is missing or makes no sense is left open, as the frames are good without it.
"""

from __future__ import annotations

import json
import math
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray
from tifffile import TiffFile

from napari_psfit.io.formats import TIFF
from napari_psfit.io.movies.arrays import array_stack
from napari_psfit.io.movies.joining import Place, arranged
from napari_psfit.io.movies.metadata import nanometres, number
from napari_psfit.io.movies.movie import Movie
from napari_psfit.io.movies.stack import axis_name
from napari_psfit.io.movies.tiff.camera import metaseries_value, own_texts, recorded_properties
from napari_psfit.io.movies.tiff.directory import Directory
from napari_psfit.io.movies.tiff.file import open_tiff
from napari_psfit.io.movies.tiff.parts import series_files
from napari_psfit.io.movies.tiff.places import DESCRIPTION_TAG, MICROMANAGER_TAG, stated_place

OPTICS = {
    "numerical_aperture": (0.3, 1.7),
    "wavelength_nm": (300.0, 1700.0),
    "immersion_index": (1.0, 1.8),
}
"""The values that are read, and between what they make sense."""

_IMMERSIONS = {"air": 1.0, "water": 1.333, "silicone": 1.406, "glycerol": 1.456, "oil": 1.518}
_STAGE_UM = re.compile(r'"(?:ZPositionUm|ZPosition_um_Intended)"\s*:\s*(?:"([^"]*)"|([-+.\deE]+))')
_OBJECTIVE = re.compile(r"\d\s*[x×][^\d]{0,20}([01][.,]\d\d?)(?!\d)", re.I)  # 100x/1.49 Oil

Record = tuple[Place | None, float]


def stage_positions_nm(movie: Movie) -> NDArray[np.float64] | None:
    """The focus drive's position in each frame, if the file gives all of them."""
    with suppress(Exception):
        places, z = zip(*_records(movie), strict=True)
        listed = array_stack(np.reshape(z, (-1, 1, 1)), ("time", "y", "x"))
        stack = arranged(listed, places) if any(places) else listed
        index = {axis: at for axis, at in movie.index.items() if axis in stack.axes}
        wanted = {axis: index.get(axis, slice(None)) for axis in stack.axes[:-2]}
        found = np.ravel(stack[tuple(wanted.values())])
        if len(found) == len(movie) and np.isfinite(found).all():
            return found
    return None


def recorded_optics(movie: Movie) -> dict[str, float]:
    """Those of the `OPTICS` that the file gives."""
    found: dict[str, float] = {}
    with suppress(Exception):
        for values in _optics(movie):
            for (name, (low, high)), value in zip(OPTICS.items(), values, strict=True):
                if low <= number(value) <= high:
                    found.setdefault(name, number(value))
    if found.get("immersion_index", math.inf) <= found.get("numerical_aperture", 0):
        del found["immersion_index"]  # a default that nobody changed
    return found


def chip_corner(movie: Movie) -> tuple[int, int] | None:
    """The (y, x) on the chip of the frames' first pixel, in binned pixels, if the file gives it."""
    with suppress(Exception), open_tiff(_tiffs(movie)[0]) as tif:
        for properties in recorded_properties(tif):
            numbers = re.findall(r"\d+", json.dumps(properties.get("ROI", "")))
            if len(numbers) == 4:
                x, y, width, height = map(int, numbers)
                # Frames of another size were cut out afterwards, from nobody knows where.
                return (y, x) if (height, width) == movie.shape[1:] else None
    return None


def _tiffs(movie: Movie) -> list[Path]:
    path = movie.path
    return series_files(path) if path and path.suffix.lower() in TIFF.suffixes else []


def _is_nd2(movie: Movie) -> bool:
    return movie.path is not None and movie.path.suffix.lower() == ".nd2"


def _records(movie: Movie) -> Iterator[Record]:
    """The place of each of the file's planes, and the stage's position there."""
    if _is_nd2(movie):
        import nd2

        with nd2.ND2File(str(movie.path)) as file:
            # A z series may be made by a piezo, while the microscope's own drive stands still.
            for loops, event in zip(file.loop_indices, file.events(), strict=True):
                z = event.get("Z-Series", event.get("Z Coord [µm]"))
                yield {axis_name(axis): at for axis, at in loops.items()}, 1e3 * number(z)
    for path in _tiffs(movie):
        with open_tiff(path) as tif:
            if own := _page_records(tif):
                yield from own
            else:  # the first file's OME metadata is that of all
                yield from _ome_records(tif)
                return


def _page_records(tif: TiffFile) -> list[Record]:
    """From Micro-Manager's or MetaMorph's text for each plane, which ImageJ keeps as its label."""
    directory = Directory(tif)
    pages = np.arange(len(directory))
    tagged = (
        [text.decode(errors="replace") for text in directory.texts(code, pages)]
        for code in (MICROMANAGER_TAG, DESCRIPTION_TAG)
    )
    for texts in (*tagged, (tif.imagej_metadata or {}).get("Labels", ())):
        found = [_stage_in(text) for text in texts]
        if found and np.isfinite(found).all():
            return list(zip(map(stated_place, texts), found, strict=True))
    return []


def _stage_in(text: str) -> float:
    found = _STAGE_UM.search(text)
    return 1e3 * number(found[1] or found[2] if found else metaseries_value("z-position", text))


def _ome_records(tif: TiffFile) -> Iterator[Record]:
    for position, pixels in enumerate(_ome(tif, "Pixels")):
        for plane in pixels.iterfind("{*}Plane"):
            place = {axis_name(code): int(plane.get(f"The{code}", 0)) for code in "TZC"}
            z = nanometres(plane.get("PositionZ"), plane.get("PositionZUnit", "µm"))
            yield place | {"position": position}, z


def _ome(tif: TiffFile, tag: str) -> list[ElementTree.Element]:
    text = tif.ome_metadata
    return ElementTree.fromstring(text).findall(f".//{{*}}{tag}") if text else []


def _optics(movie: Movie) -> Iterator[tuple[object, object, object]]:
    """The `OPTICS` in each of the places where writers put them, the most trusted first."""
    channel = movie.index.get("channel", 0)
    if _is_nd2(movie):
        import nd2

        with nd2.ND2File(str(movie.path)) as file:
            own = (file.metadata.channels or [])[channel]
        lens, light = own.microscope, own.channel.emissionLambdaNm
        yield lens.objectiveNumericalAperture, light, lens.immersionRefractiveIndex
        return
    with open_tiff(_tiffs(movie)[0]) as tif:
        for each in _ome(tif, "Channel")[channel : channel + 1]:
            unit = each.get("EmissionWavelengthUnit", "nm")
            yield None, nanometres(each.get("EmissionWavelength"), unit), None
        chosen, lenses = _ome(tif, "ObjectiveSettings")[:1], _ome(tif, "Objective")
        for each in chosen:
            lenses = [lens for lens in lenses if lens.get("ID") == each.get("ID")]
            yield None, None, each.get("RefractiveIndex")
        if len(lenses) == 1:
            yield lenses[0].get("LensNA"), None, _immersion(lenses[0].get("Immersion", ""))
        for text in own_texts(tif):
            yield metaseries_value("_MagNA_", text), None, metaseries_value("_MagRI_", text)
        for properties in recorded_properties(tif):
            for key, label in properties.items():
                is_lens = re.fullmatch(r".*(objective|nosepiece).*-label", key, re.I)
                if is_lens and (found := _OBJECTIVE.search(str(label))):
                    yield found[1], None, _immersion(str(label))


def _immersion(words: str) -> float | None:
    return next(
        (n for name, n in _IMMERSIONS.items() if re.search(rf"\b{name}", words, re.I)), None
    )
