"""From the group fit's size, stretch and shear to the table's widths, for each model."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_psfit.fit import groups
from napari_psfit.fit.groups import SHEAR, SIZE, STRETCH, VARIANCES

Columns = dict[str, NDArray[Any]]

_ANY_ANGLE = np.pi / 2 / np.sqrt(12)  # standard deviation of an angle of which nothing is known


def emitter_columns(emitters: NDArray[Any], angle: float, *, own_angle: bool) -> Columns:
    """Positions, photons and widths with their errors, from rows of `groups.EMITTER_COLUMNS`.

    The widths lie along `angle`, the group model's, or with `own_angle` along each emitter's own
    axes, of which the one nearer to `angle` is sigma_x's.
    """
    values = emitters.T
    variances = values[VARIANCES:]
    columns = {}
    for name, index in (("y", groups.Y), ("x", groups.X), ("photons", groups.PHOTONS)):
        columns[name], columns[f"{name}_err"] = values[index], np.sqrt(variances[index])

    turn = np.zeros_like(values[SIZE])  # twice the angle from the model's axes
    if own_angle:
        turn = np.arctan2(np.copysign(1, values[STRETCH]) * values[SHEAR], abs(values[STRETCH]))
    cos, sin = np.cos(turn), np.sin(turn)
    stretch = cos * values[STRETCH] + sin * values[SHEAR]
    mixed = 2 * cos * sin * values[groups.STRETCH_SHEAR]
    variance = variances[SIZE] + cos**2 * variances[STRETCH] + sin**2 * variances[SHEAR] + mixed
    covariance = cos * values[groups.SIZE_STRETCH] + sin * values[groups.SIZE_SHEAR]
    for name, sign in (("sigma_y", -1), ("sigma_x", 1)):
        columns[name] = values[SIZE] + sign * stretch
        columns[f"{name}_err"] = np.sqrt(np.maximum(variance + 2 * sign * covariance, 0))
    if own_angle:
        across = np.sqrt(
            np.maximum(sin**2 * variances[STRETCH] + cos**2 * variances[SHEAR] - mixed, 0)
        )
        error = across / np.maximum(2 * abs(stretch), 1e-6)
        columns["angle"] = turn / 2 + np.float32(angle)
        columns["angle_err"] = np.where(
            (error > 0) & (error < _ANY_ANGLE), error, np.float32(_ANY_ANGLE)
        )
    return columns
