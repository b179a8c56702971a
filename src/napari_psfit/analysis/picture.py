"""A rendered picture: where it lies, how it is shown, and its TIFF and PNG files."""

from __future__ import annotations

import json
import os
import tempfile
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_psfit.analysis.colours import CHANNEL_COLOURS, ColourScale
from napari_psfit.analysis.legend import Channel, write_png
from napari_psfit.analysis.plots import check_suffix
from napari_psfit.io.atomic import atomic_path

PICTURE_SUFFIXES = (".tif", ".tiff", ".png")


class Picture:
    """What `render` returns. NumPy, Matplotlib and napari take it as the array `data`.

    Attributes
    ----------
    counts
        Localizations in each pixel, float32.
    data
        The same as `counts` or, with channels or if coloured by a column, 8-bit RGB.
    channels
        The counts of each channel by its name, if there are channels. In `data` each has a colour
        and a contrast of its own, and they add up.
    scale, translate
        The size of a pixel and the centre of the first one, (y, x) in camera pixels. Given to
        ``viewer.add_image``, they lay the picture over the movie.
    bin_nm
        The size of a pixel, or None if the camera's is unknown.
    contrast_limits
        The values of `data` to show as black and as fully bright.
    attrs
        The table's ``attrs``, with this step added to the ``history``.
    """

    def __init__(
        self,
        planes: NDArray[np.float32],
        corner: tuple[float, float],
        zoom: float,
        attrs: dict[Any, Any],
        colours: ColourScale | None,
        channels: Mapping[str, int] | None = None,
        gamma: float = 1.0,
    ) -> None:
        """`planes` are red, green and blue, or else `channels`, each with its colour's number."""
        self._gamma = gamma
        self.channels = dict(zip(channels or (), planes, strict=False))
        inks = np.array([*CHANNEL_COLOURS.values()])
        self._inks = {name: inks[k % len(inks)] for name, k in (channels or {}).items()}
        self.counts: NDArray[np.float32] = planes[0] if len(planes) == 1 else planes.sum(0)
        self.data: NDArray[Any] = self.counts
        if channels or len(planes) > 1:
            self.data = self._composite() if channels else self._rgb(planes)
        self.scale: tuple[float, ...] = (1 / zoom, 1 / zoom)
        self.translate: tuple[float, ...] = (corner[0] + 0.5 / zoom, corner[1] + 0.5 / zoom)
        camera_nm = attrs.get("pixel_size_nm")
        self.bin_nm: float | None = None if camera_nm is None else float(camera_nm) / zoom
        self.attrs = attrs
        self._colours = colours

    @property
    def shape(self) -> tuple[int, ...]:
        return self.data.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.data.dtype

    @property
    def ndim(self) -> int:
        return self.data.ndim

    @property
    def size(self) -> int:
        return self.data.size

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        return np.array(self.data, dtype, copy=copy)

    def __getitem__(self, key: Any) -> Any:
        return self.data[key]

    def __len__(self) -> int:
        return len(self.data)

    def __repr__(self) -> str:
        pixel = f"{self.bin_nm:.4g} nm" if self.bin_nm else f"{self.scale[0]:.4g} camera pixels"
        words = f"Picture of {self.shape[0]} by {self.shape[1]} pixels of {pixel}"
        return f"{words}, in {len(self.channels)} channels" if len(self.channels) > 1 else words

    @property
    def contrast_limits(self) -> tuple[float, float]:
        return 0.0, self._bright if self.data is self.counts else 255.0

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a ``.tif`` with its scale, or a ``.png`` to look at, with a scale bar.

        The TIFF holds `data`, or the counts of the `channels` as a composite for ImageJ.
        """
        suffix = check_suffix(path, PICTURE_SUFFIXES, "A picture")
        description, pixel = json.dumps(self.attrs, default=str), pixel_of(self)
        with atomic_path(path) as draft:
            if suffix == ".png":
                write_png(self._shown(), draft, pixel, self._colours, legend_of(self), description)
            elif self.channels:
                write_channels(
                    [*self.channels.values()], legend_of(self), draft, pixel, description
                )
            else:
                low, high = self.contrast_limits
                write_tiff(self.data, draft, pixel, description, min=low, max=high)

    @cached_property
    def _bright(self) -> float:
        return _bright_count(self.counts)

    def _composite(self) -> NDArray[np.uint8]:
        light = np.zeros((3, *self.counts.shape), np.float32)
        for counts, ink in zip(self.channels.values(), self._inks.values(), strict=True):
            level = self._level(counts, _bright_count(counts))
            for primary in np.flatnonzero(ink):
                light[primary] += level
        return np.moveaxis(light.clip(max=255).round(), 0, -1).astype(np.uint8, order="C")

    def _rgb(self, planes: NDArray[np.float32]) -> NDArray[np.uint8]:
        """Hue from the mix of the planes, and brightness from their sum."""
        rgb = np.empty((*self.counts.shape, 3), np.uint8)
        for first in range(0, len(rgb), 16):  # a few lines at a time stay in the cache
            lines = slice(first, first + 16)
            gain = self._brightness(lines) / np.maximum(planes[:, lines].max(0), 1e-20)
            for channel, plane in enumerate(planes):
                rgb[lines, :, channel] = plane[lines] * gain + 0.5
        return rgb

    def _brightness(self, lines: slice = slice(None)) -> NDArray[np.float32]:
        return self._level(self.counts[lines], self._bright).clip(max=255)

    def _level(self, counts: NDArray[np.float32], bright: float) -> NDArray[np.float32]:
        if self._gamma == 1:
            return counts * np.float32(255 / bright)
        return np.asarray(255 * (counts / bright) ** self._gamma, np.float32)

    def _shown(self) -> NDArray[np.uint8]:
        from matplotlib import colormaps

        if self.ndim == 3:
            return self.data
        level = self._brightness().astype(np.uint8)
        rgb: NDArray[np.uint8] = colormaps["hot"](np.arange(256), bytes=True)[:, :3][level]
        rgb[level == 0] = 0
        return rgb


def _bright_count(counts: NDArray[np.float32]) -> float:
    """The count that 0.5% of the lit pixels exceed, so that a bead does not dim the rest."""
    stride = 7 if np.count_nonzero(counts[::7]) > 100_000 else 1
    lit = counts[::stride][counts[::stride] > 0]
    return float(np.quantile(lit, 0.995)) if len(lit) else 1.0


def as_seen(picture: Picture) -> NDArray[np.uint8]:
    """The pixels of its PNG, with the scale bar and the legend."""
    from PIL import Image

    with tempfile.TemporaryDirectory() as folder:
        picture.save(Path(folder, "picture.png"))
        with Image.open(Path(folder, "picture.png")) as image:
            return np.asarray(image.convert("RGB"))


def legend_of(picture: Picture) -> list[Channel]:
    """The name and colour of each of its channels."""
    return [(name, tuple((255 * ink).tolist())) for name, ink in picture._inks.items()]


def pixel_of(picture: Picture) -> tuple[float, str]:
    """A pixel's size and unit, for the scale bar."""
    return (picture.bin_nm, "nm") if picture.bin_nm else (picture.scale[0], "camera px")


def write_tiff(
    data: NDArray[Any], path: Path, pixel: tuple[float, str], description: str, **more: Any
) -> None:
    """Write `data` for ImageJ, with the size and unit of its `pixel`."""
    import tifffile

    size, unit = (pixel[0] / 1000, "um") if pixel[1] == "nm" else (pixel[0], "camera pixel")
    metadata = {"unit": unit, "Info": description, **more}
    tifffile.imwrite(path, data, imagej=True, resolution=(1 / size, 1 / size), metadata=metadata)


def write_channels(
    planes: Sequence[NDArray[np.float32]],
    channels: Sequence[Channel],
    path: Path,
    pixel: tuple[float, str],
    description: str,
) -> None:
    """Write counts that ImageJ opens as a composite, with each channel's name, colour and range."""
    ramp = np.arange(256) / 255
    more = {
        "axes": "CYX",
        "mode": "composite",
        "Labels": [name for name, _ in channels],
        "LUTs": [np.outer(ink, ramp).round().astype(np.uint8) for _, ink in channels],
        "Ranges": tuple(end for plane in planes for end in (0.0, _bright_count(plane))),
    }
    write_tiff(np.stack(planes), path, pixel, description, **more)


def read_picture_attrs(path: Path) -> dict[str, Any]:
    """The `attrs` of a picture that `Picture.save` wrote; empty for any other file."""
    import tifffile
    from PIL.GifImagePlugin import GifImageFile
    from PIL.PngImagePlugin import PngImageFile

    try:
        if path.suffix.lower() == ".gif":
            with GifImageFile(path) as film:
                return dict(json.loads(film.info["comment"]))
        if path.suffix.lower() == ".png":
            with PngImageFile(path) as image:
                return dict(json.loads(image.info["Description"]))
        with tifffile.TiffFile(path) as tiff:
            return dict(json.loads((tiff.imagej_metadata or {})["Info"]))
    except (OSError, SyntaxError, ValueError, TypeError, KeyError):
        return {}
