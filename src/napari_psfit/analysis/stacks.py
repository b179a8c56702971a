"""Pictures in a row: a z stack for ImageJ, and a film that turns about z."""

from __future__ import annotations

import json
import os
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from napari_psfit.analysis.angles import seen_from
from napari_psfit.analysis.channels import channel_column, channels_of
from napari_psfit.analysis.columns import Floats, has_values, nm_per_pixel, numbers
from napari_psfit.analysis.picture import Picture, as_seen, pixel_of, write_tiff
from napari_psfit.analysis.plots import check_suffix
from napari_psfit.base.errors import PsfitError, check_number, worded
from napari_psfit.base.table import require_columns
from napari_psfit.io.atomic import atomic_path
from napari_psfit.progress import tracked

_MOST_VOXELS = 2**29
_FILM_FRAMES, _FILM_SIDE, _FILM_MS = 72, 720, 70


class ZStack(Picture):
    """A `Picture` whose first axis is z. Its ``scale`` and ``translate`` have z in pixels too."""

    def __init__(
        self, planes: NDArray[np.float32], like: Picture, edges: Floats, channels: dict[str, int]
    ) -> None:
        """`planes` are (channels, z, y, x), between `edges` in nm, and each lies as `like` does."""
        size, step_nm = like.scale[0], float(edges[1] - edges[0])
        corner = like.translate[0] - size / 2, like.translate[1] - size / 2
        super().__init__(planes, corner, 1 / size, like.attrs, None, channels)
        self._step_nm, self._lowest_nm = step_nm, float(edges[0]) + step_nm / 2
        pixel_nm = like.attrs["pixel_size_nm"]
        self.scale = (step_nm / pixel_nm, *like.scale)
        self.translate = (self._lowest_nm / pixel_nm, *like.translate)

    def __repr__(self) -> str:
        return f"Stack of {len(self)} planes, {self._step_nm:g} nm apart"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the counts as a ``.tif`` for ImageJ, with the scale of all three axes."""
        check_suffix(path, (".tif", ".tiff"), "A z stack")
        planes = np.stack([*self.channels.values()] or [self.counts], axis=1)
        depth = {"spacing": self._step_nm / 1000, "zorigin": -self._lowest_nm / self._step_nm}
        about = json.dumps(self.attrs, default=str)
        with atomic_path(path) as draft:
            write_tiff(planes, draft, pixel_of(self), about, axes="ZCYX", mode="composite", **depth)


class Film(Picture):
    """A `Picture` whose `data` is a film's frames in RGB, with their scale bar.

    Its other attributes are those of the first frame.
    """

    def __init__(self, first: Picture, frames: NDArray[np.uint8]) -> None:
        vars(self).update(vars(first))
        self.data = frames

    def __repr__(self) -> str:
        return f"Film of {len(self)} frames"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an animated ``.gif``, or a ``.tif`` for ImageJ."""
        from PIL import Image

        suffix = check_suffix(path, (".gif", ".tif", ".tiff"), "A film")
        about = json.dumps(self.attrs, default=str)
        with atomic_path(path) as draft:
            if suffix == ".gif":
                first, *later = map(Image.fromarray, self.data)
                looks: dict[str, Any] = {"duration": _FILM_MS, "loop": 0, "comment": about}
                first.save(draft, save_all=True, append_images=later, **looks)
            else:  # with no scale, as a small frame is enlarged
                write_tiff(self.data, draft, (1, "px"), about, axes="TYXS", unit="pixel")


def z_stack(
    locs: pd.DataFrame,
    step_nm: float,
    draw: Callable[[pd.DataFrame, Floats], Picture],
    *,
    composite: bool,
) -> ZStack:
    """Each row adds 1, shared among the planes by z's error. `draw` takes rows and weights."""
    step_nm, z = check_number("z_step_nm", step_nm, 0, above=True), _depths(locs, "A z stack")
    error = numbers(locs, "z_err_nm") if has_values(locs, "z_err_nm") else 0 * z
    low, high = np.nanquantile(z, [0.001, 0.999]) / step_nm
    spare = np.ceil(3 * np.median(np.nan_to_num(error)) / step_nm) + 1
    first, count = np.floor(low) - spare, int(np.ceil(high) - np.floor(low) + 2 * spare)
    column = channel_column(locs) if composite else None
    place, channels = channels_of(locs[column]) if column else (np.zeros(len(z), int), {})
    like = draw(locs[:0], z[:0])
    like.attrs["pixel_size_nm"] = nm_per_pixel(locs)
    shape = (len(channels) or 1, count, *like.shape)
    if np.prod(shape, dtype=float) > _MOST_VOXELS:
        words = "The stack would be {} voxels: choose a smaller {region}, or a larger {bin_nm}."
        raise PsfitError(worded(words, shape))
    planes, edges = np.zeros(shape, np.float32), step_nm * (first + np.arange(count + 1))
    for plane in tracked(range(count), count, "planes"):
        share = _share_between(edges[plane : plane + 2], z, error)
        for channel in range(len(planes)):
            near = np.flatnonzero((share > 0.5 / 255) & (place == channel))
            planes[channel, plane] = draw(locs.take(near), share[near]).counts
    return ZStack(planes, like, edges, channels)


def turning_film(
    locs: pd.DataFrame,
    tilt_deg: float,
    turn_deg: float,
    zoom: float | None,
    draw: Callable[..., Picture],
) -> Film:
    """One turn about the rows' middle. `draw` takes the rows as they are seen, `region`, `zoom`."""
    z = _depths(locs, "A film")
    places = np.c_[numbers(locs, "y"), numbers(locs, "x")]
    middle = (np.nanmin(places, axis=0) + np.nanmax(places, axis=0)) / 2
    reach = np.nanmax(np.hypot(*(places - middle).T)) + 1
    tilt = np.radians(check_number("tilt_deg", tilt_deg, -180, 180))
    heights = -np.sin(tilt) * np.nanquantile(z, [0.001, 0.999]) / nm_per_pixel(locs)
    spare = reach * abs(np.cos(tilt)) + 1
    # A region counts from the corner of the first pixel, and rows from its centre.
    region = np.add((heights.min() - spare, heights.max() + spare, -reach, reach), 0.5)
    zoom = zoom or _FILM_SIDE / max(2 * reach, region[1] - region[0])
    turns = (turn_deg + np.linspace(0, 360, _FILM_FRAMES, endpoint=False)) % 360
    pictures = (
        draw(seen_from(locs, tilt_deg, turn, middle), region=region, zoom=zoom)
        for turn in tracked(turns, _FILM_FRAMES, "frames")
    )
    first = next(pictures)
    return Film(first, np.stack([as_seen(first), *map(as_seen, pictures)]))


def _depths(locs: pd.DataFrame, purpose: str) -> Floats:
    require_columns(locs, ("z_nm",), purpose)
    if not np.isfinite(z := numbers(locs, "z_nm")).any():
        raise PsfitError("No row with a z is there to be drawn.")
    return z


def _share_between(edges: Floats, z: Floats, error: Floats) -> Floats:
    from scipy.special import ndtr

    below, above = ndtr((edges[:, None] - z) / np.fmax(error, 1e-6))
    return np.asarray(above - below)
