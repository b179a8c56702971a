"""Single binding sites: the peaks of the rows' density, fitted together as a Gaussian mixture."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from scipy.special import chdtrc

from napari_psfit.analysis.columns import Floats, Ints, has_errors, numbers, variances, warn
from napari_psfit.analysis.overlap import Density
from napari_psfit.base.errors import PsfitError
from napari_psfit.base.table import record_step, require_columns
from napari_psfit.progress import checkpoint

_ERRORS = {"y": "y_err", "x": "x_err", "z_nm": "z_err_nm"}
_REACH = 4.5  # errors, beyond which a row belongs to no site
_FAINTEST = 3  # rows: so faint a site is fitted, or its rows would pull at its neighbour
_WIDEST = 2.0  # times their errors, by which the rows of one site may scatter


def label_sites(locs: pd.DataFrame, axes: list[str], min_count: int) -> Ints:
    """Each row's site, or −1."""
    if len(locs) and not has_errors(locs):
        raise PsfitError("Splitting into sites needs the columns 'y_err' and 'x_err'.")
    axes = [axis for axis in axes if _ERRORS[axis] in locs]
    label = np.full(len(locs), -1)
    if not len(locs):
        return label
    place, variance = _places(locs, axes)
    rows = np.flatnonzero(np.isfinite(place).all(axis=1))
    usual = np.median(variance, axis=0)
    place, variance, scale = place[rows] / np.sqrt(usual), variance[rows] / usual, 1.0
    for _ in range(3):  # drift and linkers add to the errors, by a factor that is learnt
        centres = _peaks(place / scale, variance.mean(axis=1)) * scale
        site, misfit = _mixture(place / scale, variance, centres / scale, min_count)
        if not (site >= 0).any():
            return label
        count = np.bincount(site[site >= 0])
        scatter = np.bincount(site[site >= 0], misfit[site >= 0]) / (len(axes) * (count - 1) + 1e-9)
        wider = float(np.sqrt(np.median(scatter)))
        if wider < 1.1 or scale == _WIDEST:
            break
        scale = min(scale * wider, _WIDEST)
    free = len(axes) * (count - 1)
    is_wide = (scatter > 1.5 * wider**2) & (chdtrc(free, free * scatter / wider**2) < 1e-4)
    if scale * wider > 1.5:
        warn(
            f"The sites' rows scatter {scale * wider:.1f} times as far as their errors say, so "
            "these may be no single sites: correct the drift, and look at the picture."
        )
    elif is_wide.mean() > 0.01:
        warn(f"{is_wide.sum():,} of {len(count):,} sites are so wide that each may be two.")
    label[rows] = site
    return label


def measure_sites(locs: pd.DataFrame) -> pd.DataFrame:
    """A row for each site: the weighted mean of its rows, and the error of that mean."""
    require_columns(locs, ("y", "x", "site"), "Measuring sites")
    own = locs[numbers(locs, "site") >= 0]
    site, names = pd.factorize(own["site"], sort=True)
    table = pd.DataFrame({"site": names, "count": np.bincount(site, minlength=len(names))})
    for name in ("region", "cluster"):
        if name in own:
            commonest = own[name].groupby(site).value_counts().reset_index(level=1)[name]
            table[name] = commonest.groupby(level=0).first()
    for axis in (axis for axis, error in _ERRORS.items() if axis in own and error in own):
        values = numbers(own, axis)
        weight = np.isfinite(values) / variances(own, _ERRORS[axis])
        values, total = np.nan_to_num(values), np.bincount(site, weight)
        with np.errstate(invalid="ignore", divide="ignore"):
            mean = np.bincount(site, weight * values) / total
            # The rows' own scatter counts where it is larger than their errors.
            scatter = np.bincount(site, weight * (values - mean[site]) ** 2) / (table["count"] - 1)
            table[axis] = mean
            table[_ERRORS[axis]] = np.sqrt(np.fmax(scatter.median(), scatter) / total)
    return record_step(table, locs, "measure_sites")


def _places(locs: pd.DataFrame, axes: list[str]) -> tuple[Floats, Floats]:
    place = np.column_stack([numbers(locs, axis) for axis in axes])
    return place, np.column_stack([variances(locs, _ERRORS[axis]) for axis in axes])


def _peaks(place: Floats, spread: Floats) -> Floats:
    """The maxima of the density, by mean shift. `place` is in units of the usual error."""
    if not len(place):
        return place
    axes, place = place.shape[1], np.pad(place, [(0, 0), (0, 3 - place.shape[1])])
    density = Density(place, np.zeros(len(place), np.int64), spread.clip(0.5, 4), np.ones(3), 0)
    seeds = np.flatnonzero(~pd.DataFrame(place // 2).duplicated())
    at = place[seeds]
    for _ in range(25):
        checkpoint()
        match = density.match(at, seeds)
        at = at + match.slope / np.maximum(match.weight, 1e-9)[:, None]
    at = at[np.argsort(-match.score, kind="stable"), :axes]
    is_peak = np.ones(len(at), bool)
    is_peak[KDTree(at).query_pairs(2, output_type="ndarray")[:, 1]] = False
    near = KDTree(place[:, :axes]).query_ball_point(at[is_peak], 2.5, return_length=True)
    return np.asarray(at[is_peak][near >= _FAINTEST])


def _mixture(
    place: Floats, variance: Floats, centres: Floats, min_count: int
) -> tuple[Ints, Floats]:
    """Each row's likeliest site or −1, and its squared distance from that in errors."""
    while len(centres):
        near = KDTree(centres).query(place, list(range(1, min(3, len(centres)) + 1)))[1]
        rows: Any = np.ones(len(centres))
        for _ in range(10):  # expectation and maximization
            checkpoint()
            misfit = np.sum((place[:, None] - centres[near]) ** 2 / variance[:, None], axis=2)
            share = rows[near] * np.exp(-misfit / 2) * (misfit < _REACH**2)
            share /= share.sum(axis=1, keepdims=True) + 1e-300
            rows = np.bincount(near.ravel(), share.ravel(), len(centres))
            for axis, centre in enumerate(centres.T):
                weight = (share / variance[:, [axis]]).ravel()
                total = np.bincount(near.ravel(), weight * place[:, axis].repeat(near.shape[1]))
                centre[: len(total)] = total / (np.bincount(near.ravel(), weight) + 1e-300)
        best = np.arange(len(place)), share.argmax(axis=1)
        site = np.where(share[best] > 0, near[best], -1)
        count = np.bincount(site[site >= 0], minlength=len(centres))
        if count.min() >= _FAINTEST:
            number = np.where(count >= min_count, np.cumsum(count >= min_count) - 1, -1)
            return np.append(number, -1)[site], misfit[best]
        centres = centres[count >= _FAINTEST]
    return np.full(len(place), -1), np.zeros(len(place))
