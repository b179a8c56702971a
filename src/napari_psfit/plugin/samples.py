"""Simulated movies for napari's File > Open Sample menu."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from numpy.typing import NDArray

from napari_psfit import simulate

if TYPE_CHECKING:
    from napari.types import FullLayerData


def blinking() -> list[FullLayerData]:
    """Rings, a star and double lines, none of which a raw frame resolves."""
    return [_layer(simulate.sample_movie()[0], "sample movie")]


def _layer(movie: NDArray[Any], name: str, **keywords: Any) -> FullLayerData:
    camera = simulate.SAMPLE_CAMERA
    keywords = {
        "name": name,
        "scale": (1, camera.pixel_size_nm, camera.pixel_size_nm),
        "units": ("pixel", "nm", "nm"),
        "axis_labels": ("frame", "y", "x"),
        "metadata": {"psfit": {"path": None, "camera": camera, "axes": None}},
        **keywords,
    }
    return movie, keywords, "image"
