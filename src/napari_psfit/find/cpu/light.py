"""Drawing the light of a frame's emitters, so that what they leave can be searched."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_psfit.compute.cpu.lanes import WIDTH, load, skip, splat, store, where
from napari_psfit.compute.cpu.pointers import address, floats
from napari_psfit.compute.cpu.squares import lanes_from
from napari_psfit.compute.jit import kernel
from napari_psfit.find.state import DROPPED, FRAME, STATE
from napari_psfit.fit.cpu.group_model import close_window, lay_room
from napari_psfit.fit.emitters import PARAMETERS, PHOTONS, SHAPE, Emitters, X, Y
from napari_psfit.fit.models import Model, draw
from napari_psfit.fit.models.base import PART_HEIGHT, PART_LEFT, PART_TOP


@kernel
def add_light(
    kind: Any, numbers: NDArray[np.float32], shape_terms: int, emitters: Emitters, reach: int,
    space: NDArray[np.float32], images: NDArray[np.float32],
) -> None:  # fmt: skip
    """Add each live emitter, out to `reach`, to its frame in `images`, which have a rim."""
    model, emitter = Model(kind, address(numbers), SHAPE + shape_terms), floats(PARAMETERS)
    _, rows, stride = images.shape
    for n in range(len(emitters)):
        if emitters[n, STATE] == DROPPED:
            continue
        y, x = int(emitters[n, Y] + 1.5), int(emitters[n, X] + 1.5)
        top, left = max(y - reach, 0), max(x - reach, 0)
        height, width = min(y + reach + 1, rows) - top, min(x + reach + 1, stride - WIDTH) - left
        room = lay_room(address(space), height, width)
        part = room.window.parts
        part[PART_TOP], part[PART_LEFT], part[PART_HEIGHT] = top - 1, left - 1, height
        for i in range(height):
            for j in range(0, width, WIDTH):
                store(room.window.y, i * width + j, splat(i))
                store(room.window.x, i * width + j, lanes_from(j))
        close_window(room)
        for index in range(PARAMETERS):
            emitter[index] = emitters[n, index]
        emitter[Y], emitter[X] = emitter[Y] + 1 - top, emitter[X] + 1 - left
        draw(model, emitter, room.window, room.image)
        corner = skip(address(images), (int(emitters[n, FRAME]) * rows + top) * stride + left)
        for i in range(height):
            for j in range(0, width, WIDTH):
                share = where(lanes_from(j) < width, load(room.image, i * width + j), 0.0)
                store(
                    corner, i * stride + j, load(corner, i * stride + j) + emitter[PHOTONS] * share
                )
