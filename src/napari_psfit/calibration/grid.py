"""A PSF that varies over the field, as volumes at the nodes of a grid."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from napari_psfit.analysis.columns import Floats, warn
from napari_psfit.base.errors import PsfitError
from napari_psfit.calibration.stored import array, entry
from napari_psfit.io.movies import Movie
from napari_psfit.io.movies.acquisition import chip_corner

NODES = 5
"""Along each axis. Between them, a focus that bows by 200 nm is followed to 3 nm RMS."""

POLYNOMIALS = (1, 3, 6)
"""How many of the `polynomials` there are up to each degree."""

_MARGIN = 0.1  # of the calibrated field, by which a movie may reach beyond it unremarked
_PAIRS = ("frame_shape", "chip_corner", "movie_corner")


@dataclass(frozen=True, eq=False)
class PsfGrid:
    """The PSF at evenly spaced places, between which it is interpolated.

    Attributes
    ----------
    volumes
        (rows, columns, z, y, x). The outermost are those of the frame's corner pixels.
    frame_shape, chip_corner
        Of the frames that it was learnt from, and the (y, x) of their first pixel on the chip, if
        that is known.
    movie_corner
        The (y, x) in those frames of the first pixel of the movies that it is for, if that was set.
    """

    volumes: NDArray[np.float32]
    frame_shape: tuple[int, int]
    chip_corner: tuple[int, int] | None = None
    movie_corner: tuple[int, int] | None = None

    @property
    def spacing(self) -> Floats:
        """Of the nodes, in pixels along y and x."""
        return np.asarray(np.subtract(self.frame_shape, 1) / np.subtract(self.volumes.shape[:2], 1))

    def weights(self, places: Floats) -> Floats:
        """(places, nodes): the share of each volume at these (y, x) of the movie."""
        at = (places + (self.movie_corner or 0)) / self.spacing
        rows, columns = (
            np.maximum(1 - abs(np.clip(own, 0, count - 1)[:, None] - np.arange(count)), 0)
            for own, count in zip(at.T, self.volumes.shape, strict=False)
        )
        return np.asarray(rows[:, :, None] * columns[:, None]).reshape(len(places), -1)

    def corner_of(self, movie: Movie) -> tuple[int, int]:
        """Where the first pixel of `movie` lies in the frames that the PSF was learnt from."""
        corner, (height, width) = self.movie_corner, self.frame_shape
        if corner is None and self.chip_corner and (own := chip_corner(movie)):
            corner = own[0] - self.chip_corner[0], own[1] - self.chip_corner[1]
        if corner is None and movie.shape[1:] != self.frame_shape:
            raise PsfitError(
                f"This PSF varies over frames of {height}×{width} pixels, and nothing tells where "
                f"in those the movie's {movie.shape[1]}×{movie.shape[2]} lie. Give the y and x of "
                "its first pixel: to the PSF's cropped_at, to `psfit calibrate crop`, or under "
                "“True z inside the sample”."
            )
        corner = corner or (0, 0)
        ends = np.add(corner, [(0, 0), movie.shape[1:]]) / self.frame_shape
        if abs(ends - 0.5).max() > 0.5 + _MARGIN:
            warn(
                "The movie reaches beyond the field that the PSF was learnt on, and gets the PSF "
                "of the nearest edge there: calibrate on a part of the chip that holds the movie's."
            )
        return corner

    def values(self) -> dict[str, Any]:
        """The entries of a calibration's file."""
        pairs = {name: getattr(self, name) for name in _PAIRS}
        return {"volumes": self.volumes} | {k: list(v) for k, v in pairs.items() if v is not None}

    @classmethod
    def from_values(cls, values: Mapping[str, Any], volume_shape: tuple[int, ...]) -> Self:
        volumes = np.ascontiguousarray(array(values, "volumes", 5), np.float32)
        given = [name for name in _PAIRS if name in values or name == "frame_shape"]
        pairs: Any = {name: tuple(entry(values, name, 2).astype(int).tolist()) for name in given}
        if volumes.shape[2:] != volume_shape or min(*volumes.shape, *pairs["frame_shape"]) < 2:
            raise PsfitError("the PSFs over the field do not go with the one of its middle.")
        if not np.isfinite(volumes).all():
            raise PsfitError("the PSFs over the field are not shares of a molecule's light.")
        return cls(volumes, **pairs)


def node_places(frame_shape: tuple[int, ...], count: int = NODES) -> Floats:
    """The (y, x) of `count` × `count` nodes, row by row."""
    return np.indices((count, count)).reshape(2, -1).T * np.subtract(frame_shape, 1) / (count - 1)


def polynomials(places: Floats, frame_shape: tuple[int, ...]) -> Floats:
    """(places, 6): 1, v, u, v², vu and u², where the frame's longer side runs from −1 to 1."""
    middle = np.subtract(frame_shape, 1) / 2
    v, u = ((places - middle) / middle.max()).T
    return np.stack([np.ones_like(v), v, u, v * v, v * u, u * u], axis=1)
