"""Simulated movies for napari's File > Open Sample menu."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from napari_psfit import simulate
from napari_psfit.simulate import depth as simulate_3d
from napari_psfit.simulate import motion, recordings, views

if TYPE_CHECKING:
    from napari.types import FullLayerData

_STEPS = f"{simulate_3d.Z_STEP_NM:g} nm steps"


def blinking() -> list[FullLayerData]:
    """Rings, a star and double lines, none of which a raw frame resolves."""
    return [_layer(simulate.sample_movie()[0], "sample movie")]


def astigmatism() -> list[FullLayerData]:
    """A bead stack to calibrate with, and a 3D movie."""
    return [
        _layer(simulate_3d.astigmatic_beads(), f"beads, {_STEPS}", visible=False),
        _layer(simulate_3d.astigmatic_movie()[0], "astigmatic movie"),
    ]


def double_helix() -> list[FullLayerData]:
    """A bead stack to measure the PSF from, and a 3D movie of filaments."""
    beads, scene = recordings.double_helix_sample()
    return [
        _layer(beads, f"beads, {recordings.BEAD_STEP_NM:g} nm steps", visible=False),
        _layer(scene.movie, "double-helix movie"),
    ]


def ipalm() -> list[FullLayerData]:
    """A bead scan and a 3D movie from each of three cameras."""
    scans, (movies, _) = simulate_3d.ipalm_beads(), simulate_3d.ipalm_movies()
    return [
        *(_layer(scan, f"beads {n}, {_STEPS}", visible=False) for n, scan in enumerate(scans, 1)),
        *(_layer(movie, f"camera {n}", visible=n == 1) for n, movie in enumerate(movies, 1)),
    ]


def two_colours() -> list[FullLayerData]:
    """Beads, and a drifting movie in which each of two dyes has a channel to itself."""
    beads, (movies, _) = views.sample(views.TWO_COLOURS, drift=(1.5, -2, 0))
    both = _layer(np.stack(movies, axis=1), "two colours", ("frame", "channel"))
    return [_layer(np.concatenate(beads), "beads", ("channel",), visible=False), both]


def two_dyes() -> list[FullLayerData]:
    """Beads, and a movie of two dyes that differ in how a split camera's halves share them."""
    beads, (movies, _) = views.sample(views.TWO_DYES)
    return [
        _layer(np.concatenate(beads, axis=2), "beads", visible=False),
        _layer(np.concatenate(movies, axis=2), "two dyes"),
    ]


def biplane() -> list[FullLayerData]:
    """A bead stack and a 3D movie from each of two cameras, which differ in their focus."""
    beads, (movies, _) = views.sample(views.BIPLANE, depth_nm=500)
    steps = f"{recordings.BEAD_STEP_NM:g} nm steps"
    return [
        *(_layer(stack, f"beads {k}, {steps}", visible=False) for k, stack in enumerate(beads)),
        *(_layer(movie, f"camera {k}", visible=k == 0) for k, movie in enumerate(movies)),
    ]


def moving() -> list[FullLayerData]:
    """Slow and fast molecules that diffuse in a membrane."""
    name = f"moving molecules, {1000 * motion.FRAME_TIME_S:g} ms frames"
    return [_layer(motion.moving_sample()[0], name)]


def _layer(
    movie: NDArray[Any], name: str, axes: tuple[str, ...] = ("frame",), **keywords: Any
) -> FullLayerData:
    camera = simulate.SAMPLE_CAMERA
    keywords = {
        "name": name,
        "scale": (*[1] * len(axes), camera.pixel_size_nm, camera.pixel_size_nm),
        "units": (*["pixel"] * len(axes), "nm", "nm"),
        "axis_labels": (*axes, "y", "x"),
        "metadata": {"psfit": {"path": None, "camera": camera, "axes": None}},
        **keywords,
    }
    return movie, keywords, "image"
