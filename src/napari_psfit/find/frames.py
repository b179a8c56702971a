"""Frames of counts, with the camera and the background that go with them.

They lie on the host or on a card, and what is made of them lies there too.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from napari_psfit.camera import Sensor
from napari_psfit.compute.arrays import Array, beside, card_of, empty, joined, zeros
from napari_psfit.compute.cpu.lanes import WIDTH
from napari_psfit.compute.cuda.arrays import words_of
from napari_psfit.compute.cuda.card import Card
from napari_psfit.compute.jit import step
from napari_psfit.compute.portable import Images, Table, each, rowwise
from napari_psfit.compute.random import spot_keys
from napari_psfit.find.cpu.pixels import (
    CONSTANT,
    IMAGE,
    MIDDLE,
    SCALE,
    TERMS,
    PixelArrays,
    cut_boxes,
    whole_frames,
)
from napari_psfit.find.cuda import pixels as cuda
from napari_psfit.fit.boxes import Boxes

Floats = NDArray[np.float32]
Indices = NDArray[np.intp]


def largest_box(frame_shape: tuple[int, ...]) -> int:
    """The largest odd box that a frame has room for."""
    return min(frame_shape) - 1 | 1


def as_counts(frames: NDArray[Any]) -> NDArray[Any]:
    """`frames` in one of the two forms that the kernels read."""
    fits_16_bits = frames.dtype.kind in "ub" and frames.dtype.itemsize <= 2
    with np.errstate(over="ignore"):
        return np.require(frames, np.uint16 if fits_16_bits else np.float32, ("C", "A", "E"))


@dataclass(frozen=True, eq=False)
class Chip:
    """A sensor, for frames of this `shape`."""

    sensor: Sensor
    shape: tuple[int, ...]

    @cached_property
    def maps(self) -> Floats:
        """Offset, gain and the read noise's shift: (3, rows, columns and some to spare).

        There is one row if all pixels are alike.
        """
        sensor, (height, width) = self.sensor, self.shape
        values = sensor.offset, sensor.gain, sensor.read_variance / sensor.excess
        maps = np.ones((3, height if any(map(np.ndim, values)) else 1, width + WIDTH), np.float32)
        for plane, value in zip(maps, values, strict=True):
            plane[:, :width] = value
        return maps

    @cached_property
    def typical_shift(self) -> float:
        return float(np.median(self.sensor.read_variance)) / self.sensor.excess

    @cached_property
    def typical_offset(self) -> float:
        return float(np.nanmean(self.sensor.offset))

    @cached_property
    def typical_gain(self) -> float:
        return float(np.nanmean(self.sensor.gain))

    @cached_property
    def in_photons(self) -> Chip:
        """For images that are already in photons, and taken to be as noisy as a frame."""
        sensor = Sensor(read_variance=self.sensor.read_variance, excess=self.sensor.excess)
        return Chip(sensor, self.shape)


@dataclass(frozen=True, eq=False)
class Backdrop:
    """The background of some frames, in photons: one of `images` each, scaled and moved.

    Attributes
    ----------
    images
        With the rim that `with_rim` adds.
    terms
        (frames, `TERMS`), as `cpu.pixels` names them.
    """

    images: Floats
    terms: Floats

    @classmethod
    def fixed(cls, images: Floats, which: NDArray[Any]) -> Backdrop:
        """Each frame has the image that `which` names, as it is."""
        terms = np.zeros((len(which), TERMS), np.float32)
        terms[:, IMAGE], terms[:, SCALE], terms[:, MIDDLE] = which, 1, 1
        return cls(images, beside(images, terms))

    @classmethod
    def dark(cls, counts: Array) -> Backdrop:
        """No light at all, for these frames."""
        images = zeros(counts, _rimmed((1, *counts.shape[1:])))
        return cls(images, zeros(counts, (len(counts), TERMS)))

    @classmethod
    def joined(cls, parts: list[Backdrop]) -> Backdrop:
        """The frames of `parts`, one after another, on the host."""
        distinct = {id(part.images): part.images for part in parts}
        firsts = dict(
            zip(distinct, accumulate(map(len, distinct.values()), initial=0), strict=False)
        )
        terms = joined([part.terms for part in parts])
        terms[:, IMAGE] += [firsts[id(part.images)] for part in parts for _ in part.terms]
        return cls(joined([*distinct.values()]), terms)


def with_rim(images: Floats) -> Floats:
    """`images` with their edges repeated, so that a kernel may read any pixel's neighbours."""
    out: Floats = empty(images, _rimmed(images.shape))
    if card := card_of(images):
        cuda.with_rim(card, images, out)
    else:
        inner, width = out[:, 1:-1], images.shape[2]
        inner[..., 1 : width + 1] = images
        inner[..., :1], inner[..., width + 1 :] = images[..., :1], images[..., -1:]
        out[:, 0], out[:, -1] = out[:, 1], out[:, -2]
    return out


def _rimmed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return shape[0], shape[1] + 2, shape[2] + 2 + WIDTH


@dataclass(frozen=True, eq=False)
class Frames:
    """Whole frames, from `as_counts`.

    Attributes
    ----------
    first
        The number of the first in its movie.
    unexplained
        Those of them, counted from 0, that look like none of their block's background images.
    """

    counts: NDArray[Any]
    chip: Chip
    backdrop: Backdrop
    first: int = 0
    seed: int = 0
    unexplained: tuple[int, ...] = ()

    def __len__(self) -> int:
        return len(self.counts)

    @property
    def cameras(self) -> tuple[Frames, ...]:
        """Those of each camera, of which these are the first's."""
        return (self,)

    @classmethod
    def joined(cls, parts: list[Frames]) -> Frames:
        counts = joined([part.counts for part in parts]) if parts[1:] else parts[0].counts
        backdrop, starts = Backdrop.joined([a.backdrop for a in parts]), accumulate(map(len, parts))
        odd = [n + at for a, at in zip(parts, [0, *starts], strict=False) for n in a.unexplained]
        return cls(counts, parts[0].chip, backdrop, unexplained=tuple(odd))

    def part(self, start: int, stop: int) -> Frames:
        rows = slice(start, stop)
        backdrop = replace(self.backdrop, terms=self.backdrop.terms[rows])
        return replace(self, counts=self.counts[rows], backdrop=backdrop, first=self.first + start)

    def on(self, card: Card | None) -> Frames:
        """The host's frames on this `card`, or as they are."""
        if card is None:
            return self
        backdrop = Backdrop(card.upload(self.backdrop.images), card.upload(self.backdrop.terms))
        return replace(self, counts=card.upload(self.counts), backdrop=backdrop)

    @property
    def keys(self) -> NDArray[np.uint32]:
        """Each frame's, for the swarm. They are on the host."""
        return spot_keys(self.seed, self.first + np.arange(len(self)))

    @cached_property
    def arrays(self) -> PixelArrays:
        """As the kernels take them. Counts go as 16-bit words, so one kernel serves both types."""
        words, sensor, (height, width) = words_of(self.counts), self.chip.sensor, self.chip.shape
        if card_of(words) is None:
            words.flags.writeable = False
        return PixelArrays(
            words, self.counts.dtype == np.float32, height, width,
            beside(words, self.chip.maps, lasting=True), self.backdrop.images, self.backdrop.terms,
            float(sensor.excess), float(sensor.saturation),
        )  # fmt: skip

    def photons(self) -> Floats:
        """NaN where a pixel is unusable. A saturated one keeps its value."""
        return self._whole(of_background=False)

    def background(self) -> Floats:
        return self._whole(of_background=True)

    def _whole(self, *, of_background: bool) -> Floats:
        if card := card_of(self.counts):
            return cast(Floats, cuda.whole_frames(card, self.arrays, of_background))
        out = np.empty(self.counts.size + WIDTH, np.float32)
        whole_frames(self.arrays, of_background, out)
        return out[: self.counts.size].reshape(self.counts.shape)

    def add_background(self, places: Table, frame: int, box: int, out: Table, column: int) -> None:
        """Add to a `column` its mean over the box around each place, from four of the pixels.

        Those are the points of Gauss's quadrature. The frame's small shift is left out.
        """
        images, terms, reach = self.backdrop.images, self.backdrop.terms, round(box / 12**0.5)
        sample_background(places, frame, images, terms, reach, self.chip.shape[1], out, column)

    def background_in(self, frame: Indices, y: NDArray[Any], x: NDArray[Any], box: int) -> Floats:
        """What `add_background` adds, on the host."""
        table = np.stack([y, x, frame, 0 * frame], axis=1, dtype=np.float32)
        self.add_background(table, 2, box, table, 3)
        return table[:, 3]

    def corners(self, y: Indices, x: Indices, box: int) -> tuple[Indices, Indices]:
        """Top and left of the boxes around these pixels, each moved inside the frame."""
        height, width = self.chip.shape
        return np.clip(y - box // 2, 0, height - box), np.clip(x - box // 2, 0, width - box)

    def cut(self, corners: Array, box: int) -> Boxes:
        """At each int32 (frame, top, left), less the background, which stays in their noise."""
        if card := card_of(corners):
            given = self.arrays, corners, card.upload(self.keys), box
            photons, shifts, keys = cuda.cut_boxes(card, *given)
        else:
            size, (frame, top, left) = len(corners) * box * box, corners.T
            out = np.empty((2, size + WIDTH), np.float32)
            cut_boxes(self.arrays, corners, box, out)
            photons, shifts = (plane[:size].reshape(-1, box, box) for plane in out)
            keys = spot_keys(self.seed, self.first + frame.astype(np.intp), top, left)
        return Boxes(photons, keys, Sensor(excess=self.chip.sensor.excess), shifts)


@step
def clamped(value: float, low: float, high: float) -> float:
    """NaN becomes `low`, so that an index can be made of it."""
    return min(value, high) if value > low else low


@rowwise
def sample_background(
    places: Table, frame: int, images: Images, terms: Table, reach: int, width: int,
    out: Table, column: int,
) -> None:  # fmt: skip
    for n in each(len(places)):
        number, total = int(places[n, frame]), 0.0
        for corner in range(4):
            y = places[n, 0] + 1.5 + reach * (corner // 2 * 2 - 1)  # counted from the rim
            x = places[n, 1] + 1.5 + reach * (corner % 2 * 2 - 1)
            i, j = int(clamped(y, 1.0, images.shape[1] - 2.0)), int(clamped(x, 1.0, float(width)))
            total += images[int(terms[number, IMAGE]), i, j]
        out[n, column] += terms[number, CONSTANT] + terms[number, SCALE] * total / 4
