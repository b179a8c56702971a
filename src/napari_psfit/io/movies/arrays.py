"""Stacks over anything that is sliced like an array: NumPy, CuPy, Dask, Zarr, napari's layers."""

from __future__ import annotations

import math
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_psfit.base.errors import PsfitError
from napari_psfit.camera import Camera, fill_camera
from napari_psfit.io.movies.metadata import scale_camera
from napari_psfit.io.movies.stack import Indices, Stack, check_frames, name_axes, rgb_error


@dataclass(frozen=True)
class ArrayPlanes:
    """Reads planes by slicing `array`, whose axes `order` lists with y and x last."""

    array: Any
    order: tuple[int, ...]

    def __call__(self, planes: Indices) -> NDArray[Any]:
        leading = self.order[:-2]
        lengths = [self.array.shape[axis] for axis in leading]
        places = np.array(np.unravel_index(planes, lengths or [1])).T
        steps = np.diff(places, axis=0)
        if len(steps) and ((steps != steps[0]).any() or steps.min() < 0 or steps[0].sum() != 1):
            if isinstance(self.array, np.ndarray):
                return np.asarray(self.array.transpose(self.order)[tuple(places.T)])
            return np.concatenate([self(planes[i : i + 1]) for i in range(len(planes))])
        key = [slice(None)] * len(self.order)
        for axis, first, last in zip(leading, places[0], places[-1], strict=False):
            key[axis] = slice(int(first), int(last) + 1)
        block = self.array[tuple(key)]
        block = np.asarray(block.get() if self._is_cupy else block).transpose(self.order)
        return block.reshape(len(planes), *block.shape[-2:])

    @property
    def on_card(self) -> Any:
        """All planes, if they are CuPy's and the kernels can read them as they lie. Else None."""
        array, is_upright = self.array, list(self.order) == sorted(self.order)
        is_plain = self._is_cupy and array.dtype in (np.uint16, np.float32)
        if not (is_plain and is_upright and array.flags.c_contiguous):
            return None
        return array.reshape(math.prod(array.shape[:-2]), *array.shape[-2:])

    @property
    def _is_cupy(self) -> bool:
        return isinstance(self.array, getattr(sys.modules.get("cupy"), "ndarray", ()))


GIVEN_SCALE = "psfit_scale"
"""In a layer's metadata: the pixel size that the plugin gave it, and whether that is a guess."""


def array_stack(array: Any, labels: Sequence[object] = (), path: Path | None = None) -> Stack:
    """A stack over `array`, whose axes have these `labels` if there is one for each."""
    name = repr(str(path)) if path else "The image"
    shape, dtype = tuple(array.shape), np.dtype(array.dtype)
    if not all(isinstance(n, int | np.integer) for n in shape):
        raise PsfitError(f"{name} is of unknown size: call its compute_chunk_sizes() first.")
    if len(shape) < 2:
        check_frames(name, shape, dtype)
    axes = name_axes(labels if len(labels) == len(shape) else [None] * len(shape))
    if "y" not in axes or "x" not in axes:
        axes = name_axes([None] * len(shape))
    order = tuple(sorted(range(len(axes)), key=lambda i: {"y": 1, "x": 2}.get(axes[i], 0)))
    if len(shape) > 2 and shape[order[-1]] in (3, 4):
        raise rgb_error(name)
    return Stack(
        reader=ArrayPlanes(array, order),
        shape=tuple(int(shape[axis]) for axis in order),
        dtype=dtype,
        axes=tuple(axes[axis] for axis in order),
        path=path,
        files=(path,) if path else (),
    )


def upright(stack: Stack) -> Stack:
    """`stack` with y and x as its last axes, wherever its file has them."""
    if stack.axes[-2:] == ("y", "x"):
        return stack
    turned = array_stack(stack, stack.axes, stack.path)
    return replace(turned, camera=stack.camera, files=stack.files, notes=stack.notes)


def layer_stack(layer: Any) -> Stack:
    """A stack over a napari Image layer at full resolution."""
    if layer.rgb:
        raise rgb_error(f"The layer {layer.name!r}")
    data = layer.data[0] if layer.multiscale else layer.data
    if isinstance(data, Stack):
        return data
    ours = layer.metadata.get("psfit")
    ours = ours if isinstance(ours, Mapping) else {}
    stack = array_stack(data, ours.get("axes") or getattr(layer, "axis_labels", ()))
    camera = ours.get("camera") or getattr(data, "camera", None) or Camera()
    if isinstance(camera, Mapping):
        camera = Camera(**camera)
    is_guess = list(layer.metadata.get(GIVEN_SCALE, ())) == [layer.scale[-1], True]
    if (units := getattr(layer, "units", None)) and not is_guess:
        camera = fill_camera(camera, scale_camera(layer.scale[-2], layer.scale[-1], str(units[-1])))
    return replace(stack, camera=camera)
