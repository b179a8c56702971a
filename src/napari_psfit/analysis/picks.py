"""Picasso's files of picks. Its points are (x, y), in pixels with the same origin as ours."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from napari_psfit.analysis.columns import Floats

Shape = tuple[Floats, str]  # the (y, x) of its corners, and its kind

_SQUARE = np.array([(-1, -1), (-1, 1), (1, 1), (1, -1)]) / 2
_ELLIPSE_CORNERS = 96


def shapes_of(picks: Mapping[str, Any], nm_per_pixel: Callable[[], float]) -> list[Shape]:
    """Raises KeyError, TypeError or ValueError if these are no picks that have an outline."""

    def size(name: str) -> float:
        in_nm = picks.get(f"{name} (nm)")
        return float(picks[name]) if in_nm is None else float(in_nm) / nm_per_pixel()

    def points(name: str) -> list[Floats]:
        return [np.array(one, float)[..., ::-1] for one in picks[name]]

    kind = picks.get("Shape", "Circle")
    if kind in ("Circle", "Square"):
        side, ours = (
            (size("Diameter"), "ellipse")
            if kind == "Circle"
            else (size("Side Length"), "rectangle")
        )
        return [(centre + side * _SQUARE, ours) for centre in points("Centers")]
    if kind == "Box":
        return [
            (ends.mean(0) + np.ptp(ends, 0) * _SQUARE, "rectangle") for ends in points("Corners")
        ]
    if kind == "Rectangle":
        return [
            (_around(*ends, width=size("Width")), "rectangle")
            for ends in points("Center-Axis-Points")
        ]
    if kind == "Polygon":  # of which Picasso too passes over those that were never closed
        closed = [one for one in points("Vertices") if len(one) > 3 and (one[0] == one[-1]).all()]
        return [(corners[:-1], "polygon") for corners in closed]
    raise ValueError(kind)


def picks_of(shapes: Sequence[Shape], nm_per_pixel: float | None) -> dict[str, Any]:
    """Circles if all are circles of one size, which Picasso can do most with; else polygons."""
    sides = np.array([_sides(*shape) for shape in shapes])
    if np.allclose(sides, sides[0, 0], rtol=1e-3):
        centres = [corners.mean(axis=0)[::-1].tolist() for corners, _ in shapes]
        name = "Diameter" if nm_per_pixel is None else "Diameter (nm)"
        return {
            "Shape": "Circle",
            name: float(sides.mean() * (nm_per_pixel or 1)),
            "Centers": centres,
        }
    outlines = [_outline(*shape)[:, ::-1].tolist() for shape in shapes]
    return {"Shape": "Polygon", "Vertices": [[*one, [*one[0]]] for one in outlines]}


def _around(start: Floats, stop: Floats, *, width: float) -> Floats:
    along = (stop - start) / np.hypot(*(stop - start))
    across = np.array([along[1], -along[0]]) * width / 2
    return np.array([start - across, start + across, stop + across, stop - across])


def _sides(corners: Floats, kind: str) -> Floats:
    """Of an ellipse's box, and its diagonal over √2, which are all the same for a circle."""
    if kind != "ellipse":
        return np.full(3, np.nan)
    return np.asarray(np.hypot(*(corners[1:] - corners[0]).T) / (1, np.sqrt(2), 1))


def _outline(corners: Floats, kind: str) -> Floats:
    if kind != "ellipse":
        return corners
    turn = np.linspace(0, 2 * np.pi, _ELLIPSE_CORNERS, endpoint=False)
    half_axes = (corners[[1, 3]] - corners[0]) / 2
    return np.asarray(corners.mean(axis=0) + np.c_[np.cos(turn), np.sin(turn)] @ half_axes)
