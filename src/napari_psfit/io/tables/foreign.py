"""Another tool's table into ours: its names, units, origin and first frame."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from napari_psfit.base.errors import PsfitError, warn, worded
from napari_psfit.base.table import ASSUMED_PIXEL_SIZE_NM, LENGTHS
from napari_psfit.io.tables.cells import Notation, to_number
from napari_psfit.io.tables.labels import NANOMETRES, free_name, parse_label
from napari_psfit.io.tables.layouts import DEPTHS, GENERIC, Layout, unit_fault
from napari_psfit.io.tables.tools import PICASSO, THUNDERSTORM

UNITS = ("px", "nm", "um")
"""What a user may say of a file that records no unit."""

# A PSF's sigma is 80 to 500 nm, which is 0.08 to 0.5 µm and, on a real camera, over 0.6 px.
_SIGMAS_IN_PIXELS = (0.6, 8.0)
_LEAST_SIGMA_IN_NM = 30.0
_WIDEST_CAMERA = 16_384
# A table with one of these holds groups of localizations, whose frame may be their mean.
_GROUP_KEYS = {"stdframe", "framestd", "n", "nlocs", "group", "cluster", "clusterid", "detections"}
_TRACK_KEYS = ("track", "trackid", "trajectory", "particle")  # ours, TrackMate, quot, trackpy
_SECONDS = {"s": 1.0, "sec": 1.0, "ms": 1e-3, "msec": 1e-3}


@dataclass
class Foreign:
    """A table as its file has it, with what the file says about it."""

    path: Path
    table: pd.DataFrame
    layout: Layout
    pixel_size_nm: float | None = None
    pixel_sides_nm: tuple[float, float] = (1.0, 1.0)  # y, x; told only by files that have both
    movie_shape: list[int] | None = None
    frame_time_s: float | None = None
    units: Mapping[str, str] = field(default_factory=dict)  # by label, from a line of their own
    notation: Notation = field(default_factory=Notation)
    notes: list[str] = field(default_factory=list)

    def warn(self, predicate: str) -> None:
        """Tell the user something about the file, now and in the table's `attrs`."""
        self.notes.append(f"{self.path.name!r} {predicate}")
        warn(worded("{} {}", repr(self.path.name), predicate))

    def set_pixel_sides(self, height: Any, width: Any, *, nm_per_unit: float = 1.0) -> None:
        """Take the pixel size from a file's metadata, if that makes sense."""
        y, x = (round((positive_number(side) or 0) * nm_per_unit, 4) for side in (height, width))
        if y and x:
            self.pixel_size_nm, self.pixel_sides_nm = (y + x) / 2, (y, x)

    def error(self, predicate: str) -> PsfitError:
        """The error to raise about the file."""
        return PsfitError(f"{self.path.name!r} {predicate}")


def convert(source: Foreign, pixel_size_nm: float | None, unit: str | None) -> pd.DataFrame:
    """`source` in our conventions. `pixel_size_nm` and `unit` are what the user said."""
    labels = _match_columns(source)
    _drop_unplaced_rows(source, labels)
    _round_mean_frames(source, labels)
    units = _length_units(source, labels, unit)
    _check_widths(source, labels, units)
    labels = {k: v for k, v in labels.items() if k in units or k not in (*LENGTHS, *DEPTHS)}
    pixel_size_nm = pixel_size_nm or _pixel_size(source, units)
    columns = {}
    for name, label in labels.items():
        values = source.table[label].to_numpy()
        if name in units:
            values = _length(name, values, units[name], pixel_size_nm, source.layout)
        columns[name] = _frames(source, values) if name == "frame" else _floats(values)
    locs = _assemble(source, columns, labels)
    locs.attrs.update(_attrs(source, pixel_size_nm, units["x"]))
    _add_tracks(source, locs)
    if source.frame_time_s:
        locs.attrs["frame_time_s"] = source.frame_time_s
    return locs


def check_unit(path: Path, recorded: str, given: str | None) -> None:
    """Refuse a unit from the user that contradicts the file."""
    if given not in (None, recorded):
        raise PsfitError(
            f"{path.name!r} records its positions in {recorded}, not {given}: leave the unit out."
        )


def positive_number(value: Any) -> float | None:
    """A size from a file's metadata; None if it makes no sense."""
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        return None
    return number if 1e-6 < number < 1e12 else None


def movie_shape(*sizes: Any) -> list[int] | None:
    """Frames, rows and columns from a file's metadata; None unless all make sense."""
    shape = [round(positive_number(size) or 0) for size in sizes]
    return shape if all(shape) else None


def _match_columns(source: Foreign) -> dict[str, str]:
    """The label that gives each of our columns."""
    table, labels = source.table, {}
    for name in source.layout.columns:
        for label in source.layout.candidates(name, list(table.columns)):
            if name in DEPTHS and _is_blank(table[label]):
                continue  # many tools write zeros for the z of 2D data
            if table[label].dtype.kind not in "iuf":
                raise _not_numbers(source, label)
            labels[name] = label
            break
    if "x" not in labels or "y" not in labels:
        fault = unit_fault(list(table.columns))
        raise source.error(fault or "has no x and y columns: choose a table of localizations.")
    if "z_nm" not in labels:
        labels.pop("z_err_nm", None)
    return labels


def _is_blank(column: pd.Series[Any]) -> bool:
    return len(column) > 0 and bool(((column == 0) | column.isna()).all())


def _not_numbers(source: Foreign, label: str) -> PsfitError:
    cells = enumerate(source.table[label].astype(object).fillna("").astype(str))
    wrong = ((row, cell[:40]) for row, cell in cells if to_number(cell, source.notation) is None)
    row, value = next(wrong, (0, "text"))
    return source.error(
        f"has {value!r} in row {row + 1:,} of the column {label!r}, where a plain number "
        "belongs: correct or delete that row."
    )


def _drop_unplaced_rows(source: Foreign, labels: dict[str, str]) -> None:
    needed = [labels[name] for name in ("x", "y", "frame") if name in labels]
    placed = np.logical_and.reduce([np.isfinite(source.table[one].to_numpy()) for one in needed])
    if not placed.all():
        source.warn(
            f"has no position or no frame in {np.sum(~placed):,} of its {len(placed):,} rows, "
            f"which are left out; the first is row {np.argmin(placed) + 1:,}."
        )
        source.table = source.table[placed].reset_index(drop=True)


def _round_mean_frames(source: Foreign, labels: dict[str, str]) -> None:
    """A cluster's centre gets the nearest frame, and keeps its mean as ``mean_frame``."""
    table, label = source.table, labels.get("frame")
    keys = {parse_label(str(one)).key for one in table.columns}
    if label is None or not (source.layout is PICASSO or keys & _GROUP_KEYS):
        return
    if (table[label] % 1 != 0).any():
        others = [one for one in table.columns if one != label]
        mean = table.pop(label)
        table[free_name("mean_frame", others)] = mean - source.layout.first_frame
        labels["frame"] = free_name("frame", others)
        table[labels["frame"]] = np.floor(mean + 0.5)


def _length_units(source: Foreign, labels: dict[str, str], given: str | None) -> dict[str, str]:
    """The unit of each length. One whose unit cannot be known is left out."""
    layout = source.layout
    labelled = parse_label(labels["x"]).unit or parse_label(labels["y"]).unit
    if recorded := labelled or layout.unit:
        check_unit(source.path, recorded, given)
    lateral = recorded or given or layout.usual_unit or _guess_unit(source, labels)
    # Beside "x [nm]", a bare "sigma" may well be in pixels, and beside pixels z may be anything.
    stated = layout.unit or (layout.usual_unit if labelled else None)
    bare = stated or (None if labelled in NANOMETRES else lateral)
    defaults = dict.fromkeys(LENGTHS, bare) | {"x": lateral, "y": lateral}
    defaults |= dict.fromkeys(DEPTHS, layout.z_unit or (None if lateral == "px" else lateral))
    units = {}
    for name in filter(labels.__contains__, defaults):
        if unit := parse_label(labels[name]).unit or defaults[name]:
            units[name] = unit
    unknown = sorted({labels[name] for name in defaults if name in labels and name not in units})
    if unknown and len(source.table):
        source.warn(
            f"gives no unit for {', '.join(map(repr, unknown))}, so that is left unconverted: "
            "add [nm] or [px] to the label."
        )
    assumed = {*(() if stated else LENGTHS), *(() if stated or layout.z_unit else DEPTHS)}
    others = {labels[name] for name in assumed - {"x", "y"} if name in units}
    guessed = sorted(label for label in others if not parse_label(label).unit)
    if guessed and labelled and len(source.table):
        source.warn(
            f"gives no unit for {', '.join(map(repr, guessed))}, so that of its positions is "
            f"taken, {lateral}: add [nm] or [px] to the label."
        )
    return units


def _check_widths(source: Foreign, labels: dict[str, str], units: dict[str, str]) -> None:
    """Many programs call the precision of a position its sigma."""
    label, nm = labels.get("sigma_x"), NANOMETRES.get(units.get("sigma_x", ""))
    if source.layout is GENERIC and label and nm and source.table[label].notna().any():
        sigma = source.table[label].median() * nm
        if 0 < sigma < _LEAST_SIGMA_IN_NM:
            source.warn(
                f"has a median {label!r} of {sigma:.3g} nm, which is taken for the spots' width "
                "but is too narrow for that: if it is their precision, label it 'uncertainty'."
            )


def _guess_unit(source: Foreign, labels: dict[str, str]) -> str:
    """The likely unit of a table that records none. Its user is told that it is a guess."""
    if source.table.empty:
        return "px"
    cure = "give unit='px', 'nm' or 'um' (--unit), or add [px] or [nm] to its labels"
    guess = _likely_unit(source, labels)
    if guess is None:
        raise source.error(
            f"does not record the unit of its positions, and its values do not tell: {cure}."
        )
    source.warn(
        f"does not record the unit of its positions, so it is guessed to be {guess[0]} from "
        f"{guess[1]}: {cure}."
    )
    return guess[0]


def _likely_unit(source: Foreign, labels: dict[str, str]) -> tuple[str, str] | None:
    """A unit, and what points to it."""
    table = source.table
    sigma = math.nan
    if "sigma_x" in labels and (widths := table[labels["sigma_x"]].dropna()).size:
        sigma = float(widths.quantile(0.5, interpolation="lower"))
    reach = max(table[labels[axis]].abs().max() for axis in "xy")
    by_sigma = f"a median {labels.get('sigma_x')!r} of {sigma:.3g}, taken for the spots' width"
    if sigma >= _LEAST_SIGMA_IN_NM:
        return "nm", by_sigma
    if reach > _WIDEST_CAMERA:
        return ("nm", f"positions of up to {reach:,.0f}") if math.isnan(sigma) else None
    if _SIGMAS_IN_PIXELS[0] <= sigma <= _SIGMAS_IN_PIXELS[1]:
        return "px", by_sigma
    # Rows before columns is the order of array indices, as in napari, scikit-image and here.
    order = [parse_label(str(one)).key for one in table if one in (labels["x"], labels["y"])]
    return ("px", "y coming before x") if source.layout is GENERIC and order == ["y", "x"] else None


def _pixel_size(source: Foreign, units: dict[str, str]) -> float | None:
    """The pixel size that the file gives, or the assumed one if a length needs one."""
    size = source.pixel_size_nm or _pixel_size_by_ratio(source)
    height, width = source.pixel_sides_nm
    if not math.isclose(height, width, rel_tol=1e-3):
        error = abs(height - width) / (height + width)
        loss = "distances in nm" if units["x"] == "px" else "positions in pixels"
        source.warn(
            f"has pixels {height:g} nm high and {width:g} nm wide, but a table has one pixel "
            f"size, so their mean is taken and {loss} are off by {error:.1%}."
        )
    if size is None and any((unit == "px") == (name in DEPTHS) for name, unit in units.items()):
        size = ASSUMED_PIXEL_SIZE_NM
        kept, aim = "its lengths in nm", "it to lie on its movie"
        if units["x"] == "px":
            kept, aim = "its positions", "true widths and nanometres"
        source.warn(
            worded(
                "records no pixel size, so it is read at {} nm a pixel, which keeps {}: give "
                "{pixel_size_nm} for {}.",
                f"{size:g}",
                kept,
                aim,
            )
        )
    return size


def _pixel_size_by_ratio(source: Foreign) -> float | None:
    """The pixel size of a table that has x both in nm and in pixels, as ONI's may."""
    table = source.table
    labels = {
        parse_label(one).unit: one for one in source.layout.candidates("x", list(table.columns))
    }
    pair = table[[labels[unit] for unit in ("nm", "px") if unit in labels]].select_dtypes("number")
    if pair.shape[1] < 2 or pair.empty:
        return None
    nm, px = pair.to_numpy(float).T
    far = np.argmax(np.abs(nm))
    with np.errstate(all="ignore"):
        size = positive_number(f"{nm[far] / px[far]:.6g}")
        return size if size and np.allclose(nm / size, px, rtol=1e-5, atol=0.01) else None


def _length(
    name: str, values: NDArray[Any], unit: str, pixel_size_nm: float | None, layout: Layout
) -> NDArray[Any]:
    """A length in our unit and from our origin."""
    nanometres = {**NANOMETRES, "px": pixel_size_nm or 1.0}
    divisor = nanometres["nm" if name in DEPTHS else "px"] / nanometres[unit]
    if name.startswith("sigma"):
        divisor *= layout.width_in_sigmas
    origin = layout.origin if name in ("x", "y") else 0.0
    if divisor == 1 and origin == 0:
        return values
    with np.errstate(over="ignore"):
        return np.asarray(values, np.float64) / divisor - origin


def _floats(values: NDArray[Any]) -> NDArray[Any]:
    """Floats that may be written to, which pandas' views of a column may not."""
    if values.dtype.kind != "f" or values.itemsize < 4:
        return values.astype(np.float64)
    return values if values.flags.writeable else values.copy()


def _frames(source: Foreign, values: NDArray[Any]) -> NDArray[np.int64]:
    wrong = (values < 0) | (values >= 2**53)
    if values.dtype.kind == "f":
        wrong |= values != np.floor(values)
    if wrong.any():
        row = int(np.argmax(wrong))
        raise source.error(
            f"has the frame {values[row]:g} in row {row + 1:,}: frames must be whole numbers of "
            "at least 0, so correct it or rename the column."
        )
    frames = values.astype(np.int64)
    if source.layout.first_frame and not frames.all():
        source.warn(
            f"looks like a table from {source.layout.name}, which counts frames from 1, but has "
            "a frame 0, so its frames are taken to count from 0."
        )
        return frames
    frames -= source.layout.first_frame
    return frames


def _assemble(
    source: Foreign, columns: dict[str, NDArray[Any]], labels: dict[str, str]
) -> pd.DataFrame:
    """Our columns, then the file's other columns under their own names."""
    layout, table = source.layout, source.table
    used = {label for label in labels.values() if parse_label(label).key not in layout.kept}
    if layout is THUNDERSTORM:  # a mean of two columns that we have would only go stale
        for name, mean in (("sigma_x", "sigma [nm]"), ("x_err", "uncertainty_xy [nm]")):
            used |= {mean} if name in labels else set()
    result: dict[str, Any] = {
        # One column may give two of ours, which must not share memory.
        name: values.copy() if list(labels.values()).count(labels[name]) > 1 else values
        for name, values in columns.items()
    }
    for label in table.columns:
        if label not in used:
            # Under one of our names, an unconverted column would pass for a converted one.
            result[free_name(label, {*result, *GENERIC.columns})] = table[label]
    return pd.DataFrame(result, copy=False)


def _add_tracks(source: Foreign, locs: pd.DataFrame) -> None:
    """Give another tool's tracks as ``track`` too, and take the frame time from TrackMate's."""
    labels = {parse_label(str(label)).key: label for label in locs.select_dtypes("number")}
    key = next((key for key in _TRACK_KEYS if key in labels), None)
    if key is None or "frame" not in locs:
        return
    number = locs[labels[key]].fillna(-1)
    if "track" not in locs and (number % 1 == 0).all() and (number.abs() < 2**53).all():
        locs["track"] = number.astype(np.int64)
    time, frame = labels.get("positiont"), locs["frame"]
    if time and frame.nunique() > 1:
        step = (locs[time].max() - locs[time].min()) / (frame.max() - frame.min())
        seconds = _SECONDS.get(source.units.get(str(time), "").strip("([ ])"), 0)
        if step != 1:  # which it is in a movie that was never given its time
            source.frame_time_s = positive_number(f"{step * seconds:.6g}")


def _attrs(source: Foreign, pixel_size_nm: float | None, unit: str) -> dict[str, Any]:
    step = {"step": "read", "path": str(source.path), "format": source.layout.name, "unit": unit}
    attrs = {"pixel_size_nm": pixel_size_nm, "notes": source.notes, "history": [step]}
    return attrs if source.movie_shape is None else {**attrs, "movie_shape": source.movie_shape}
