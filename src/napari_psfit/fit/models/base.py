"""What a PSF must offer.

A model is a `Psf`, and these steps for the kernels, in Python and in its CUDA header. Each takes
the PSF's `numbers` and an emitter's parameters, in a `Window`'s pixels:

    draw(numbers, emitter, window, out)
        The share of its photons in each pixel.
    sketch(numbers, emitter, window, out)
        The same for a particle of the swarm, which may be moved a little if that is quicker.
    draw_slopes(numbers, emitter, window, slopes)
        The derivative of its light by each parameter, in that parameter's row of `slopes`.
    limits(numbers, emitter, index)
        A shape term's bounds, and the longest step that it may take.
    prior(numbers, emitter, index)
        For a shape term: its cost in deviance, half of that's slope, and its precision.
    shape_at(numbers, depth, emitter)
        Sets the shape for a particle whose third coordinate, from 0 to 1, is `depth`.
    extent(numbers, emitter)
        The distance within which most of its light falls.

Only a PSF for several cameras needs its own `count_cameras` and `window_on`.
"""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from napari_psfit.compute.cpu.lanes import skip
from napari_psfit.compute.cpu.pointers import Pointer
from napari_psfit.compute.cpu.squares import whole_vectors
from napari_psfit.compute.jit import step
from napari_psfit.fit.emitters import Emitters

# A camera's part of a window: its first pixel among all, and the rectangle in its own frame.
# A window that is no part of a frame, as a ROI is, has a height of 0 there.
PART_START, PART_TOP, PART_LEFT, PART_HEIGHT, PART_WIDTH, PART = range(6)


class Window(NamedTuple):
    """A rectangle of pixels, and after it those of any further cameras.

    Each pointer is to `size` floats, row after row, unless stated.
    """

    height: int
    width: int
    size: int  # the pixels, and as many more without weight as fill the last vector
    stride: int  # from one row of `slopes` to the next, with a vector to spare
    y: Pointer
    x: Pointer
    data: Pointer  # photons, plus the read noise's shift
    floor: Pointer  # the light that is known, plus that shift
    usable: Pointer  # 1 over the excess factor, or 0 for a pixel that is left out
    weights: Pointer  # 1 over the variance, at the last parameters tried
    work: Pointer  # `Psf.work_size` floats for the PSF's own use
    parts: Pointer  # `PART` floats for each camera


@step
def part_of(window: Window, camera: int) -> tuple[Window, int]:
    """One camera's pixels, and where among all they start."""
    part = skip(window.parts, camera * PART)
    start, height, width = int(part[PART_START]), int(part[PART_HEIGHT]), int(part[PART_WIDTH])
    own = Window(
        height, width, whole_vectors(height * width), window.stride, skip(window.y, start),
        skip(window.x, start), skip(window.data, start), skip(window.floor, start),
        skip(window.usable, start), skip(window.weights, start), window.work, part,
    )  # fmt: skip
    return own, start


@step
def count_cameras(numbers: Pointer) -> int:
    return 1


@step
def window_on(
    numbers: Pointer, camera: int, top: int, left: int, height: int, width: int
) -> tuple[int, int, int, int]:
    """The rectangle of this camera's pixels that shows what these of the first camera's do."""
    return top, left, height, width


class Psf(Protocol):
    """The image of one molecule."""

    header: ClassVar[str]
    """The name of its CUDA header in this folder."""

    @property
    def kind(self) -> tuple[Any, ...]:
        """A named tuple of its own, by whose type the kernels find its steps."""

    @property
    def numbers(self) -> NDArray[np.float32]:
        """All that its steps need to know."""

    @property
    def zooms(self) -> tuple[float, ...]:
        """For each camera, the most of its pixels that one of the first camera's spans."""

    @property
    def shape_terms(self) -> int: ...

    @property
    def has_depth(self) -> bool:
        """Whether the shape must be searched for, as its likelihood has several maxima."""

    @property
    def size(self) -> float:
        """The standard deviation, in pixels, of the Gaussian that is as sharp."""

    @property
    def reach(self) -> float:
        """The `extent` of a typical emitter."""

    @property
    def constants(self) -> dict[str, Any]:
        """What its CUDA header needs defined."""

    def work_size(self, side: int) -> int:
        """Floats that its steps need for a window of up to `side` × `side` pixels."""

    def templates(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Images to look for, (n, side, side) with an odd side, and the shape terms of each."""

    def image(self, emitter: NDArray[Any], shape: tuple[int, int]) -> NDArray[np.float64]:
        """The photons of one emitter in a frame of this `shape`."""

    @property
    def extra_columns(self) -> tuple[str, ...]:
        """The names of those that it adds to the table."""

    def describe(self, emitters: Emitters, rows: NDArray[np.float32], extra: int) -> None:
        """Fill the columns of `fit.rows`, and from `extra` on its own, on the host or on a card.

        The status says whether a bound held the shape back, which is then no measurement.
        """
