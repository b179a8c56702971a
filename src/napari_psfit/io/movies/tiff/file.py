"""One TIFF file as a stack.

tifffile parses it. What is added here is a check of what tifffile assumes, and the recovery of
files that were cut short, which it pads with zeros or reads as one frame.
"""

from __future__ import annotations

import logging
import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
from tifffile import PHOTOMETRIC, TiffFile, TiffPageSeries

from napari_psfit.base.errors import PsfitError
from napari_psfit.io.movies.arrays import upright
from napari_psfit.io.movies.joining import MAX_CHANNELS, arranged, join_stacks
from napari_psfit.io.movies.raw import raw_stack
from napari_psfit.io.movies.stack import Stack, check_frames, noted, rgb_error, with_stored
from napari_psfit.io.movies.tiff.camera import tiff_camera
from napari_psfit.io.movies.tiff.declared import attribute, declared, ome_images, squeezed
from napari_psfit.io.movies.tiff.directory import Directory, Page, are_in_a_row
from napari_psfit.io.movies.tiff.pages import pages_stack, with_others
from napari_psfit.io.movies.tiff.planes import page_reader, stored_dtype

_PLAIN_FLAGS = {"uniform", "micromanager", "ndtiff", "mmstack", "metaseries"}


@contextmanager
def open_tiff(path: Path) -> Iterator[TiffFile]:
    """Open a TIFF of greyscale frames, with tifffile's log kept quiet: we report the damage."""
    thread = threading.get_ident()

    def from_another_thread(record: logging.LogRecord) -> bool:
        return record.thread != thread

    logger = logging.getLogger("tifffile")
    logger.addFilter(from_another_thread)
    try:
        with TiffFile(path) as tif:
            _check_first_page(repr(str(path)), tif)
            yield tif
    finally:
        logger.removeFilter(from_another_thread)


def tiff_stack(directory: Directory, path: Path) -> Stack:
    """All the frames of an open TIFF, and of the other files that its OME metadata names."""
    stack = _contiguous_stack(directory, path) or _described_stack(directory, path)
    return replace(upright(stack), camera=tiff_camera(directory.tif))


def _check_first_page(name: str, tif: TiffFile) -> None:
    if not tif.pages:
        raise PsfitError(f"{name} ends before its first frame: copy or export it again.")
    page = tif.pages.first
    check_frames(name, (page.imagelength, page.imagewidth), stored_dtype(page))
    # tifffile itself stores an array of three or four frames as the planes of a colour image.
    few_frames = page.planarconfig == 2 and tif.is_shaped and page.bitspersample > 8
    if page.samplesperpixel > 1 and page.photometric == PHOTOMETRIC.RGB and not few_frames:
        raise rgb_error(name)
    if page.samplesperpixel > 1 and page.planarconfig == 1:
        raise PsfitError(
            f"{name} holds {page.samplesperpixel} values in each pixel, as RGB images do: "
            "save it again with a page for each channel and frame."
        )
    if page.imagedepth > 1:
        raise PsfitError(f"{name} is stored in 3D tiles: save it again with a page for each frame.")


def _contiguous_stack(directory: Directory, path: Path) -> Stack | None:
    """The stack of a file whose frames follow its only directory entry without a gap.

    ImageJ writes those over 4 GB. And ImageJ and tifffile both put the other entries last, so
    their files are left like this when they are cut short.
    """
    tif, page = directory.tif, directory.tif.pages.first
    if not page.is_final or page.is_tiled or page.samplesperpixel > 1:
        return None
    start, dtype = page.dataoffsets[0], stored_dtype(page)
    if len(directory) > 1 and not directory.breaks_off:
        return None
    others = [*directory.offsets[:2].tolist(), *(tag.valueoffset for tag in page.tags)]
    end = min([tif.filehandle.size, *(offset for offset in others if offset > start)])
    count = (end - start) // page.nbytes
    if count < 2 or len(set(directory.kinds[:-1].tolist())) > 1:
        return None
    if not tif.is_ome and (whole := declared(tif)) and whole.planes > 1:
        return raw_stack(path, whole.shape, dtype, whole.axes, start=start)
    if not (tif.is_imagej or page.software.startswith("tifffile") or directory.breaks_off):
        return None
    shape = (count, page.imagelength, page.imagewidth)
    return noted(
        raw_stack(path, shape, dtype, ("time", "y", "x"), start=start),
        f"{str(path)!r} was cut short before its header was finished: "
        f"the {count:,} whole frames that are there are used.",
    )


def _described_stack(directory: Directory, path: Path) -> Stack:
    """The series that tifffile finds, or else the pages, along any axes that are declared."""
    tif = directory.tif
    whole = declared(tif)
    # Whatever its reason for failing, the pages themselves may still be good.
    with suppress(Exception):
        if tif.is_ome or (not directory.breaks_off and tif.flags - _PLAIN_FLAGS):
            stack = _series_stack(directory, path)
            if stack and (tif.is_ome or not whole or stack.size >= math.prod(whole.shape)):
                return stack
    stack = pages_stack(directory, path)
    if whole and whole.planes >= len(stack) and whole.shape[-2:] == stack.shape[-2:]:
        shaped = replace(stack, reader=stack.read_planes, slots=None, notes=(), **whole._asdict())
        return with_stored(shaped, len(stack))
    if tif.is_ome and "SizeC" in tif.pages.first.description:
        return noted(stack, f"{stack.name} disagrees with its OME metadata: every page is a frame.")
    return stack


def _series_stack(directory: Directory, path: Path) -> Stack | None:
    tif = directory.tif
    main, *others = tif.series
    if main.kind in ("generic", "uniform"):  # sorted by how they are stored, or taken to be alike
        return None
    kept = [s for s in others if not s.keyframe.is_reduced and not s.axes.endswith("S")]
    directories = {tif: directory}
    parts = [_part(series, directories, path) for series in (main, *kept)]
    largest = max(parts, key=lambda part: part.size)
    alike = [p for p in parts if (p.shape[1:], p.dtype) == (largest.shape[1:], largest.dtype)]
    stack = join_stacks(alike, "position" if main.kind == "ome" else None)
    if main.kind == "ome" and len(parts) > 1 and stack.shape[:-2] == (len(parts), 1):
        stack = _single_images(stack, ome_images(tif.pages.first.description))
    return with_others(stack, len(parts) - len(alike))


def _single_images(stack: Stack, images: list[str]) -> Stack:
    """OME images of one plane each, as a program leaves them that writes a frame at a time."""
    stages = {(*attribute("PositionX", xml), *attribute("PositionY", xml)) for xml in images}
    if len(images) != len(stack) or len(stages) > 1:
        return stack
    described = (xml.partition("Channel ")[2].partition(">")[0] for xml in images)
    channels = [(*attribute("Name", xml), *attribute(r"\w+Wavelength", xml)) for xml in described]
    if len(set(channels)) == 1:
        return replace(stack, frame_axis="position") if len(stack) > MAX_CHANNELS else stack
    if len(set(channels)) == len(channels):
        return stack
    return arranged(stack, [{"channel": channel} for channel in channels])


def _part(series: TiffPageSeries, directories: dict[TiffFile, Directory], path: Path) -> Stack:
    key = series.keyframe
    frame = (key.imagelength, key.imagewidth)
    if series.shape[-2:] != frame:
        shape, axes = squeezed((series.size // math.prod(frame), *frame), "QYX")
    else:
        codes = series.axes.replace("S", "Q") if key.is_shaped else series.axes
        shape, axes = squeezed(series.shape, codes)
    if _is_one_block(series, directories.get(key.parent)):
        return raw_stack(path, shape, stored_dtype(key), axes, start=series.dataoffset or 0)
    pages = [page and _as_stored(page, directories) for page in series]
    reader, slots = page_reader(pages)
    owners = dict.fromkeys(page.parent for page in pages if page is not None)
    files = tuple(Path(owner.filehandle.path) for owner in owners)
    dtype = stored_dtype(key)
    stack = Stack(reader=reader, shape=shape, dtype=dtype, axes=axes, path=path, files=files)
    return with_stored(stack, slots)


def _is_one_block(series: TiffPageSeries, directory: Directory | None) -> bool:
    """Whether the pixels follow one another, as tifffile believes from a look at the first page."""
    key = series.keyframe
    if directory is None or series.dataoffset is None or series.is_multifile or key.is_tiled:
        return False
    if series.is_truncated or len(directory) == 1:
        return True
    numbers = np.arange(key.index, min(key.index + series.size // key.size, len(directory)))
    return are_in_a_row(directory, numbers, series.dataoffset, key.nbytes)


def _as_stored(page: Page, directories: dict[TiffFile, Directory]) -> Page | None:
    """`page`, which tifffile takes to be stored like the first of its series, as it really is."""
    tif = page.parent
    if tif not in directories:
        directories[tif] = Directory(tif)
    directory = directories[tif]
    if directory.is_uniform:
        return page
    was_closed = tif.filehandle.closed  # as tifffile leaves the other files of an OME set
    tif.filehandle.open()
    try:
        stored = directory.page(page.index)
    finally:
        if was_closed:
            tif.filehandle.close()
    if stored is not None and (stored.shape, stored.dtype) != (page.shape, page.dtype):
        raise ValueError("the pages of a series differ in shape or type")
    return stored
