"""Launches groups.cu, and compiles any kernel that stands on the joint fit."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from napari_psfit.compute.cpu import linear, particles, squares
from napari_psfit.compute.cuda.source import constants_of, kernel_source
from napari_psfit.fit import emitters, rois
from napari_psfit.fit.cpu import group_model, group_refine, group_swarm, groups, pixels
from napari_psfit.fit.models.base import Psf
from napari_psfit.fit.models.cameras import Cameras

if TYPE_CHECKING:
    from napari_psfit.compute.cuda.card import Card, DeviceArray
    from napari_psfit.fit.groups import GroupBatch

TEAM = 32  # a whole warp shares a window

_MOST_BLOCKS = 1024  # each takes one window after another
_MOST_SPACE = 2**23  # floats, for all of them
_ROWS = 5 + squares.SIDE  # of a `Room`
_COLUMNS = """
    Y X PHOTONS SHAPE PARAMETERS VARIANCES COVARIANCES CAMERA_VARIANCES
    LEVEL LEVEL_VARIANCE DEVIANCE CHI2 UNSETTLED TOGETHER FITTED
"""


def joint_source(file: Path, psf: Psf, **more: Any) -> str:
    """The text of `file` for this PSF. Its tuning comes from the CPU's modules, so cannot drift."""
    return kernel_source(
        file,
        prelude=_headers_of(psf),
        TEAM=TEAM,
        CAMERAS=len(psf.zooms),
        SHAPE_TERMS=psf.shape_terms - len(psf.zooms) + 1,
        LATTICE="{{{}, {}, {}}}".format(*group_swarm.LATTICE),
        **psf.constants,
        **constants_of(emitters, _COLUMNS),
        **constants_of(rois, "MIN_MODEL"),
        **constants_of(pixels, "MAX_PHOTONS"),
        **constants_of(linear, "PINNED MIN_PIVOT"),
        **constants_of(squares, "SIDE"),
        **constants_of(particles, "INERTIA PULL"),
        **constants_of(group_model, "ANCHORS PRECISIONS COVARIANCE SPARE_LIGHT"),
        **constants_of(group_refine, "MAX_STEPS FIRST_DAMPING MIN_DAMPING ROUNDING HOPE"),
        **constants_of(group_refine, "OUTSIDE LONGEST_MOVE MOST_DIMMING"),
        **constants_of(group_swarm, "PARTICLES AXES DEPTH_AXIS SPEED_LIMIT STIFFNESS"),
        **constants_of(group_swarm, "FEW_PARTICLES FEW_ITERATIONS WANDER NICHES RIVAL"),
        **more,
    )


def _headers_of(psf: Psf) -> str:
    def include(header: str) -> str:
        return f'#include "../../fit/models/{header}"\n'

    if not isinstance(psf, Cameras):
        return include(psf.header)
    own = f"namespace own {{\n{include(psf.first.header)}}}\n"
    return include("base.cuh") + own + include(psf.header)


def groups_source(psf: Psf) -> str:
    constants = constants_of(groups, "TOLERANCE")
    return joint_source(Path(__file__).with_name("groups.cu"), psf, **constants)


def rooms_for(windows: int, pixels: int) -> tuple[int, int]:
    """How many blocks share windows of up to so many `pixels`, and the floats that each needs."""
    each = _ROWS * -(-pixels // 4) * 4
    return max(min(windows, _MOST_BLOCKS, _MOST_SPACE // each), 1), each


def fit_groups(card: Card, batch: GroupBatch) -> NDArray[np.float32]:
    """The rows of `batch`."""
    out = card.empty((len(batch), batch.count, emitters.FITTED), np.float32)
    queue_groups(card, batch, out)
    return card.download(out)


def queue_groups(card: Card, batch: GroupBatch, out: DeviceArray) -> None:
    own, shift, given = batch.rois, batch.rois.shift(), batch.starts.shape[1]
    blocks, each = rooms_for(len(batch), own.box**2)
    starts = batch.starts if given else np.zeros(1, np.float32)
    card.launch(
        groups_source(batch.psf), "fit_groups", blocks, TEAM,
        card.keep(batch.psf.numbers), card.photons(own.counts, own.sensor),
        *map(card.upload, (shift, own.keys, starts)),
        *map(np.int32, (len(batch), own.box, given, shift.size > 1)), np.float32(own.sensor.excess),
        np.int32(each), card.empty(blocks * each, np.float32), out,
    )  # fmt: skip
