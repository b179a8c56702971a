"""Launches background.cu."""

from __future__ import annotations

import math
from functools import cache

import numpy as np

from napari_psfit.compute.cpu.linear import MIN_PIVOT
from napari_psfit.compute.cuda.card import WARP, Card, DeviceArray
from napari_psfit.compute.cuda.source import constants_of
from napari_psfit.find.cpu import background
from napari_psfit.find.cpu.pixels import PixelArrays
from napari_psfit.find.cuda.pixels import READING, frame_arguments, frames_source


@cache
def background_source() -> str:
    return frames_source(
        "background.cu",
        TEAM=WARP,
        MIN_PIVOT=MIN_PIVOT,
        GOLDEN=f"{background.GOLDEN}u",
        **constants_of(background, "MEAN LOWEST PROBES RUN ROUNDS LIT ONE_PHOTON"),
        **constants_of(background, "SCALE_SPREAD MOVE_SPREAD LONGEST_MOVE LEAST_MOVE"),
    )


def follow(card: Card, arrays: PixelArrays) -> None:
    each = (background.ROUNDS + 1) * background.PROBES * 2 * READING
    arguments = *frame_arguments(arrays), arrays.terms
    card.launch_over(background_source(), "follow", len(arrays.terms), each, *arguments, lanes=WARP)


def filter_square(card: Card, images: DeviceArray, radius: int, kind: int) -> DeviceArray:
    share = (2 * radius + 1) ** -2.0 if kind == background.MEAN else 1
    for axis, factor in ((2, 1), (1, share)):
        sizes = images.shape[axis], math.prod(images.shape[axis + 1 :]), radius, kind
        out = card.empty(images.shape, np.float32)
        arguments = images, *map(np.int32, sizes), np.float32(factor), out
        card.launch_over(background_source(), "filter_line", out.size, 50 + 20 * radius, *arguments)
        images = out
    return images
