"""The picture that is saved: the tables on the screen, in their colours, above a legend."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_psfit.analysis.blur import blurred
from napari_psfit.analysis.colours import ColourScale
from napari_psfit.analysis.filtering import Limits
from napari_psfit.analysis.legend import write_png
from napari_psfit.analysis.picture import (
    PICTURE_SUFFIXES,
    Picture,
    legend_of,
    pixel_of,
    write_channels,
    write_tiff,
)
from napari_psfit.analysis.plots import check_suffix
from napari_psfit.io.atomic import atomic_path
from napari_psfit.plugin.models.guesses import true_pixel_size
from napari_psfit.plugin.models.markers import Region
from napari_psfit.plugin.models.quantities import Floats
from napari_psfit.plugin.models.result import Result


@dataclass(frozen=True, eq=False)
class Look:
    """How a layer shows counts."""

    colours: Floats  # RGB, from dark to bright, with the gamma
    limits: Limits = (0.0, 1.0)  # in units of the picture's own upper limit

    def apply(self, picture: Picture) -> Floats:
        if picture.ndim == 3:
            return np.asarray(picture.data / np.float32(255))
        low, high = np.multiply(self.limits, picture.contrast_limits[1])
        level = np.clip((picture.counts - low) / (high - low), 0, 1) * (len(self.colours) - 1)
        return np.asarray(self.colours.astype(np.float32)[np.rint(level).astype(np.uint16)])


@dataclass(frozen=True, eq=False)
class Channel:
    name: str
    result: Result
    colour_by: str | None
    look: Look
    onto: Floats  # (y, x, 1) of its pixels to those of the first channel
    blur_nm: float | None = None

    def draw(self, region: Region, zoom: float) -> Picture:
        from napari_psfit.analysis.render import Renderer

        table = self.result.table()
        table.attrs = {**table.attrs, "pixel_size_nm": true_pixel_size(table.attrs)}
        table = blurred(table, self.blur_nm or self.result.version.usual_blur_nm)
        if not np.allclose(self.onto, np.eye(3), rtol=0, atol=1e-9):
            y, x = self.onto[:2, :2] @ table[["y", "x"]].to_numpy(float).T + self.onto[:2, 2:]
            scale = abs(np.linalg.det(self.onto)) ** 0.5
            errors = {name: scale * table[name] for name in ("y_err", "x_err") if name in table}
            table = table.assign(y=y, x=x, **errors)
        colours, values = self.result.colours(self.colour_by), self.result.values_of(self.colour_by)
        return Renderer(table, colours=colours, values=values).draw(region, zoom)


def save_channels(path: Path, channels: Sequence[Channel], region: Region, zoom: float) -> str:
    """A PNG as on the screen, or a TIFF of the counts, with a plane for each of many channels."""
    is_png = check_suffix(path, PICTURE_SUFFIXES, "A picture") == ".png"
    pictures = [channel.draw(region, zoom) for channel in channels]
    first, description = pictures[0], json.dumps(pictures[0].attrs, default=str)
    pairs, pixel = list(zip(channels, pictures, strict=True)), pixel_of(first)
    legend = [entry for channel, picture in pairs for entry in _legend(channel, picture)]
    if is_png:
        light = np.sum([channel.look.apply(picture) for channel, picture in pairs], axis=0)
        scale = _one_scale([channel.result.colours(channel.colour_by) for channel in channels])
        with atomic_path(path) as draft:
            rgb = np.rint(255 * light.clip(0, 1)).astype(np.uint8)
            write_png(rgb, draft, pixel, scale, legend if legend[1:] else (), description)
    elif len(pictures) == 1:
        first.save(path)
    else:
        planes = [plane for one in pictures for plane in one.channels.values() or [one.counts]]
        with atomic_path(path) as draft:
            write_channels(planes, legend, draft, pixel, description)
    return _saved(first.counts, pixel_of(first), path)


def save_screen(
    path: Path, rgb: NDArray[np.uint8], pixel: tuple[float, str], scales: list[ColourScale | None]
) -> str:
    """Points, flat or in 3D, as the canvas drew them."""
    is_png = check_suffix(path, PICTURE_SUFFIXES, "A picture") == ".png"
    with atomic_path(path) as draft:
        if is_png:
            write_png(rgb, draft, pixel, _one_scale(scales))
        else:
            write_tiff(rgb, draft, pixel, "")
    return _saved(rgb, pixel, path)


def _one_scale(scales: list[ColourScale | None]) -> ColourScale | None:
    """The colour bar, unless the tables have different ones, for some of which it would lie."""
    different = set(scales) - {None}
    return different.pop() if len(different) == 1 else None


def _legend(channel: Channel, picture: Picture) -> list[tuple[str, tuple[int, ...]]]:
    """The name and colour of a table, or of each of the channels within it."""
    ink = channel.look.colours[-1] if picture.ndim == 2 else np.ones(3)
    return legend_of(picture) or [(channel.name, tuple(round(255 * part) for part in ink))]


def _saved(image: NDArray[Any], pixel: tuple[float, str], path: Path) -> str:
    height, width = image.shape[:2]
    return f"Saved {width:,} × {height:,} pixels of {pixel[0]:.3g} {pixel[1]} to {path}."
