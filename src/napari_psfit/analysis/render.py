"""Super-resolved pictures of a table."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Any, Literal, cast, get_args

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from napari_psfit.analysis.angles import seen_from
from napari_psfit.analysis.blur import blurred, usual_blur_nm
from napari_psfit.analysis.channels import as_one_table, channel_column, channels_of
from napari_psfit.analysis.colours import LABELS, ColourScale, rounded_outwards
from napari_psfit.analysis.columns import bulk_range, has_errors, nm_per_pixel, numbers, warn
from napari_psfit.analysis.operation import Option, operation
from napari_psfit.analysis.picture import Picture
from napari_psfit.analysis.splat import splat
from napari_psfit.analysis.stacks import turning_film, z_stack
from napari_psfit.base.errors import PsfitError, check_choice, check_number, worded
from napari_psfit.base.memory import check_memory
from napari_psfit.base.table import (
    ASSUMED_PIXEL_SIZE_NM,
    pixel_size_of,
    record_step,
    require_columns,
)
from napari_psfit.io.long_table import LongTable, head_of

Region = tuple[float, float, float, float]

Method = Literal["auto", "gaussian", "histogram"]

METHODS = get_args(Method)
DEFAULT_ZOOM = 10
DEFAULT_MAX_SIDE = 8192
MAX_PIXELS = 2**30
_FILM_TILT = 60.0
_STACK_SIDE = 1024  # pixels, by default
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
        "blur_nm": Option("Blur (nm)", "The least blur, or auto for NeNA's.", "none", metavar="NM"),
        "gamma": Option("Gamma", "Below 1, the dim parts of a PNG are brighter."),
        "tilt_deg": Option("Tilt (degrees)", "0 is from above, and 90 from the side."),
        "turn_deg": Option("Turn (degrees)", "About z, from x towards y."),
        "film": Option("Film", "One turn about z, for a .gif or a .tif."),
        "z_step_nm": Option("z step (nm)", "Make a z stack, for a .tif.", "one picture"),
        "composite": Option("Composite", "Whether each channel has a colour of its own."),
    },
    help="Draw tables as pictures. Several tables and one file for OUT make a composite.",
    tab="",
    saves=(".png", ".tif", ".tiff", ".gif"),
    figures=lambda _: {},
    together=True,
    in_parts=True,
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
    blur_nm: float | str | None = None,
    gamma: float = 1.0,
    tilt_deg: float = 0.0,
    turn_deg: float = 0.0,
    film: bool = False,
    z_step_nm: float | None = None,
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
    blur_nm
        The least standard deviation of a row's Gaussian, for tables that have no errors.
        ``"auto"`` is NeNA's precision, or 10 nm where that cannot be had.
    gamma
        Of the brightness in colours and in a PNG. Counts stay as they are.
    tilt_deg, turn_deg
        See the rows in `region` from another direction, each blurred by its errors along the
        picture's axes. A tilt of 90 is from the side, with z upwards. The picture's x lies at
        `turn_deg` from the table's x towards its y.
    film
        Make one turn about z, in 72 frames, to save as ``.gif`` or ``.tif``. Its tilt is 60 unless
        `tilt_deg` is given.
    z_step_nm
        Make a stack of planes this far apart, to save as ``.tif``. Each row is shared among them
        by its ``z_err_nm``.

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
    is_by_z = color_by_z or z_range_nm is not None
    names: list[Any] = ["y", "x", "y_err", "x_err", color_by, *["z_nm"] * is_by_z]
    names += ["z_nm", "z_err_nm"] if film or z_step_nm is not None else []
    if isinstance(locs, list | tuple | Mapping):
        locs = as_one_table(locs, [color_by, "z_nm", "z_err_nm", "frame"])
    locs = cast(pd.DataFrame, locs)
    require_columns(head := head_of(locs), ("y", "x"), "Rendering")
    names += [name for name in head if str(name).casefold() == "channel"]
    blur_nm = _checked_blur(blur_nm, locs)
    if zoom is not None and bin_nm is not None:
        raise PsfitError(worded("{zoom} and {bin_nm} both set the picture's pixel: give only one."))
    if bin_nm is not None:
        zoom = nm_per_pixel(head) / check_number("bin_nm", bin_nm, 0, above=True)
    if z_step_nm is not None and any((film, tilt_deg, turn_deg, color_by, color_by_z, z_range_nm)):
        raise PsfitError(
            worded("{z_step_nm} gives counts, seen from above: leave out any angle and colours.")
        )
    if region is not None and (film or tilt_deg or turn_deg):
        locs, region = _within(_checked_region(region), locs), None
    locs = _as_seen(locs, names, blur_nm, *((0, 0) if film else (tilt_deg, turn_deg)))
    if film:
        check_memory(2 * locs.memory_usage().sum(), "Turning all rows at once for a film")
        look: dict[str, Any] = {"method": method, "composite": composite, "gamma": gamma}
        look |= {"color_by": color_by, "color_range": color_range}
        draw = partial(render, color_by_z=color_by_z, z_range_nm=z_range_nm, **look)
        return turning_film(locs, tilt_deg or _FILM_TILT, turn_deg, zoom, draw)
    colours = None
    if is_by_z:
        if color_by is not None or color_range is not None:
            raise PsfitError(
                worded("{color_by} and {color_by_z} both set the colours: give only one of them.")
            )
        color_by, colours = "z_nm", _scale_of(locs, "z_nm", z_range_nm, "z_range_nm")
    elif color_by is not None:
        colours = _scale_of(locs, color_by, color_range, "color_range")
    elif color_range is not None:
        raise PsfitError(worded("{color_range} is the range of a column: name that in {color_by}."))
    elif composite and (color_by := channel_column(locs)):
        colours = ColourScale(color_by, None)
    values: Any = None
    if color_by is not None and colours is not None:
        values = locs[color_by] if colours.is_of_channels else numbers(locs, color_by)
    renderer = Renderer(locs, method=method, colours=colours, values=values, gamma=gamma)
    is_chosen = region is not None
    region = default_region(locs) if region is None else _checked_region(region)
    if z_step_nm is None:
        picture = renderer.draw(region, default_zoom(region) if zoom is None else zoom)
    else:
        view = region, default_zoom(region, _STACK_SIDE) if zoom is None else zoom
        picture = z_stack(
            locs,
            z_step_nm,
            lambda rows, weights: Renderer(rows, method=method, weights=weights).draw(*view),
            composite=composite,
        )
    if is_chosen and len(locs) and not _inside(region, locs).any():
        warn(
            worded(
                "No row lies in {region}: it is (y_start, y_stop, x_start, x_stop), in camera "
                "pixels."
            )
        )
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
        weights: NDArray[np.float64] | None = None,  # from 0 to 1, in place of colours
        gamma: float = 1.0,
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
        self._colours, self._gamma = colours, check_number("gamma", gamma, 0, 10, above=True)
        if weights is not None:
            self._hue = np.rint(255 * weights).astype(np.uint8)
            self._palette = np.linspace(0, 1, 256)[:, None]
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
        return Picture(planes, (top, left), zoom, attrs, self._colours, self._channels, self._gamma)


def _within(region: Region, locs: pd.DataFrame | LongTable) -> Any:
    table = LongTable.of(locs)
    inside = [_inside(region, part) for part in table.parts(("y", "x"))]
    return table.where(np.concatenate([np.zeros(0, bool), *inside]))


def _as_seen(
    locs: pd.DataFrame | LongTable,
    names: list[Any],
    blur_nm: float | None,
    tilt_deg: float,
    turn_deg: float,
) -> pd.DataFrame:
    """The columns that are drawn, with the rows blurred and turned."""
    is_turned, table = bool(tilt_deg or turn_deg), LongTable.of(locs)
    if not (is_turned or blur_nm or table is locs):
        return head_of(locs)
    size = pixel_size_of(table.head) or ASSUMED_PIXEL_SIZE_NM

    def seen(rows: pd.DataFrame) -> pd.DataFrame:
        if len(rows):  # and the head has warned of a size that is assumed
            rows.attrs = {"pixel_size_nm": size}
        rows = blurred(rows, blur_nm)
        return seen_from(rows, tilt_deg, turn_deg) if is_turned else rows

    needs = ["y", "x", "y_err", "x_err", *["z_nm", "z_err_nm"] * bool(tilt_deg)]
    return table.changed(seen, needs).whole(names, "Rendering")


def _scale_of(locs: pd.DataFrame, name: str, limits: Any, keyword: str) -> ColourScale:
    require_columns(locs, (name,), f"Colouring by {name.removesuffix('_nm')}")
    title = "z (nm)" if name == "z_nm" else str(name)
    if limits is not None:
        return ColourScale(title, _checked_range(keyword, limits))
    return ColourScale(title, None if name in LABELS else _default_range(locs, name))


def default_zoom(region: Region, most: int = DEFAULT_MAX_SIDE) -> float:
    side = max(region[1] - region[0], region[3] - region[2])
    return min(DEFAULT_ZOOM, most // side or most / side)


def default_region(locs: pd.DataFrame) -> Region:
    """The movie or, if its shape is unknown, the whole camera pixels around the table's rows."""
    shape = locs.attrs.get("movie_shape")
    if shape is not None:
        return 0.0, float(shape[-2]), 0.0, float(shape[-1])
    y, x = _pair(locs, "y", "x")
    (top, bottom), (left, right) = bulk_range(y), bulk_range(x)
    far = np.count_nonzero((y < top) | (y > bottom) | (x < left) | (x > right))
    if far:
        warn(
            worded(
                "{} rows lie far from all the others and are not drawn: set {region} to see them.",
                f"{far:,}",
            )
        )
    # A pixel or two to spare, for the tails of the Gaussians.
    return top // 1 - 1, bottom // 1 + 3, left // 1 - 1, right // 1 + 3


def _pair(locs: pd.DataFrame, first: str, second: str) -> tuple[NDArray[Any], NDArray[Any]]:
    """Two columns of one float type, which is their own if possible."""
    single = (locs.dtypes[[first, second]] == np.float32).all()
    dtype = np.float32 if single else np.float64
    return numbers(locs, first, dtype), numbers(locs, second, dtype)


def _inside(region: Region, locs: pd.DataFrame) -> pd.Series[bool]:
    top, bottom, left, right = np.subtract(region, 0.5)
    return locs["y"].between(top, bottom) & locs["x"].between(left, right)


def _checked_blur(blur_nm: Any, locs: pd.DataFrame | LongTable) -> float | None:
    if blur_nm is None or blur_nm == "auto":
        return blur_nm and usual_blur_nm(locs)
    with suppress(ValueError):  # as the command line gives it
        blur_nm = float(blur_nm) if isinstance(blur_nm, str) else blur_nm
    nm_per_pixel(head_of(locs))  # which warns if it is a guess
    return check_number("blur_nm", blur_nm, 0)


def _picture_shape(region: Region, zoom: float) -> tuple[int, int]:
    spans = region[1] - region[0], region[3] - region[2]
    height, width = (max(1, math.ceil(span * zoom - 1e-6)) for span in spans)
    if height * width > MAX_PIXELS:
        raise PsfitError(
            worded(
                "The picture would have {} by {} pixels: choose a smaller region, a lower "
                "{zoom} or a larger {bin_nm}.",
                f"{height:,}",
                f"{width:,}",
            )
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
        worded(
            "{region} must be (y_start, y_stop, x_start, x_stop), each stop above its start, "
            "not {}.",
            repr(region),
        )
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
