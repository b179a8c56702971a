"""Filters and sums of images, which lie on the host or on a card."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from napari_psfit.compute.arrays import card_of, lowest_and_mean
from napari_psfit.compute.portable import Floats, pixelwise
from napari_psfit.find.cpu import background as cpu
from napari_psfit.find.cpu.background import HIGHEST, LOWEST, MEAN, ONE_PHOTON
from napari_psfit.find.cuda import background as cuda
from napari_psfit.find.frames import Chip


def filter_square(images: Floats, radius: int, kind: int) -> Floats:
    """The `MEAN`, `LOWEST` or `HIGHEST` in a square around each pixel, the edges repeated."""
    if card := card_of(images):
        return cuda.filter_square(card, images, radius, kind)
    return cpu.filter_square(np.ascontiguousarray(images, np.float32), radius, kind)


def blurred(images: Floats, radius: int) -> Floats:
    return filter_square(filter_square(images, radius, MEAN), radius, MEAN)


def opened(images: Floats, radius: int) -> Floats:
    """`images` without the hills that are narrower than a square of this `radius`."""
    return filter_square(filter_square(images, radius, LOWEST), radius, HIGHEST)


def filled(images: Floats) -> Floats:
    """`images` with each NaN set to the mean of the nearest pixels that have a value, or else 0."""
    radius = 1
    while math.isnan(lowest_and_mean(images)[0]):
        if radius >= 2 * max(images.shape[1:]):
            return _known(images)
        share, mean = (filter_square(f(images), radius, MEAN) for f in (_is_known, _known))
        images, radius = _filled_in(images, mean, share), 4 * radius
    return images


def variance_of(photons: Any, chip: Chip) -> Floats:
    """Of a typical pixel that expects these `photons`, on the host."""
    light = np.maximum(photons, 0) + chip.typical_shift + ONE_PHOTON
    return np.asarray(chip.sensor.excess * light, np.float32)


@pixelwise
def added(first: Floats, second: Floats) -> Floats:
    return first + second


@pixelwise
def _known(values: Floats) -> Floats:
    """0 in place of NaN."""
    return np.where(values == values, values, 0)


@pixelwise
def _is_known(values: Floats) -> Floats:
    return values == values


@pixelwise
def minus(values: Floats, others: Floats) -> Floats:
    return _known(values - others)


@pixelwise
def _filled_in(images: Floats, mean: Floats, share: Floats) -> Floats:
    return np.where((images != images) & (share > 0), mean / np.maximum(share, 1e-30), images)
