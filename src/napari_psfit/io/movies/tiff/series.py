"""TIFF movies, which many programs split over several files."""

from __future__ import annotations

import math
from itertools import chain, pairwise
from pathlib import Path

from napari_psfit.base.errors import PsfitError
from napari_psfit.io.movies.joining import Place, arranged, join_stacks
from napari_psfit.io.movies.stack import Stack, explained, noted
from napari_psfit.io.movies.tiff.directory import Directory
from napari_psfit.io.movies.tiff.file import open_tiff, tiff_stack
from napari_psfit.io.movies.tiff.micromanager import read_header, recorded_stack, with_plan
from napari_psfit.io.movies.tiff.parts import doubt_of_parts, header_of, series_files
from napari_psfit.io.movies.tiff.places import page_places


def recognises(path: Path) -> bool:
    """Whether this is a TIFF of greyscale frames."""
    with open_tiff(path):
        return True


def open_format(path: Path) -> Stack:
    """The TIFF at `path`, with all the other files of its series."""
    files = series_files(path)
    parts: list[Stack] = []
    places: list[list[Place | None] | None] = []
    seen: set[Path] = set()
    for file in files:
        if file.resolve() in seen:
            continue  # the OME metadata of an earlier file has led to it
        try:
            part, place = _open_part(file)
        except PsfitError as error:
            if not parts or file != files[-1]:
                raise
            parts[-1] = noted(parts[-1], f"The last file of the series is left out. {error}")
        else:
            parts.append(part)
            places.append(place)
            seen.update(item.resolve() for item in part.files)
    stack = join_stacks(_checked_parts(parts))
    known = [place for place in places if place is not None]
    if len(known) == len(parts):
        stack = arranged(stack, list(chain(*known)))
    if math.prod(stack.shape[:-2]) > 1:
        stack = _with_doubts(stack, files, has_places=any(chain(*known)))
    return with_plan(stack, header_of(files[0]).get("Summary", {}))


def _open_part(file: Path) -> tuple[Stack, list[Place | None] | None]:
    """One file, and the places of its planes if they are stated one by one."""
    with explained(file), open_tiff(file) as tif:
        if header := read_header(tif):
            return recorded_stack(tif, file, header)
        directory = Directory(tif)
        stack = tiff_stack(directory, file)
        is_a_row = stack.ndim == 3 and stack.axes[0] != "channel" and len(stack.files) == 1
        return stack, page_places(directory, len(stack)) if is_a_row else None


def _with_doubts(stack: Stack, files: list[Path], has_places: bool) -> Stack:
    if len(stack.files) <= len(files) and (doubt := doubt_of_parts(files)):
        stack = noted(stack, doubt)
    if has_places:
        return stack
    with open_tiff(files[0]) as tif:
        text, is_recorded = tif.pages.first.description, read_header(tif) is not None
    # OME metadata comes last in a file, and so is lost in a crash; or it is kept in another file.
    if is_recorded or "BinaryOnly" in text or (".ome." in files[0].name.lower() and not text):
        lost = "index" if is_recorded else "OME metadata"
        return noted(stack, f"{stack.name} lacks its {lost}: any channels count as frames.")
    return stack


def _checked_parts(parts: list[Stack]) -> list[Stack]:
    for before, part in pairwise(parts):
        if (part.shape[1:], part.dtype) != (before.shape[1:], before.dtype):
            raise PsfitError(
                f"{part.name} is named as a part of {parts[0].name}, but its frames are of "
                "another shape or type: rename it or move it to another folder."
            )
        if before.notes:  # the frames after it would get the wrong numbers
            raise PsfitError(
                f"{before.name} is incomplete, but not the last file of its series: copy it "
                "again, or move the later files to another folder."
            )
    return parts
