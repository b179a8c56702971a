"""The panels by which an adapted PSF is judged."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_psfit.calibration import psf_plot
from napari_psfit.calibration.adaptation import Adaptation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROWS = ("molecules", "beads' PSF", "adapted")
_CORNERS = np.array([[1, v, u, 1, v * u, 1] for v in (-1, 1) for u in (-1, 1)])  # as polynomials


def plot(figure: Figure | None, title: str, records: Sequence[Adaptation]) -> Figure:
    """With a record for each camera."""
    rows = [[f"images {k}", f"misses {k}"] for k in range(len(records))]
    heights = [2.2] * len(rows) + [3.2]
    figure, axes = psf_plot.layout(figure, title, [*rows, ["aberrations", "stretch"]], heights)
    for k, record in enumerate(records):
        name = f"Channel {k}: " * (len(records) > 1)
        _draw_images(axes[f"images {k}"], axes[f"misses {k}"], record, name)
    _draw_aberrations(axes["aberrations"], records[0])
    _draw_stretch(axes["stretch"], records[0])
    return figure


def _draw_images(left: Any, right: Any, record: Adaptation, name: str) -> None:
    """The molecules' mean images by depth, beside the models' and less them."""
    images = record.images / record.images[0].max(axis=(1, 2), keepdims=True)
    side, depths = images.shape[-1], record.depths_nm
    for axes, shown, labels, style in (
        (left, images, _ROWS, {"cmap": "magma", "vmin": 0, "vmax": 1}),
        (right, images[0] - images[1:], _ROWS[1:], {"cmap": "RdBu_r", "vmin": -0.1, "vmax": 0.1}),
    ):
        axes.imshow(np.vstack([np.hstack(list(row)) for row in shown]), **style)
        axes.set_xticks((np.arange(len(depths)) + 0.5) * side - 0.5, [f"{z:.0f}" for z in depths])
        axes.set_yticks((np.arange(len(labels)) + 0.5) * side - 0.5, labels)
        axes.set_xlabel("z (nm)", labelpad=0)
    left.set_title(f"{name}Mean images of held-out molecules", size="medium")
    right.set_title("Molecules less model, to ±10% of the peak", size="medium")


def _draw_aberrations(axes: Any, record: Adaptation) -> None:
    names, middle = list(record.aberrations), record.amounts[:, 0]
    axes.barh(names, middle)
    corners = record.amounts @ _CORNERS.T
    if np.ptp(corners, axis=1).any():
        axes.hlines(
            names, corners.min(axis=1), corners.max(axis=1), "black", label="over the field"
        )
        axes.legend(fontsize="small")
    axes.axvline(0, color="black", linewidth=0.8)
    axes.invert_yaxis()
    axes.tick_params(axis="y", labelsize="small")
    axes.set_xlabel("radians RMS")
    axes.set_title("Added to the beads' and the depth's", size="medium")


def _draw_stretch(axes: Any, record: Adaptation) -> None:
    axes.plot(*record.z_nm.T, ".", markersize=3)
    axes.axline((0, 0), slope=1, color="black", linewidth=0.8)
    axes.set(xlabel="z by the beads' PSF (nm)", ylabel="z by the adapted PSF (nm)")
    axes.set_title("How z was stretched", size="medium")
