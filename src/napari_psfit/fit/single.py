"""One spot a ROI, by any method and model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from napari_psfit.base.table import PARAMETERS as NAMES
from napari_psfit.compute.arrays import Array, empty, zeros
from napari_psfit.compute.batch import Batch
from napari_psfit.compute.devices import Devices
from napari_psfit.compute.jit import step
from napari_psfit.compute.portable import Table, each, rowwise
from napari_psfit.fit import rows as row
from napari_psfit.fit.emitters import FITTED, PARAMETERS, SHAPE, UNSETTLED, Columns
from napari_psfit.fit.groups import GroupBatch
from napari_psfit.fit.hybrid import HYBRID_COLUMNS, HybridBatch
from napari_psfit.fit.models.base import Psf
from napari_psfit.fit.models.gaussian import Gaussian
from napari_psfit.fit.rois import MAX_SIGMA, MIN_PIXELS, MIN_SIGMA, Rois
from napari_psfit.fit.rows import ERRORS, PHOTONS, SIGMA_X, SIGMA_Y, STATUS, X, Y
from napari_psfit.settings import Settings

Run = Callable[[Batch], Array]
"""Runs a batch on some devices."""


def fit_spots(
    batch: HybridBatch,
    settings: Settings,
    angle: float | None,
    devices: Devices,
    *,
    inline: bool = False,
) -> Columns:
    """`FIT_COLUMNS`, any more that the method or model has, and a `Status` for each ROI."""
    rows = fit_rows(batch, settings, angle, partial(devices.run, inline=inline))
    return _as_columns(rows, extra_columns(settings, angle))


def fit_rows(batch: HybridBatch, settings: Settings, angle: float | None, run: Run) -> Table:
    """The same as a table of `fit.rows`, wherever `run` leaves its results."""
    if settings.method == "classic":
        from napari_psfit.fit.classic import ClassicBatch

        return run(ClassicBatch(batch.rois, settings.classic))
    if settings.model != "rotated":
        return run(replace(batch, is_round=settings.model == "round"))
    # The joint kernel, which can turn a spot, refines the elliptical fits.
    singles, psf = run(batch), _turning(batch.rois.box, angle)
    starts = zeros(singles, (len(batch), PARAMETERS))
    start_turning(singles, starts)
    groups = GroupBatch(batch.rois, psf, starts.reshape(len(batch), 1, PARAMETERS))
    return _judged(groups, run, singles)


def extra_columns(settings: Settings, angle: float | None) -> tuple[str, ...]:
    """The names of those that follow the status in `fit_rows`."""
    if settings.method == "classic":
        return tuple(f"{name}_spread" for name in NAMES)
    return _turning(1, angle).extra_columns if settings.model == "rotated" else ()


def fit_measured(rois: Rois, psf: Psf, run: Run) -> Columns:
    """As `fit_spots`, for one molecule of a measured PSF in each ROI."""
    rows = _judged(GroupBatch.anywhere(rois, psf), run, np.zeros((0, row.EXTRA), np.float32))
    if not np.isfinite(rois.counts).all():
        rows[np.isfinite(rois.counts).sum(axis=(1, 2)) < MIN_PIXELS, STATUS] = row.NO_DATA
    return _as_columns(rows, psf.extra_columns)


def _turning(box: int, angle: float | None) -> Gaussian:
    return Gaussian(
        size=1.0,
        widest=MAX_SIGMA * box,
        shape_terms=3 if angle is None else 2,
        angle=angle or 0.0,
        own_angle=angle is None,
    )


def _judged(batch: GroupBatch, run: Run, singles: Table) -> Table:
    emitters = run(batch).reshape(len(batch), FITTED)
    rows = empty(emitters, (len(batch), row.EXTRA + len(batch.psf.extra_columns)))
    batch.psf.describe(emitters, rows, row.EXTRA)
    judge_groups(emitters, singles, batch.rois.box, rows)
    return rows


def _as_columns(rows: Table, extra: tuple[str, ...]) -> Columns:
    columns = dict(zip((*HYBRID_COLUMNS, *extra), np.ascontiguousarray(rows.T), strict=True))
    status = columns.pop("status").astype(np.int8)
    return {**columns, "status": status}


@rowwise
def start_turning(singles: Table, starts: Table) -> None:
    for n in each(len(singles)):
        for column in range(PHOTONS + 1):
            starts[n, column] = singles[n, column]
        starts[n, SHAPE] = max((singles[n, SIGMA_Y] + singles[n, SIGMA_X]) / 2, 2 * MIN_SIGMA)


@step
def has_errors(rows: Table, n: int) -> bool:
    for column in range(ERRORS, 2 * ERRORS):  # noqa: SIM110 - a kernel has no generators
        if rows[n, column] <= 0:
            return False
    return True


@rowwise
def judge_groups(emitters: Table, singles: Table, box: int, rows: Table) -> None:
    """Give each the first `Status` that applies. `singles` are a Gaussian's starts, or empty."""
    for n in each(len(rows)):
        is_turned, status = len(singles) > 0, int(rows[n, STATUS])
        is_thin = is_turned and min(rows[n, SIGMA_Y], rows[n, SIGMA_X]) <= 1.001 * MIN_SIGMA
        if is_turned and singles[n, STATUS] == row.NO_DATA:
            status = row.NO_DATA
        elif rows[n, PHOTONS] <= rows[n, ERRORS + PHOTONS]:
            status = row.NO_SPOT
        elif min(rows[n, Y], rows[n, X]) < -0.5 or max(rows[n, Y], rows[n, X]) > box - 0.5:
            status = row.OUTSIDE_BOX
        elif is_thin or status == row.WIDTH_AT_BOUND:
            status = row.WIDTH_AT_BOUND
        elif emitters[n, UNSETTLED] > 0:
            status = row.NOT_CONVERGED
        elif not has_errors(rows, n):
            status = row.SINGULAR
        rows[n, STATUS] = status
