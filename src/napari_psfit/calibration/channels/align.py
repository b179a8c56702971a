"""`align`: a table in another channel's or another round's pixels."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from napari_psfit.analysis.columns import Floats, has_values, like, numbers, warn
from napari_psfit.analysis.operation import Option, Options, another_table, operation
from napari_psfit.base.errors import Keyword, PsfitError, check_integer, check_number, worded
from napari_psfit.base.table import pixel_size_of, record_step, require_columns
from napari_psfit.calibration.channel_calibration import Channel, ChannelCalibration
from napari_psfit.calibration.channels.rounds import by_correlation, by_fiducials
from napari_psfit.calibration.read import as_channel_calibration

_PURPOSE = "Aligning"
_SPREADS = (("y_err", "x_err"), ("y_spread", "x_spread"))
_WIDTHS = (("sigma_y", "sigma_x"), ("sigma_y_err", "sigma_x_err"))
_BEYOND_BEADS = 0.15  # of their extent, past which a polynomial is guesswork
_OTHER_PIXELS = 0.02
_OTHER_WAY = 0.1  # of a drift, by which two channels may differ in it


def _described(made: pd.DataFrame, _: pd.DataFrame) -> str:
    step = made.attrs["history"][-1]
    return f"{len(made):,} rows aligned by {step['method']} ({step['model']})"


def _shared(options: Options, tables: Sequence[pd.DataFrame]) -> list[Options | None]:
    """A calibration moves each table as the channel that it is, unless one is named."""
    reference = options["reference"]
    if isinstance(reference, Mapping):
        return [None if k == reference.get("channel") else options for k in range(len(tables))]
    if size := pixel_size_of(tables[0]):
        options = {**options, "pixel_size_nm": size}
    if (number := options.get("channel")) is None:
        return [{**options, "channel": k} for k in range(len(tables))]
    check_integer("channel", number, 0, len(tables) - 1)
    return [options if k == number else None for k in range(len(tables))]


@operation(
    "Align",
    {
        "calibration": Option(
            "Calibration (file)",
            "A map of the channels, made from beads.",
            fills="reference",
            takes_file=True,
        ),
        "channel": Option(
            "Table's channel (from 0)",
            "Which of the calibration's channels the table is of.",
            "all that are there",
        ),
        "reference": Option(
            "Or align to",
            "Without beads: the table of another round of the sample.",
            "none",
            takes_table=another_table,
        ),
        "fiducials": Option("By fiducial beads", "Otherwise the rounds' images are correlated."),
    },
    tab="",
    ending="_aligned",
    all_rows=True,
    describe=_described,
    adds=("channel",),
    share=_shared,
)
def align(
    locs: pd.DataFrame,
    reference: ChannelCalibration | pd.DataFrame | str | os.PathLike[str],
    *,
    channel: int | None = None,
    fiducials: bool = False,
    pixel_size_nm: float | None = None,
) -> pd.DataFrame:
    """Move a table into the first channel's pixels, or onto another round of the same sample.

    Parameters
    ----------
    locs
        A table with ``y`` and ``x``. Correct a round's drift before, and a channel's after.
    reference
        What `calibrate_channels` gave, or the path of its file. Or, without beads, the table of
        the round to align to, as in Exchange-PAINT.
    channel
        With a calibration, which channel `locs` is of. For a table of a split camera's whole
        frames, only that half's rows are kept; without `channel` all are, and a column of that name
        tells their half.
    fiducials
        With a table, True to align by the beads that shine throughout both rounds. Otherwise the
        shift is found by correlation, for which the rounds must show the same structures.
    pixel_size_nm
        That of the first channel's table, which the aligned one then shares. By default it is the
        one that the calibration, or the other round, records.

    Returns
    -------
    pandas.DataFrame
        A new table. z_nm moves too where the beads, or both rounds, have it. Errors, widths and
        drifts are turned and scaled with the positions.

    Examples
    --------
    >>> red = align(red, calibrate_channels(["green.tif", "red.tif"]), channel=1)
    >>> second = align(second, first, fiducials=True)
    """
    require_columns(locs, ("y", "x"), _PURPOSE)
    if not isinstance(fiducials, bool | np.bool_):
        raise PsfitError(f"fiducials must be True or False, not {fiducials!r}.")
    if pixel_size_nm is not None:
        pixel_size_nm = check_number("pixel_size_nm", pixel_size_nm, 0, above=True)
    if isinstance(reference, pd.DataFrame):
        if channel is not None:
            raise PsfitError("channel picks from a calibration: leave it out to align to a table.")
        aligned = _to_round(locs, reference, bool(fiducials))
        pixel_size_nm = pixel_size_nm or pixel_size_of(reference)
    elif fiducials:
        raise PsfitError("fiducials is for aligning to a table: leave it out with a calibration.")
    else:
        aligned = _to_first_channel(locs, as_channel_calibration(reference).channels, channel)
    if pixel_size_nm is not None:
        aligned.attrs["pixel_size_nm"] = pixel_size_nm
    return aligned


def _to_round(locs: pd.DataFrame, reference: pd.DataFrame, fiducials: bool) -> pd.DataFrame:
    require_columns(reference, ("y", "x"), _PURPOSE)
    if _differ(pixel_size_of(locs), pixel_size_of(reference)):
        raise PsfitError(
            "The two tables have pixels of different sizes, so they are not rounds of one camera: "
            "register them with calibrate_channels."
        )
    found = by_fiducials(locs, reference) if fiducials else by_correlation(locs, reference)
    middle = found.warp.displacement.centre[None]
    details: dict[str, Any] = {"shift": found.warp.displacement(middle)[0].tolist()}
    if found.z_shift is not None:
        details["z_shift_nm"] = found.z_shift(middle).item()
    if fiducials:
        details["beads"] = len(found.beads)
        details["error_px"] = found.error_px if len(found.beads) > 1 else None
    method = "fiducials" if fiducials else "correlation"
    _warn_of_z(locs, [found])
    return record_step(
        _moved(locs, found), locs, "align", method=method, model=found.model, **details
    )


def _to_first_channel(
    locs: pd.DataFrame, channels: tuple[Channel, ...], number: int | None
) -> pd.DataFrame:
    steps = locs.attrs.get("history", [])
    if any(step.get("step") == "align" and step.get("method") == "beads" for step in steps):
        raise PsfitError("This table is in the first channel's pixels already: align the original.")
    is_whole = _is_of_whole_frames(locs, channels[0])
    if number is None and not is_whole:
        raise PsfitError(
            worded(
                "Say which channel the table is of, from {} to {}.",
                Keyword("channel", 0),
                len(channels) - 1,
            )
        )
    if number is not None:
        number = check_integer("channel", number, 0, len(channels) - 1)
    chosen = dict(enumerate(channels)) if number is None else {number: channels[number]}
    parts = []
    for k, channel in chosen.items():
        rows = locs.reset_index(drop=True)
        rows = _in_crop(rows, channel) if is_whole else rows
        _warn_of_misfit(rows, channel, is_whole)
        parts.append(_moved(rows, channel).assign(**{"channel": k} if number is None else {}))
    table = pd.concat(parts).sort_index()
    table.index = pd.RangeIndex(len(table)) if is_whole else locs.index
    if is_whole:
        _warn_of_drift(locs, channels)
    _warn_of_z(locs, [each for k, each in chosen.items() if k])
    last = channels[-1 if number is None else number]
    details = {"channel": number, "model": last.model, "error_px": last.error_px}
    record_step(table, locs, "align", method="beads", **details)
    _describe_pixels(table.attrs, last, channels[0])
    return table


def _is_of_whole_frames(locs: pd.DataFrame, first: Channel) -> bool:
    """Whether the table counts from the corner of a split camera's frames, not of its own half."""
    if first.crop is None or first.shape is None:
        return False
    shape = tuple(locs.attrs.get("movie_shape") or ())[-2:]
    if shape in (first.frame_shape, first.shape):
        return shape == first.frame_shape
    beyond = np.c_[numbers(locs, "y"), numbers(locs, "x")] > np.add(first.shape, 1)
    return bool(beyond.any())


def _in_crop(locs: pd.DataFrame, channel: Channel) -> pd.DataFrame:
    assert channel.crop is not None
    top, bottom, left, right = channel.crop
    y, x = numbers(locs, "y"), numbers(locs, "x")
    inside = (y >= top - 0.5) & (y < bottom - 0.5) & (x >= left - 0.5) & (x < right - 0.5)
    return locs.assign(y=like(locs["y"], y - top), x=like(locs["x"], x - left))[inside]


def _differ(one: float | None, other: float | None) -> bool:
    return bool(one and other and abs(one / other - 1) > _OTHER_PIXELS)


def _warn_of_misfit(locs: pd.DataFrame, channel: Channel, is_whole: bool) -> None:
    """Warn if the table is not of the pixels, or not of the part of them, that the beads were."""
    shape = tuple(locs.attrs.get("movie_shape") or ())[-2:]
    wanted = channel.frame_shape if is_whole else channel.shape
    if (shape and wanted and shape != wanted) or _differ(
        pixel_size_of(locs), channel.pixel_size_nm
    ):
        warn(
            "The table's frames or pixels are of another size than the beads' were, so the map may "
            "not hold: record both on the same part of the camera, with the same binning."
        )
    if channel.warp.displacement.degree > 1 and len(locs):
        low, high = channel.beads.min(axis=0), channel.beads.max(axis=0)
        away = abs(np.c_[numbers(locs, "y"), numbers(locs, "x")] - (low + high) / 2)
        if beyond := np.count_nonzero((away > (0.5 + _BEYOND_BEADS) * (high - low)).any(axis=1)):
            warn(
                f"{beyond:,} rows lie far outside the beads, where the {channel.model} map is a "
                "guess: calibrate with beads all over the field."
            )


def _warn_of_drift(locs: pd.DataFrame, halves: tuple[Channel, ...]) -> None:
    slopes = [half.warp.slopes(half.warp.displacement.centre[None])[0] for half in halves]
    if has_values(locs, "x_drift") and abs(np.array(slopes) - np.eye(2)).max() > _OTHER_WAY:
        warn(
            "One drift was taken off both halves, but they are mirrored or turned and so drift "
            "different ways: align the table first, and then correct its drift."
        )


def _warn_of_z(locs: pd.DataFrame, channels: list[Channel]) -> None:
    if has_values(locs, "z_nm") and any(channel.z_shift is None for channel in channels):
        warn("The reference has no z, so only y and x are aligned: use tables with z_nm for it.")


def _describe_pixels(attrs: dict[Any, Any], own: Channel, first: Channel) -> None:
    """Make `attrs` those of the first channel's frames."""
    zoom = np.sqrt(abs(np.linalg.det(own.warp.slopes(own.warp.displacement.centre[None])[0])))
    if first.pixel_size_nm is not None:
        attrs["pixel_size_nm"] = first.pixel_size_nm
    elif size := attrs.get("pixel_size_nm") or own.pixel_size_nm:
        attrs["pixel_size_nm"] = float(size / zoom)
    if attrs.get("movie_shape") and first.shape:
        attrs["movie_shape"] = [attrs["movie_shape"][0], *first.shape]


def _moved(locs: pd.DataFrame, channel: Channel) -> pd.DataFrame:
    def pair(names: tuple[str, str]) -> Floats:
        return np.stack([numbers(locs, name) for name in names], axis=1)

    def has(names: tuple[str, str]) -> bool:
        return names[0] in locs and names[1] in locs

    places = pair(("y", "x"))
    slopes = channel.warp.slopes(places)
    pairs = {("y", "x"): channel.to_first(places)}
    changed: dict[str, NDArray[Any]] = {}
    if has(drift := ("y_drift", "x_drift")):
        pairs[drift] = np.einsum("nij,nj->ni", slopes, pair(drift))
    for names in filter(has, _SPREADS if "angle" in locs else _SPREADS + _WIDTHS):
        pairs[names] = np.sqrt(np.einsum("nij,nj->ni", slopes**2, pair(names) ** 2))
    if "angle" in locs:  # the widths lie along the spot's own axes, and turn with them
        angle = numbers(locs, "angle")
        along = np.einsum("nij,jn->in", slopes, [np.sin(angle), np.cos(angle)])
        quarters, rest = np.divmod(np.arctan2(*along) + np.pi / 4, np.pi / 2)
        changed["angle"] = rest - np.pi / 4
        for names in filter(has, _WIDTHS):
            widths = pair(names) * np.hypot(*along)[:, None]
            pairs[names] = np.where(quarters[:, None] % 2 == 1, widths[:, ::-1], widths)
    for names, values in pairs.items():
        changed.update(zip(names, values.T, strict=True))
    if channel.z_shift is not None and has_values(locs, "z_nm"):
        changed["z_nm"] = numbers(locs, "z_nm") + channel.z_shift(places)[:, 0]
    return locs.assign(**{name: like(locs[name], values) for name, values in changed.items()})
