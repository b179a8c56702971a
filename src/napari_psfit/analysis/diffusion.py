"""Diffusion coefficients of tracks: of all, of their states, of each track and of each place."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import erf

from napari_psfit.analysis.columns import (
    Floats,
    Ints,
    frame_time_of,
    has_errors,
    nm_per_pixel,
    placed_rows,
    variances,
    warn,
)
from napari_psfit.analysis.groups import groups_of
from napari_psfit.analysis.operation import Extra, Option, numbers_of, operation
from napari_psfit.analysis.plots import TABLE_OR_PLOT, new_figure, save_report
from napari_psfit.analysis.states import MOST_STATES, Jumps, States, fit_states
from napari_psfit.base.errors import PsfitError, check_integer, check_number, worded
from napari_psfit.base.table import pixel_size_of, record_step, require_columns

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PURPOSE = "Measuring diffusion"
_FEWEST_STEPS = 20
_USUAL_ERROR_UM = 0.03  # where the fit starts, for a table that gives no errors
_LAGS = 6
_MAP_STEPS = 40  # in a usual bin of the map; a bin with under a quarter of that is left out


@dataclass(frozen=True, eq=False, repr=False)
class Diffusion:
    """What `diffusion` returns. All is lateral, and in µm²/s.

    Attributes
    ----------
    d_um2_s, d_err_um2_s
        The mean coefficient over all steps, and its standard error.
    error_nm
        The localization error along one axis that the steps show.
    states
        From slow to fast: ``d_um2_s``, ``share`` of the steps, and their errors.
    tracks
        For each ``track`` with a step: its ``steps``, first ``frame``, mean ``y`` and ``x``, its
        own ``d_um2_s``, which is noisy and can be negative, and its likeliest ``state``.
    map
        For each square of the field with enough ``steps``: its ``y``, ``x`` and ``d_um2_s``.
    msd, jumps
        The mean squared displacement and the histogram of jump lengths, each with its ``fit``.
    attrs
        The table's ``attrs``, with this step and its figures added to the ``history``.
    """

    d_um2_s: float
    d_err_um2_s: float
    error_nm: float
    states: pd.DataFrame
    tracks: pd.DataFrame
    map: pd.DataFrame
    msd: pd.DataFrame
    jumps: pd.DataFrame
    attrs: dict[Any, Any]

    def __repr__(self) -> str:
        words = f"D = {self.d_um2_s:.3g} ± {self.d_err_um2_s:.2g} µm²/s"
        parts = [f"{one.share:.0%} at {one.d_um2_s:.3g}" for one in self.states.itertuples()]
        return f"{words}, in " + (
            "one state" if len(parts) == 1 else f"states of {', '.join(parts)}"
        )

    def plot(self, figure: Figure | None = None) -> Figure:
        """Draw the mean squared displacement, the jump lengths with their fit, and the map."""
        figure = new_figure(figure, (11, 3.6))
        left, middle, right = figure.subplots(1, 3)
        left.errorbar(*self.msd[["lag_s", "msd_um2", "msd_err_um2"]].to_numpy().T, fmt="o")
        left.plot(self.msd["lag_s"], self.msd["fit"], label="free diffusion")
        left.set(xlabel="Lag (s)", ylabel="Mean squared displacement (µm²)")
        left.set(xlim=(0, None), ylim=(0, None))
        left.legend()
        length = self.jumps["length_nm"]
        middle.fill_between(length, self.jumps["jumps"], step="mid", alpha=0.5)
        middle.plot(length, self.jumps["fit"], color="C1")
        if len(self.states) > 1:
            middle.plot(length, self.jumps.filter(like="state_"), "--", color="grey", linewidth=1)
        middle.set(xlabel="Jump in one frame (nm)", ylabel="Jumps", xlim=(0, None), ylim=(0, None))
        if len(self.map):
            side = self.attrs["history"][-1]["map_px"]
            line, column = (np.floor(self.map[axis] / side).astype(int) for axis in "yx")
            image = np.full((np.ptp(line) + 1, np.ptp(column) + 1), np.nan)
            image[line - line.min(), column - column.min()] = self.map["d_um2_s"]
            edges = side * np.array([column.min(), column.max() + 1, line.max() + 1, line.min()])
            figure.colorbar(right.imshow(image, extent=tuple(edges), vmin=0), label="D (µm²/s)")
        right.set(xlabel="x (pixels)", ylabel="y (pixels)")
        figure.suptitle(repr(self), fontsize="medium")
        return figure

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write `states` as ``.csv``, or the plot as ``.png``, ``.pdf`` or ``.svg``."""
        save_report(self, self.states, path)


def _figures(motion: Diffusion) -> dict[str, float]:
    each = motion.states[["d_um2_s", "share"]].to_dict("records")
    states = {
        f"state_{k}_{name}": value for k, one in enumerate(each) for name, value in one.items()
    }
    return numbers_of(motion) | {"states": len(each)} | states


@operation(
    "Measure diffusion",
    {
        "frame_time_s": Option("Frame time (s)", "From one frame to the next.", "the table's"),
        "states": Option("States (count)", "How many coefficients to fit.", "from the data"),
        "depth_nm": Option(
            "Depth of focus (nm)", "Allow for fast molecules leaving a slice so thick.", "none"
        ),
        "map_nm": Option(
            "Map's squares (nm)",
            "The side of the squares that the map gives a coefficient for.",
            "from the data",
        ),
    },
    ending="_diffusion",
    saves=TABLE_OR_PLOT,
    figures=_figures,
    extras=(
        Extra("tracks", "A row for each track.", lambda made: made.tracks, flag="--save-tracks"),
        Extra("map", "The coefficient at each place.", lambda made: made.map, flag="--save-map"),
    ),
)
def diffusion(
    tracks: pd.DataFrame,
    *,
    frame_time_s: float | None = None,
    states: int | None = None,
    depth_nm: float | None = None,
    map_nm: float | None = None,
) -> Diffusion:
    """Measure diffusion coefficients, free of the bias from localization error and blur.

    Parameters
    ----------
    tracks
        A table with ``frame``, ``y``, ``x`` and ``track``. Tracks of two rows count too.
    frame_time_s
        From one frame to the next. By default ``attrs["frame_time_s"]``.
    states
        How many coefficients the mixture has. By default as many as the steps support, up to 4.
    depth_nm
        The thickness of the slice in which molecules are found, if they move in 3D. Fast ones
        leave it sooner, and the shares and the mean are then corrected for that.
    map_nm
        The side of the map's squares. By default a usual one holds about 40 steps.

    Returns
    -------
    Diffusion
        ``d_um2_s``, the tables ``states``, ``tracks`` and ``map``, ``plot`` and ``save``.

    Examples
    --------
    >>> motion = diffusion(track(locs), frame_time_s=0.01)
    >>> motion.d_um2_s, motion.states
    """
    require_columns(tracks, ("frame", "y", "x", "track"), f"{_PURPOSE} (see track)")
    if (seconds := frame_time_of(tracks, frame_time_s)) is None:
        raise PsfitError(worded("The table does not record its frame time: give {frame_time_s}."))
    states = None if states is None else check_integer("states", states, 1, MOST_STATES)
    depth_nm = None if depth_nm is None else check_number("depth_nm", depth_nm, 0, above=True)
    map_nm = None if map_nm is None else check_number("map_nm", map_nm, 0, above=True)
    pixel_um = nm_per_pixel(tracks) / 1000
    rows, names = _in_order(tracks, pixel_um)
    jumps, first = _jumps(rows)
    if (count := np.count_nonzero(jumps.step.any(axis=1))) < _FEWEST_STEPS:
        raise PsfitError(f"{_PURPOSE} takes {_FEWEST_STEPS} steps or more, and there are {count}.")
    sample = jumps.sample()
    fit, covariance = fit_states(sample, states, 0.5 if has_errors(tracks) else 1.5)
    table, mean, mean_err = _states_table(fit, covariance, sample, seconds, depth_nm)
    starts, order = jumps.piece_starts, np.argsort(fit.coefficients)
    chances = fit.weigh(jumps, starts)[1].repeat(np.diff(starts), axis=0)[:, order]
    rows["variance"] *= fit.error_factor
    rows["d"] = pd.Series(chances @ fit.coefficients[order], first)
    noise = fit.error_factor * jumps.errors.sum(axis=1)
    steps = rows.loc[first, ["track", "frame"]].reset_index(drop=True)
    steps[["y", "x"]] = (rows.loc[first, ["y", "x"]].to_numpy() + jumps.step / 2) / pixel_um
    elapsed = 2 * (jumps.frames - 2 * fit.blur)
    steps["d_um2_s"] = (np.mean(jumps.step**2, axis=1) - noise) / elapsed / seconds
    side = _map_side(steps) if map_nm is None else map_nm / 1000 / pixel_um
    msd = _msd(rows, fit.blur, seconds)
    _check_assumptions(jumps, msd)
    is_next = jumps.frames == 1
    spreads = np.outer(elapsed, fit.coefficients[order]) + noise[:, None]
    figures = {"d_um2_s": mean, "d_err_um2_s": mean_err}
    figures["error_nm"] = 1000 * float(np.sqrt(np.median(noise) / 2))
    attrs = record_step(
        pd.DataFrame(), tracks, "diffusion", **figures, frame_time_s=seconds, map_px=side
    ).attrs
    return Diffusion(
        **figures,
        states=table,
        tracks=_tracks_table(steps, chances, names),
        map=_map(steps, side),
        msd=msd,
        jumps=_jump_lengths(jumps.step[is_next], spreads[is_next], chances[is_next]),
        attrs=attrs,
    )


def rough_coefficients(rows: pd.DataFrame) -> pd.Series[float]:
    """Each track's own coefficient, with no fit, from `rows` in the order of track and frame."""
    steps = rows[["track", "frame", "y", "x"]].diff()
    noise = (variances(rows, "y_err") + variances(rows, "x_err")) * has_errors(rows)
    squares = steps["y"] ** 2 + steps["x"] ** 2 - noise - np.roll(noise, 1)
    each = (squares / 4 / (steps["frame"] - 1 / 3))[(steps["track"] == 0) & (steps["frame"] > 0)]
    size, seconds = pixel_size_of(rows), frame_time_of(rows, None)
    name = f"d_{'um2' if size else 'px2'}_{'s' if seconds else 'frame'}"
    scale = ((size or 1000) / 1000) ** 2 / (seconds or 1)
    return (scale * each.groupby(rows["track"]).mean()).rename(name)


def _in_order(tracks: pd.DataFrame, pixel_um: float) -> tuple[pd.DataFrame, pd.Index[Any]]:
    """The tracks' rows in µm, by track and frame; and the tracks' names."""
    rows, frame, y, x = placed_rows(tracks, _PURPOSE)
    number, names = groups_of(tracks["track"])
    variance = np.full(len(tracks), _USUAL_ERROR_UM**2)
    if has_errors(tracks):
        variance = (variances(tracks, "y_err") + variances(tracks, "x_err")) * pixel_um**2 / 2
    columns = {"track": number[rows], "frame": frame, "variance": variance[rows]}
    table = pd.DataFrame(columns | {"y": y * pixel_um, "x": x * pixel_um})
    table = table[table["track"] >= 0].sort_values("track", kind="stable")
    if (twice := table.duplicated(["track", "frame"], keep=False)).any():
        if twice.mean() > 0.2:
            raise PsfitError(
                "Many tracks have several rows in one frame, as when tables whose tracks have the "
                "same numbers are joined: give each track its own number."
            )
        warn(f"{twice.sum():,} rows share their track and frame, as at a split, and are left out.")
    return table[~twice].reset_index(drop=True), names


def _jumps(rows: pd.DataFrame) -> tuple[Jumps, Ints]:
    """The steps, and the row at which each starts."""
    track, variance = rows["track"].to_numpy(), rows["variance"].to_numpy()
    first = np.flatnonzero(np.diff(track) == 0)
    steps = np.diff(rows[["y", "x", "frame"]].to_numpy(float), axis=0)[first]
    errors = np.column_stack([variance[first], variance[first + 1]])
    number = np.unique(track[first], return_inverse=True)[1]
    return Jumps(steps[:, :2].copy(), steps[:, 2].copy(), errors, number), first


def _states_table(
    fit: States, covariance: Floats, jumps: Jumps, seconds: float, depth_nm: float | None
) -> tuple[pd.DataFrame, float, float]:
    """The states, their mean coefficient and its error."""
    starts = jumps.piece_starts

    def figures(states: States) -> Floats:
        shares, coefficients = states.shares(jumps, starts), states.coefficients
        if depth_nm is not None:  # the chance that a molecule anywhere in the slice stays in it
            ratio = depth_nm / 1000 / np.sqrt(4 * coefficients)
            shares = shares / (erf(ratio) + np.expm1(-(ratio**2)) / ratio / np.sqrt(np.pi))
        shares, coefficients = shares / shares.sum(), coefficients / seconds
        return np.asarray(np.r_[coefficients, shares, shares @ coefficients])

    values, count = figures(fit), fit.count
    nudged = fit.values + 1e-5 * np.eye(len(fit.values))
    slopes = np.array([figures(States(one)) - values for one in nudged]) / 1e-5
    variance = np.einsum("ik,ij,jk->k", slopes, covariance, slopes)
    # The molecules that were seen are also only a sample of each state.
    shares, tracks = values[count:-1], starts[-1] ** 2 / np.sum(np.bincount(jumps.track) ** 2)
    variance[count:] += (
        np.r_[shares * (1 - shares), shares @ (values[:count] - values[-1]) ** 2] / tracks
    )
    errors = np.sqrt(variance)
    table = pd.DataFrame({"d_um2_s": values[:count], "d_err_um2_s": errors[:count]})
    table = table.assign(share=shares, share_err=errors[count:-1])
    return table.sort_values("d_um2_s", ignore_index=True), float(values[-1]), float(errors[-1])


def _tracks_table(steps: pd.DataFrame, chances: Floats, names: pd.Index[Any]) -> pd.DataFrame:
    groups = steps.groupby("track")
    table = groups.agg({"frame": "first", "y": "mean", "x": "mean", "d_um2_s": "mean"})
    table.insert(0, "steps", groups.size())
    table["state"] = pd.DataFrame(chances).groupby(steps["track"]).sum().idxmax(axis=1)
    return table.set_axis(names[table.index]).reset_index(names="track")


def _map_side(steps: pd.DataFrame) -> float:
    extent = np.ptp(np.quantile(steps[["y", "x"]], [0.02, 0.98], axis=0), axis=0)
    return float(f"{max(np.sqrt(extent.prod() * _MAP_STEPS / len(steps)), 0.1):.2g}")


def _map(steps: pd.DataFrame, side: float) -> pd.DataFrame:
    squares = steps["d_um2_s"].groupby([(steps[axis] // side + 0.5) * side for axis in "yx"])
    table = squares.agg(steps="size", d_um2_s="mean", d_err_um2_s="sem").reset_index()
    return table[table["steps"] >= _MAP_STEPS / 4].reset_index(drop=True)


def _msd(rows: pd.DataFrame, blur: float, seconds: float) -> pd.DataFrame:
    """Beside what the same pairs of rows would give if each track diffused freely."""
    keyed, lines = rows.set_index(["track", "frame"]), []
    for lag in range(1, _LAGS + 1):
        later = keyed.reindex(pd.MultiIndex.from_arrays([rows["track"], rows["frame"] + lag]))
        later = later.reset_index(drop=True)
        squares = ((later["y"] - rows["y"]) ** 2 + (later["x"] - rows["x"]) ** 2).dropna()
        fit = 4 * rows["d"] * (lag - 2 * blur) + 2 * (rows["variance"] + later["variance"])
        if len(squares) >= _FEWEST_STEPS:  # pairs that overlap are not independent
            error = squares.sem() * np.sqrt(lag)
            lines.append((lag * seconds, squares.mean(), error, fit.mean(), len(squares)))
    return pd.DataFrame(lines, columns=["lag_s", "msd_um2", "msd_err_um2", "fit", "pairs"])


def _jump_lengths(steps: Floats, spreads: Floats, chances: Floats) -> pd.DataFrame:
    length, some = np.hypot(*steps.T), slice(None, None, len(steps) // 5000 + 1)
    top = np.quantile(length, 0.995) if len(length) else 1
    counts, edges = np.histogram(length, 60, (0, top))
    beyond = np.exp(-(edges[:, None, None] ** 2) / (2 * spreads[some])) * chances[some]
    fits = -np.diff(beyond.sum(axis=1), axis=0) * len(steps) / max(len(steps[some]), 1)
    table = pd.DataFrame({"length_nm": 500 * (edges[1:] + edges[:-1]), "jumps": counts})
    return table.assign(fit=fits.sum(axis=1)).join(pd.DataFrame(fits).add_prefix("state_"))


def _check_assumptions(jumps: Jumps, msd: pd.DataFrame) -> None:
    if np.count_nonzero(np.diff(jumps.track) == 0) < _FEWEST_STEPS:
        warn(
            "Hardly any track has three rows, so the steps cannot show their own error and blur: "
            "the table's errors are taken as true, and the light as on throughout each frame."
        )
    miss = msd["msd_um2"] - msd["fit"]
    if len(off := msd[miss.abs() > np.maximum(0.25 * msd["fit"], 4 * msd["msd_err_um2"])]):
        lag, ratio = off["lag_s"].iloc[-1], (off["msd_um2"] / off["fit"]).iloc[-1]
        cause = (
            "are confined, or change their state" if ratio < 1 else "are carried along, or drift"
        )
        warn(
            f"After {lag:.3g} s the mean squared displacement is {ratio:.2g} times that of free "
            f"diffusion: the molecules {cause}, and the coefficients hold only for short times."
        )
