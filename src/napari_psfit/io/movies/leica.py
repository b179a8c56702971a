"""Leica's LIF, a project of many images. liffile finds them, and their pixels are read raw."""

from __future__ import annotations

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import liffile

from napari_psfit.base.errors import PsfitError
from napari_psfit.camera import Camera
from napari_psfit.io.movies.containers import holder
from napari_psfit.io.movies.joining import join_stacks
from napari_psfit.io.movies.metadata import scale_camera
from napari_psfit.io.movies.raw import raw_stack
from napari_psfit.io.movies.stack import Stack, name_axes, noted, rgb_error, with_stored

_AXES = {"T": "time", "C": "channel", "Z": "z", "M": "position"}
_LISTED = 5


def recognises(path: Path) -> bool:
    """Whether the file opens: other programs have the same extension."""
    return bool(open_format(path))


def open_format(path: Path) -> Stack:
    """The image that `path` leads to. Without one the largest, and its likes as positions."""
    file = holder(path)
    inner = path.relative_to(file).as_posix()
    with liffile.LifFile(file) as project:
        images = {one.path: one for one in project.images if not one.is_flim and one.ndim >= 2}
        if inner != "." and inner not in images:
            raise PsfitError(
                f"{str(file)!r} holds no image {inner!r}: choose among {_some(list(images))}."
            )
        chosen = images if inner == "." else {inner: images[inner]}
        if not chosen:
            raise PsfitError(f"{str(file)!r} holds no images of counts: choose another file.")
        grey = {name: image for name, image in chosen.items() if "S" not in image.dims}
        if not grey:
            raise rgb_error(repr(str(path)))
        main = max(grey.values(), key=lambda image: image.size)
        alike = [name for name, image in grey.items() if _form(image) == _form(main)]
        stack = join_stacks([_image_stack(file, grey[name]) for name in alike], "position")
    stack = replace(stack, path=path)
    if others := [name for name in chosen if name not in alike]:
        return noted(
            stack,
            f"Of {stack.name}, {_some(alike)} is used and {_some(others)} left out: "
            f"to open another, name it, as in {str(file / others[0])!r}.",
        )
    return stack


def _some(names: list[str]) -> str:
    return ", ".join(map(repr, names[:_LISTED])) + (", ..." if len(names) > _LISTED else "")


def _form(image: Any) -> tuple[Any, ...]:
    """What images must share to be the positions of one stack, which has one pixel size."""
    return image.dims, image.shape[1:], image.ndim > 2 or image.shape, image.dtype, _camera(image)


def _image_stack(file: Path, image: Any) -> Stack:
    """The last two axes are a frame's rows and columns, also in a scan of x and z."""
    block, dtype = image.memory_block, image.dtype
    leading = {_AXES.get(code, f"_{code}"): n for code, n in list(image.sizes.items())[:-2]}
    leading = leading or {"time": 1}
    shape = (*leading.values(), *image.shape[-2:])
    if block.size > math.prod(shape) * dtype.itemsize or "C" in image.dims[-2:]:
        raise PsfitError(
            f"{str(file)!r} stores {image.path!r} with other data between its rows: "
            "export it from LAS X as TIFF."
        )
    axes = name_axes([*(None if name[0] == "_" else name for name in leading), "y", "x"])
    stack = raw_stack(file, shape, dtype, axes, start=block.offset)
    recorded = block.size // (math.prod(shape[-2:]) * dtype.itemsize)
    if stack.slots is None:  # an acquisition that was stopped leaves a smaller block
        stack = with_stored(stack, recorded)
    return replace(stack, camera=_camera(image))


def _camera(image: Any) -> Camera:
    lengths = {
        {"1": "X", "2": "Y", "3": "Z"}.get(axis.get("DimID")): axis
        for axis in image.xml_element.findall("./Data/Image/ImageDescription/Dimensions/*")
    }
    if not set(image.dims[-2:]) <= set(lengths):
        return Camera()
    # A length runs from the first pixel's centre to the last one's.
    y, x = (
        float(lengths[code].get("Length")) / (image.sizes[code] - 1) for code in image.dims[-2:]
    )
    return scale_camera(y, x, lengths[image.dims[-1]].get("Unit"))
