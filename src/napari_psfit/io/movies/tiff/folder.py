"""A folder of TIFF files: one for each frame, or the parts of one movie."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_psfit.base.errors import PsfitError
from napari_psfit.io.formats import TIFF
from napari_psfit.io.movies.joining import Place, arranged
from napari_psfit.io.movies.stack import Indices, Stack, explained
from napari_psfit.io.movies.tiff import series
from napari_psfit.io.movies.tiff.camera import metadata_txt, own_texts, tiff_camera
from napari_psfit.io.movies.tiff.file import open_tiff
from napari_psfit.io.movies.tiff.names import read_names
from napari_psfit.io.movies.tiff.parts import series_files
from napari_psfit.io.movies.tiff.places import stated_place
from napari_psfit.io.movies.tiff.planes import page_reader

_NDTIFF_2_FOLDER = "Full resolution"
_SAMPLED_FILES = 32  # a channel that takes turns with another shows up within these


def recognises(path: Path) -> bool:
    """Whether the folder holds one movie."""
    return bool(open_format(path))


def open_format(path: Path) -> Stack:
    """The frames in a folder, in the order of the numbers in their names."""
    files = _tiffs(path)
    if not files and (path / _NDTIFF_2_FOLDER).is_dir():
        files = _tiffs(path / _NDTIFF_2_FOLDER)
    if not files:
        raise PsfitError(f"The folder {str(path)!r} holds no TIFF files: name a movie within it.")
    if len(files) == 1 or sorted(series_files(files[0])) == files:
        return series.open_format(files[0])
    named, notes = read_names(repr(str(path)), [file.name for file in files])
    frames = [files[0].with_name(name) for name in named]
    first = _read_frame(frames[0])
    if not _is_whole(frames[-1]):
        notes.append(
            f"{str(path)!r} was cut short in {frames.pop().name!r}: "
            f"{len(frames):,} whole frames of {len(frames) + 1:,} are used."
        )

    def read(planes: Indices) -> NDArray[Any]:
        return np.stack([_read_frame(frames[plane], first) for plane in planes])

    with open_tiff(frames[0]) as tif:
        camera = tiff_camera(tif)
    stack = Stack(
        reader=read,
        shape=(len(frames), *first.shape),
        dtype=first.dtype,
        axes=("time", "y", "x"),
        camera=camera,
        path=path,
        files=tuple(frames),
        notes=tuple(notes),
    )
    return arranged(stack, _with_stated_channels(frames, [named[file.name] for file in frames]))


def _tiffs(folder: Path) -> list[Path]:
    # macOS leaves a hidden ._NAME beside each file on a foreign disk.
    visible = (file for file in folder.iterdir() if not file.name.startswith("."))
    return sorted(file for file in visible if file.suffix.lower() in TIFF.suffixes)


def _with_stated_channels(frames: list[Path], places: list[Place]) -> list[Place]:
    """The files' own metadata puts the channels in order, and tells of any that the names hide."""
    examples = {place.get("channel"): file for file, place in zip(frames, places, strict=True)}
    if len(examples) > 1:
        stated = {named: _stated_channel(file) for named, file in examples.items()}
        if all(isinstance(one, tuple) and isinstance(one[0], int) for one in stated.values()):
            ordered = {named: (channel[0], named) for named, channel in stated.items()}
            return [{**place, "channel": ordered[place["channel"]]} for place in places]
        lists = (found.get("ChNames") for found in metadata_txt(frames[0]))
        for names in (names for names in lists if isinstance(names, list)):
            if all(named in names for named in examples):
                return [{**place, "channel": names.index(place["channel"])} for place in places]
    elif _stated_channel(frames[0]) is not None:
        sample = [*frames[:_SAMPLED_FILES], *frames[:: len(frames) // _SAMPLED_FILES + 1]]
        if len(set(map(_stated_channel, {*sample, frames[-1]})) - {None}) > 1:
            pairs = zip(frames, places, strict=True)
            return [{**place, "channel": _stated_channel(file)} for file, place in pairs]
    return places


def _stated_channel(file: Path) -> Any:
    with suppress(PsfitError), explained(file), open_tiff(file) as tif:
        own = tif.pages.first.tags.get("MicroManagerMetadata")
        if own is not None:
            tif.filehandle.seek(own.valueoffset)
        texts = [] if own is None else [tif.filehandle.read(own.count).decode(errors="replace")]
        places = filter(None, map(stated_place, [*texts, *own_texts(tif)]))
        return next((place["channel"] for place in places if "channel" in place), None)
    return None


def _read_frame(file: Path, like: NDArray[Any] | None = None) -> NDArray[Any]:
    with explained(file), open_tiff(file) as tif:
        described = tif.imagej_metadata or {}
        is_stack = described.get("images", 1) > 1 or (tif.is_stk and len(tif.series[0].shape) > 2)
        if tif.pages.is_multipage or is_stack or tif.pages.first.ndim > 2:
            raise PsfitError(
                f"{str(file)!r} is a movie, not one frame of its folder: "
                "name the files rather than the folder."
            )
        reader, slots = page_reader([tif.pages.first])
        if slots[0] < 0:
            raise PsfitError(f"{str(file)!r} was cut short: copy it again, or remove it.")
        frame: NDArray[Any] = reader(slots)[0]
    if like is not None and (frame.shape, frame.dtype) != (like.shape, like.dtype):
        raise PsfitError(
            f"{str(file)!r} is {frame.dtype} of shape {frame.shape}, but the first frame of its "
            f"folder is {like.dtype} of shape {like.shape}: move it elsewhere."
        )
    return frame


def _is_whole(file: Path) -> bool:
    try:
        with explained(file), open_tiff(file) as tif:
            return bool(page_reader([tif.pages.first])[1][0] >= 0)
    except PsfitError:
        return False
