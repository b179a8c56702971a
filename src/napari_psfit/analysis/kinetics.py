"""On and dark times of each group, and its number of sites by qPAINT (Jungmann et al., 2016)."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import betainc

from napari_psfit.analysis.columns import Floats, Ints, frame_time_of, frames_on, placed_rows, warn
from napari_psfit.analysis.groups import BY, group_column, groups_of
from napari_psfit.analysis.operation import Extra, Option, operation
from napari_psfit.analysis.plots import PLOT_SUFFIXES, TABLE_OR_PLOT, new_figure, save_report
from napari_psfit.base.errors import PsfitError, check_integer, check_number, worded
from napari_psfit.base.table import record_step

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PURPOSE = "Measuring kinetics"
_CHANCE = 1e-5  # below which a pattern of events is not put down to chance
_LONG = 30  # usual on times, for which no imager stays unless it is stuck


@dataclass(frozen=True, eq=False, repr=False)
class Trace:
    """One group over time: its ``events``, with ``start`` and ``stop``, and its ``rows``."""

    name: str
    events: pd.DataFrame
    rows: pd.DataFrame
    frames: tuple[int, int]
    frame_time_s: float | None

    def __repr__(self) -> str:
        return f"{self.name}: {len(self.events):,} events in {len(self.rows):,} rows"

    def plot(self, figure: Figure | None = None) -> Figure:
        """Draw the brightness over time, above the count of events so far."""
        figure = new_figure(figure, (8, 4))
        above, below = figure.subplots(2, sharex=True)
        scale, unit = (self.frame_time_s, "Time (s)") if self.frame_time_s else (1, "Frame")
        above.vlines(self.rows["frame"] * scale, 0, self.rows.get("photons", 1), linewidth=0.6)
        above.set(title=repr(self).replace("$", r"\$"), ylim=(0, None))
        above.set_ylabel("Photons" if "photons" in self.rows else "On")
        ends, count = np.multiply(self.frames, scale), len(self.events)
        times = [ends[0], *self.events["start"] * scale, ends[1]]
        below.step(times, [*range(count + 1), count], where="post")
        below.plot(ends, [0, count], "--", color="grey", label="a steady rate")
        below.set(xlabel=unit, ylabel="Events so far", xlim=tuple(ends))
        below.legend()
        return figure

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the events as ``.csv``, or the plot as ``.png``, ``.pdf`` or ``.svg``."""
        save_report(self, self.events, path)


def _plot(counts: pd.DataFrame | Trace) -> Figure:
    if isinstance(counts, Trace):
        return counts.plot()
    figure, free = new_figure(None, (9, 3)), counts[~counts["stuck"]]
    unit = "s" if "on_s" in counts else "frames"
    labels = {f"on_{unit}": f"On time ({unit})", f"dark_{unit}": f"Dark time ({unit})"}
    labels |= {"sites": "Sites"} if free["sites"].notna().any() else {"events": "Events"}
    for axes, (name, label) in zip(figure.subplots(1, 3), labels.items(), strict=True):
        axes.hist(free[name].dropna(), 30)
        axes.set(xlabel=label, ylabel="Groups")
    return figure


def _figures(counts: pd.DataFrame | Trace) -> dict[str, float]:
    if isinstance(counts, Trace):
        return {}
    free = counts[~counts["stuck"]]
    means = {name: float(free[name].mean()) for name in ("events", "on_frames", "sites")}
    return {"groups": len(counts), "stuck": int(counts["stuck"].sum()), **means}


def _described(counts: pd.DataFrame | Trace, _: pd.DataFrame) -> str:
    if not (found := _figures(counts)):
        return str(counts)
    words = "{groups:,} groups, {stuck:,} of them stuck. The others average {events:.3g} events"
    words += " of {on_frames:.3g} frames" + ", and {sites:.3g} sites" * (found["sites"] >= 0)
    return words.format(**found)


@operation(
    "Count sites",
    {
        "by": BY,
        "influx": Option("Influx (1/frame)", "Events at one free site in a frame.", "unknown"),
        "known_sites": Option(
            "Known count (sites)", "Calibrate the influx on groups with this many sites.", "none"
        ),
        "known": Option(
            "Known groups (numbers)",
            "A group that has the known count. Repeat it for more.",
            "all",
            kind=int,
            repeats=True,
            of_movie=True,
        ),
        "max_gap": Option("Longest gap (frames)", "Frames in which an event may be missing."),
        "frame_time_s": Option("Frame time (s)", "From one frame to the next.", "the table's"),
        "trace": Option("Trace of (group)", "Show this group over time instead.", "none", kind=int),
    },
    ending="_kinetics",
    saves=TABLE_OR_PLOT,
    describe=_described,
    figures=_figures,
    extras=(Extra("kinetics", "Histograms of the groups.", _plot, PLOT_SUFFIXES, "--save-plot"),),
)
def kinetics(
    locs: pd.DataFrame,
    *,
    by: str | None = None,
    influx: float | None = None,
    known: Sequence[Any] | Mapping[Any, float] | None = None,
    known_sites: float | None = None,
    max_gap: int = 3,
    frame_time_s: float | None = None,
    trace: Any = None,
) -> pd.DataFrame | Trace:
    """Measure each group's on and dark times, and count its binding sites (qPAINT).

    Parameters
    ----------
    locs
        A table with ``frame``, ``y``, ``x`` and groups, best not merged. A filter that drops dim
        rows drops events too, so filter it as the table that gave the influx.
    by
        The column of the groups. By default ``region``, ``cluster`` or Picasso's ``group``.
    influx
        The events at one free site in a frame: 1 over its mean dark time in frames.
    known, known_sites
        In place of `influx`: the groups (by default all) that have `known_sites` sites on average.
        `known` may also be a dict of groups and their counts.
    max_gap
        The most frames in a row in which an event may be missing.
    frame_time_s
        By default ``attrs["frame_time_s"]``. With it, the times are also given in seconds.
    trace
        A group's name, to get its trace over time instead, with ``plot`` and ``save``.

    Returns
    -------
    pandas.DataFrame
        A row for each group: ``events``, the mean ``on_frames`` and ``dark_frames``, ``sites``,
        their errors, and ``stuck``. A group that is stuck has no count of sites, and without an
        influx none has. ``attrs["history"]`` records the influx.

    Examples
    --------
    >>> counts = kinetics(locs, by="region", known=[0, 1, 2], known_sites=12)
    >>> kinetics(locs, trace=7).save("trace.png")
    """
    by = group_column(locs, by, _PURPOSE)
    max_gap, seconds = (
        check_integer("max_gap", max_gap, 0, 10**9),
        frame_time_of(locs, frame_time_s),
    )
    rows, frame, _, _ = placed_rows(locs, _PURPOSE)
    group, names = _all_groups(locs, by)
    group, stop = group[rows], frame + frames_on(locs)[rows]
    events = _events(group[group >= 0], frame[group >= 0], stop[group >= 0], max_gap)
    span = _span(locs, frame, stop, len(events))
    if trace is not None:
        (k,) = _places(names, [trace], by)
        own = events.loc[events["group"] == k, ["start", "stop"]].reset_index(drop=True)
        shown = locs.iloc[rows[group == k]].filter(["frame", "photons"])
        return Trace(f"{by} {trace}", own, shown, span, seconds)
    table = _times(events, len(names), span, max_gap)
    stuck = _is_stuck(events, table, span)
    _check_assumptions(events[~stuck[events["group"]]], stuck, span)
    with np.errstate(divide="ignore", invalid="ignore"):
        count, dark = table["events"].to_numpy(), table.pop("all_dark").to_numpy()
        rate = np.where(stuck | (count >= dark), np.nan, -np.log1p(-count / dark))
        rate_err = np.sqrt(np.maximum(count, 1)) / (dark - count) + 0 * rate
    if influx is not None and (known is not None or known_sites is not None):
        raise PsfitError(worded("Give {influx} or {known_sites}, not both."))
    share = 0.0  # the influx's relative error
    if influx is not None:
        influx = check_number("influx", influx, 0, 1, above=True)
    elif known is not None or known_sites is not None:
        influx, share = _calibrated(rate, count, _known_counts(names, known, known_sites, by))
    table["sites"] = rate / (influx or np.nan)
    table["sites_err"] = np.hypot(rate_err, rate * share) / (influx or np.nan)
    if seconds is not None:
        for name in ("on_frames", "on_frames_err", "dark_frames", "dark_frames_err"):
            table[name.replace("frames", "s")] = table[name] * seconds
    table.insert(0, by, names)
    details: dict[str, Any] = {
        "by": by,
        "influx": influx,
        "influx_err": share * influx if influx else None,
    }
    details |= {"frames": list(span), "frame_time_s": seconds}
    return record_step(table.assign(stuck=stuck), locs, "kinetics", **details)


def _all_groups(locs: pd.DataFrame, by: str) -> tuple[Ints, pd.Index[Any]]:
    """With the numbered regions that hold no row, as leaving those out would raise the mean."""
    group, names = groups_of(locs[by])
    steps = [step for step in locs.attrs.get("history", []) if step.get("step") == "select"]
    if by != "region" or not steps or locs.attrs["history"][-1] is not steps[-1]:
        return group, names
    every = names.union(pd.RangeIndex(steps[-1]["regions"] * (steps[-1]["action"] == "number")))
    return np.append(every.get_indexer(names), -1)[group], every


def _events(group: Ints, start: Ints, stop: Ints, max_gap: int) -> pd.DataFrame:
    """Each group's runs of frames, from rows that are in the order of their `start`."""
    rows = pd.DataFrame({"group": group, "start": start, "stop": stop})
    rows = rows.sort_values("group", kind="stable")
    so_far = rows.groupby("group")["stop"].cummax().shift()
    is_new = (rows["group"].diff() != 0) | (rows["start"] - so_far > max_gap)
    events = rows.groupby(is_new.cumsum().to_numpy())
    return events.agg({"group": "first", "start": "first", "stop": "max"}).reset_index(drop=True)


def _span(locs: pd.DataFrame, start: Ints, stop: Ints, events: int) -> tuple[int, int]:
    """The frames that were watched: the movie's, unless the table was plainly cut to fewer."""
    if not len(start):
        return 0, 1
    first, last = int(start.min()), int(stop.max())
    told = locs.attrs.get("frames") or [0, (locs.attrs.get("movie_shape") or [last])[0]]
    longest = -math.log(_CHANCE) * (told[1] - told[0]) / max(events, 1)  # wait for any event
    return (
        int(told[0]) if 0 <= first - told[0] < longest else first,
        int(told[1]) if 0 <= told[1] - last < longest else last,
    )


def _times(events: pd.DataFrame, groups: int, span: tuple[int, int], max_gap: int) -> pd.DataFrame:
    length = (events["stop"] - events["start"]).groupby(events["group"])
    on = length.agg(["size", "mean", "sem", "max"]).reindex(range(groups))
    count = on["size"].fillna(0).astype(np.int64)
    # An event that starts within the gap is taken for the last one, so that time is not watched.
    hidden = np.minimum(events["stop"] + max_gap, span[1]) - events["start"]
    all_dark = span[1] - span[0] - np.bincount(events["group"], hidden, groups)
    dark = all_dark / on["size"]
    columns = {"events": count, "on_frames": on["mean"], "on_frames_err": on["sem"]}
    columns |= {"dark_frames": dark, "dark_frames_err": dark / np.sqrt(on["size"])}
    return pd.DataFrame(columns | {"all_dark": all_dark, "longest": on["max"]})


def _is_stuck(events: pd.DataFrame, table: pd.DataFrame, span: tuple[int, int]) -> Any:
    """Groups with one very long event, or with most events in a small part of the movie."""
    frames = span[1] - span[0]
    usual = (events["stop"] - events["start"]).median() / math.log(2)
    longest = table.pop("longest")
    stuck = np.array((longest > max(_LONG * usual, frames / 100)) | (longest > frames / 4))
    group, start = events["group"].to_numpy(), events["start"].to_numpy() / frames
    count = table["events"].to_numpy()[group]
    for share, widest in (0.8, 0.25), (0.5, 0.1):
        held = np.maximum(np.ceil(share * count).astype(np.int64), 2)
        last = np.arange(len(group)) + held - 1
        fits = np.flatnonzero(np.append(group, -1)[np.minimum(last, len(group))] == group)
        width, held, among = start[last[fits]] - start[fits], held[fits], count[fits]
        chance = (among - held + 1) * betainc(held - 1, among - held + 2, width)
        stuck[group[fits][(width < widest) & (chance < _CHANCE)]] = True
    return stuck


def _check_assumptions(free: pd.DataFrame, stuck: Any, span: tuple[int, int]) -> None:
    if stuck.any():
        warn(
            f"{stuck.sum():,} of {len(stuck):,} groups have their events in one burst or one long "
            "stretch, as a stuck imager has: they are marked as stuck, and get no count."
        )
    early, late = np.bincount(free["start"] >= sum(span) / 2, minlength=2)
    if abs(early - late) > max(4.5 * math.sqrt(early + late), 0.05 * (early + late)):
        warn(
            f"The movie's first half has {early:,} events and its second {late:,}, but counting "
            "assumes a steady rate: sites may be bleaching, or the drift may move them out of "
            "their groups. Calibrate on groups of the same movie."
        )


def _places(names: pd.Index[Any], wanted: Sequence[Any], by: str) -> Ints:
    places = names.get_indexer(pd.Index(wanted))
    if (places < 0).any():
        raise PsfitError(f"The table has no {by} {wanted[int(np.argmin(places))]!r}.")
    return places


def _known_counts(names: pd.Index[Any], known: Any, sites: float | None, by: str) -> Floats:
    """Each group's number of sites, or NaN."""
    if not isinstance(known, Mapping):
        if sites is None:
            raise PsfitError(worded("Give the known groups' count as {known_sites}."))
        known = dict.fromkeys(names if known is None else np.atleast_1d(known).tolist(), sites)
    counts = np.full(len(names), np.nan)
    counts[_places(names, list(known), by)] = [
        check_number("known_sites", count, 0, above=True) for count in known.values()
    ]
    return counts


def _calibrated(rate: Floats, events: Ints, sites: Floats) -> tuple[float, float]:
    """The influx, and its relative error: that of counting, or the groups' scatter if larger."""
    used = np.isfinite(rate + sites)
    if not events[used].sum():
        raise PsfitError("The known groups are all stuck or empty: calibrate on others.")
    rate, sites = rate[used], sites[used]
    influx = rate.sum() / sites.sum()
    scatter = np.sum((rate - influx * sites) ** 2) * len(rate) / max(len(rate) - 1, 1)
    return float(influx), math.sqrt(max(1 / events[used].sum(), scatter / rate.sum() ** 2))
