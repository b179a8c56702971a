"""A 3D table as it is seen from any direction."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from napari_psfit.analysis.columns import has_errors, has_values, nm_per_pixel, numbers
from napari_psfit.base.errors import check_number
from napari_psfit.base.table import require_columns


def seen_from(
    locs: pd.DataFrame, tilt_deg: float, turn_deg: float, about: ArrayLike = (0, 0)
) -> pd.DataFrame:
    """`locs` with the picture's axes as y and x, counted from `about`, and its errors along them.

    The picture's x lies at `turn_deg` from the table's x towards its y. At a `tilt_deg` of 0 it is
    seen from above, and at 90 from the side, with z upwards.
    """
    tilt = np.radians(check_number("tilt_deg", tilt_deg, -180, 180))
    turn = np.radians(check_number("turn_deg", turn_deg, -360, 360))
    require_columns(locs, ("y", "x", *["z_nm"] * bool(tilt)), "A picture from the side")
    size, flat = nm_per_pixel(locs) if tilt else 1, np.zeros(len(locs))
    down = (np.cos(tilt) * np.cos(turn), -np.cos(tilt) * np.sin(turn), -np.sin(tilt))
    axes = np.array([down, (np.sin(turn), np.cos(turn), 0)])  # in y, x and z
    z = numbers(locs, "z_nm") / size if tilt else flat
    y, x = axes @ [*(np.c_[numbers(locs, "y"), numbers(locs, "x")] - about).T, z]
    seen = locs.assign(y=y, x=x)
    if has_errors(locs):
        dy, dx = numbers(locs, "y_err"), numbers(locs, "x_err")
        dz = numbers(locs, "z_err_nm") / size if has_values(locs, "z_err_nm") else flat + np.nan
        dz = np.where(np.isfinite(dz), dz, np.hypot(dy, dx) / np.sqrt(2))
        seen["y_err"], seen["x_err"] = np.sqrt(axes**2 @ np.square([dy, dx, dz]))
    seen.attrs.pop("movie_shape", None)
    return seen
