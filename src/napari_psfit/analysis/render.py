"""Super-resolved pictures of a table."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Literal, cast, get_args

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from napari_psfit.analysis.channels import as_one_table, channel_column, channels_of
from napari_psfit.analysis.colours import LABELS, ColourScale, rounded_outwards
from napari_psfit.analysis.columns import bulk_range, has_errors, nm_per_pixel, numbers, warn
from napari_psfit.analysis.operation import Option, operation
from napari_psfit.analysis.picture import Picture
from napari_psfit.analysis.splat import splat
from napari_psfit.errors import PsfitError, check_choice, check_number
from napari_psfit.table import record_step, require_columns

Region = tuple[float, float, float, float]

Method = Literal["auto", "gaussian", "histogram"]

METHODS = get_args(Method)
DEFAULT_ZOOM = 10
DEFAULT_MAX_SIDE = 8192
MAX_PIXELS = 2**30
_BAND_VALUES = 2**23  # sums are float64, so that dim rows still count beside a bead's thousands


_RANGE: dict[str, Any] = {"kind": float, "count": 2, "metavar": "LOW HIGH"}


@operation(
    "Render",
    {
        "method": Option("Method", "auto draws Gaussians if the table has errors.", kind=Method),
        "zoom": Option("Zoom", "Picture pixels per camera pixel.", "up to 10"),
        "bin_nm": Option("Saved pixel (nm)", "A picture pixel's size, in place of the zoom."),
        "region": Option(
            "Region",
            "The camera pixels to draw.",
            "the movie",
            kind=float,
            count=4,
            metavar="Y_START Y_STOP X_START X_STOP",
        ),
        "color_by_z": Option("Colour by z", "From blue (low) to red (high)."),
        "z_range_nm": Option("Range of z (nm)", "Colour this range.", **_RANGE),
        "color_by": Option("Colour by", "Any column, such as frame.", "none", metavar="COLUMN"),
        "color_range": Option("Range of colours", "In that column's unit.", **_RANGE),
        "composite": Option("Composite", "Whether each channel has a colour of its own."),
    },
    help="Draw tables as pictures. Several tables and one file for OUT make a composite.",
    tab="",
    saves=(".png", ".tif", ".tiff"),
    figures=lambda _: {},
    together=True,
)
def render(
    locs: pd.DataFrame | Sequence[pd.DataFrame] | Mapping[str, pd.DataFrame],
    *,
    method: str = "auto",
    zoom: float | None = None,
    bin_nm: float | None = None,
    region: Sequence[float] | None = None,
    color_by_z: bool = False,
    z_range_nm: tuple[float, float] | None = None,
    color_by: str | None = None,
    color_range: tuple[float, float] | None = None,
    composite: bool = True,
) -> Picture:
    """Draw a table as a picture, to which each localization adds 1.

    Parameters
    ----------
    locs
        A table with ``y`` and ``x``. Or a table for each channel, all in the same pixels (see
        `align`): a list, or a dict that names them.
    method
        ``"gaussian"`` spreads each row by its own ``y_err`` and ``x_err``, and ``"histogram"``
        counts the rows in each pixel. ``"auto"`` draws Gaussians if the table has those columns.
    zoom, bin_nm
        Picture pixels per camera pixel, or else the size of a picture pixel. The default is a
        zoom of 10, or less to stay within 8192 pixels a side.
    region
        ``(y_start, y_stop, x_start, x_stop)`` in camera pixels, as in `localize`, but fractions
        are allowed. The default is the movie or, if its shape is unknown, the table's extent.
    color_by_z
        Colour by ``z_nm``, from blue (low) to red (high).
    z_range_nm
        The z of blue and of red; rows beyond take those colours. The default spans 98% of the rows.
    color_by, color_range
        The same for any column of numbers. Without a range, ``cluster`` and ``region`` go
        through seven colours, with grey for −1.
    composite
        Unless another column sets the colours, several tables, or the values of a column
        ``channel``, are drawn in green, magenta, cyan and so on. Rows whose channel is −1 are left
        out. False draws all rows as one.

    Returns
    -------
    Picture
        Array-like, with the ``scale`` and ``translate`` that lay it over the movie, and ``save``.

    Examples
    --------
    >>> picture = render(locs, bin_nm=10)
    >>> viewer.add_image(picture, scale=picture.scale, translate=picture.translate)
    >>> picture.save("run.png")
    >>> render({"actin": green, "tubulin": red}).save("both.tif")
    """
    if isinstance(locs, list | tuple | Mapping):
        locs = as_one_table(locs, [color_by, "z_nm"])
    locs = cast(pd.DataFrame, locs)
    require_columns(locs, ("y", "x"), "Rendering")
    colours = None
    if color_by_z or z_range_nm is not None:
        if color_by is not None or color_range is not None:
            raise PsfitError("color_by and color_by_z both set the colours: give only one of them.")
        color_by, colours = "z_nm", _scale_of(locs, "z_nm", z_range_nm, "z_range_nm")
    elif color_by is not None:
        colours = _scale_of(locs, color_by, color_range, "color_range")
    elif color_range is not None:
        raise PsfitError("color_range is the range of a column: name that in color_by.")
    elif composite and (color_by := channel_column(locs)):
        colours = ColourScale(color_by, None)
    values: Any = None
    if color_by is not None and colours is not None:
        values = locs[color_by] if colours.is_of_channels else numbers(locs, color_by)
    renderer = Renderer(locs, method=method, colours=colours, values=values)
    is_chosen = region is not None
    region = default_region(locs) if region is None else _checked_region(region)
    if zoom is not None and bin_nm is not None:
        raise PsfitError("zoom and bin_nm both set the picture's pixel: give only one of them.")
    if bin_nm is not None:
        zoom = nm_per_pixel(locs) / check_number("bin_nm", bin_nm, 0, above=True)
    elif zoom is None:
        zoom = default_zoom(region)
    picture = renderer.draw(region, zoom)
    if is_chosen and len(locs) and not _holds_any(region, locs):
        warn("No row lies in region: it is (y_start, y_stop, x_start, x_stop), in camera pixels.")
    return picture


class Renderer:
    """A table made ready to be drawn many times, from any thread. `values` get the `colours`."""

    def __init__(
        self,
        locs: pd.DataFrame,
        *,
        method: str = "auto",
        colours: ColourScale | None = None,
        values: NDArray[np.float64] | pd.Series[Any] | None = None,
    ) -> None:
        require_columns(locs, ("y", "x"), "Rendering")
        if check_choice("method", method, METHODS) == "auto":
            method = "gaussian" if has_errors(locs) else "histogram"
        self._locs, self._details = locs, dict[str, Any](method=method)
        self._y, self._x = _pair(locs, "y", "x")
        self._errors = self._y[:0], self._x[:0]
        if method == "gaussian":
            require_columns(locs, ("y_err", "x_err"), "Rendering with method='gaussian'")
            self._errors = _pair(locs, "y_err", "x_err")
        self._hue, self._palette = np.empty(0, np.uint8), np.ones((1, 1))
        self._colours = colours
        self._channels: dict[str, int] = {}
        if colours is not None and values is not None and colours.is_of_channels:
            place, self._channels = channels_of(pd.Series(values))
            count = max(len(self._channels), 1)
            self._hue, self._palette = place.astype(np.uint8), np.eye(count + 1, count)
            self._hue[place < 0] = count  # which has no share in any plane
            self._details["channels"] = list(self._channels)
        elif colours is not None and values is not None:
            values = np.asarray(values)
            palette, limits = colours.palette, colours.limits and list(colours.limits)
            self._hue, self._palette = colours.levels(values), palette / palette.sum(1)[:, None]
            by_any = {"color_by": colours.title, "color_range": limits}
            self._details |= {"z_range_nm": limits} if colours.title == "z (nm)" else by_any
        lost = len(locs) - np.count_nonzero(np.isfinite(self._y) & np.isfinite(self._x))
        if lost:
            warn(f"{lost:,} of {len(locs):,} rows have no position and are not drawn.")

    def draw(self, region: Sequence[float], zoom: float) -> Picture:
        """The picture of `region`, at `zoom` picture pixels per camera pixel."""
        region, zoom = _checked_region(region), check_number("zoom", zoom, 0, 1e6, above=True)
        height, width = _picture_shape(region, zoom)
        top, left = region[0] - 0.5, region[2] - 0.5
        planes = np.empty((self._palette.shape[1], height, width), np.float32)
        threads = min(os.cpu_count() or 1, 8)  # each one reads the whole table
        bands = threads * math.ceil(planes.size / _BAND_VALUES / threads)
        lines = math.ceil(height / bands)

        def draw_band(first: int) -> None:
            band = np.zeros(planes[:, first : first + lines].shape)
            rows = self._y, self._x, *self._errors, self._hue
            splat(band, first, top, left, zoom, *rows, self._palette)
            planes[:, first : first + lines] = band

        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(draw_band, range(0, height, lines)))
        details = {**self._details, "zoom": zoom, "region": list(region)}
        attrs = record_step(pd.DataFrame(), self._locs, "render", **details).attrs
        return Picture(planes, (top, left), zoom, attrs, self._colours, self._channels)


def _scale_of(locs: pd.DataFrame, name: str, limits: Any, keyword: str) -> ColourScale:
    require_columns(locs, (name,), f"Colouring by {name.removesuffix('_nm')}")
    title = "z (nm)" if name == "z_nm" else str(name)
    if limits is not None:
        return ColourScale(title, _checked_range(keyword, limits))
    return ColourScale(title, None if name in LABELS else _default_range(locs, name))


def default_zoom(region: Region) -> float:
    side = max(region[1] - region[0], region[3] - region[2])
    return min(DEFAULT_ZOOM, DEFAULT_MAX_SIDE // side or DEFAULT_MAX_SIDE / side)


def default_region(locs: pd.DataFrame) -> Region:
    """The movie or, if its shape is unknown, the whole camera pixels around the table's rows."""
    shape = locs.attrs.get("movie_shape")
    if shape is not None:
        return 0.0, float(shape[-2]), 0.0, float(shape[-1])
    y, x = _pair(locs, "y", "x")
    (top, bottom), (left, right) = bulk_range(y), bulk_range(x)
    far = np.count_nonzero((y < top) | (y > bottom) | (x < left) | (x > right))
    if far:
        warn(f"{far:,} rows lie far from all the others and are not drawn: set region to see them.")
    # A pixel or two to spare, for the tails of the Gaussians.
    return top // 1 - 1, bottom // 1 + 3, left // 1 - 1, right // 1 + 3


def _pair(locs: pd.DataFrame, first: str, second: str) -> tuple[NDArray[Any], NDArray[Any]]:
    """Two columns of one float type, which is their own if possible."""
    single = (locs.dtypes[[first, second]] == np.float32).all()
    dtype = np.float32 if single else np.float64
    return numbers(locs, first, dtype), numbers(locs, second, dtype)


def _holds_any(region: Region, locs: pd.DataFrame) -> bool:
    top, bottom, left, right = region
    return bool((locs["y"].between(top - 1, bottom) & locs["x"].between(left - 1, right)).any())


def _picture_shape(region: Region, zoom: float) -> tuple[int, int]:
    spans = region[1] - region[0], region[3] - region[2]
    height, width = (max(1, math.ceil(span * zoom - 1e-6)) for span in spans)
    if height * width > MAX_PIXELS:
        raise PsfitError(
            f"The picture would have {height:,} by {width:,} pixels: "
            "choose a smaller region, a lower zoom or a larger bin_nm."
        )
    return height, width


def _checked_region(region: Any) -> Region:
    if np.shape(np.array(region, object)) == (4,):
        top, bottom, left, right = (
            check_number("Each edge of region", edge, -1e12, 1e12) for edge in region
        )
        if top < bottom and left < right:
            return top, bottom, left, right
    raise PsfitError(
        "region must be (y_start, y_stop, x_start, x_stop), each stop above its start, "
        f"not {region!r}."
    )


def _default_range(locs: pd.DataFrame, name: str) -> tuple[float, float]:
    values = numbers(locs, name)
    values = values[np.isfinite(values)]
    sample = values[:: len(values) // 500_000 + 1]
    low, high = np.quantile(sample, [0.01, 0.99]) if len(values) else (0, 0)
    if name != "z_nm":
        return rounded_outwards(low, high)
    return float(math.ceil(low / 10 - 1) * 10), float(math.floor(high / 10 + 1) * 10)


def _checked_range(keyword: str, limits: Any) -> tuple[float, float]:
    if np.shape(np.array(limits, object)) != (2,):
        raise PsfitError(f"{keyword} must be (low, high), not {limits!r}.")
    low = check_number(f"The low end of {keyword}", limits[0])
    return low, check_number(f"The high end of {keyword}", limits[1], low, above=True)
