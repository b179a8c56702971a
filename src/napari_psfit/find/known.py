"""Small scenes whose molecules are bright enough to leave no doubt, for the self-check."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from napari_psfit.camera import Sensor
from napari_psfit.find.cameras import CameraFrames
from napari_psfit.find.crowd import Crowds
from napari_psfit.find.frames import Backdrop, Chip, Frames, with_rim
from napari_psfit.find.rules import rules_for
from napari_psfit.find.scene import Scene
from napari_psfit.find.scene.density import Density
from napari_psfit.find.scene.psf import Traits
from napari_psfit.find.state import COLUMNS
from napari_psfit.fit.models.base import Psf
from napari_psfit.fit.models.cameras import Cameras, Sight, cells_of
from napari_psfit.fit.selfcheck import BACKGROUND, record_spots

FRAMES, SIDE = 4, 36
TRAITS, DENSITY = Traits(1.3, 0.05), Density(0.5, 1.0, 3.0, photons=3000, error=0.03)
CROWD = np.array([[8, 7], [8, 11], [9, 26], [24, 14], [27, 17], [23, 19]])
"""A pair, a lone spot and a triple."""
APART = np.array([[8, 7], [9, 26], [24, 13], [25, 21]])
"""Of which only the last two share pixels."""


def known_frames(places: NDArray[Any] = CROWD, noise: int = 0) -> Frames:
    """Molecules near `places` on a level background. Each stays put for two frames."""
    rng = np.random.default_rng(0)
    centres = places + rng.uniform(-0.3, 0.3, (FRAMES // 2, *places.shape)).repeat(2, axis=0)
    rois = record_spots(
        centres, np.full(centres.shape, TRAITS.sigma), SIDE, np.random.default_rng(noise)
    )
    level = with_rim(np.full((1, SIDE, SIDE), BACKGROUND, np.float32))
    backdrop = Backdrop.fixed(level, np.zeros(FRAMES))
    return Frames(rois.counts, Chip(rois.sensor, (SIDE, SIDE)), backdrop)


def known_cameras(own: Psf, count: int) -> tuple[Frames, Cameras]:
    """`known_frames` on each of several cameras, every second one mirrored."""
    cameras, sights = [], []
    for camera in range(count):
        frames, step = known_frames(noise=camera), -1 if camera % 2 else 1
        place = partial(_mirrored, step=step)
        cameras.append(replace(frames, counts=np.ascontiguousarray(frames.counts[..., ::step])))
        sights.append(Sight(own, cells_of(place, frames.chip.shape), place))
    psf = Cameras(tuple(sights), (1 / count,) * count)
    return CameraFrames.of(cameras, psf.sights), psf


def known_background() -> tuple[NDArray[np.float32], Chip, NDArray[np.float32]]:
    """Counts of a cell that bleaches and moves, with a missing pixel, and that cell's image."""
    y, x = np.ogrid[:SIDE, :SIDE]
    cells = [20 + x + 80 / (1 + np.exp(20 + moved - y)) for moved in (0, 0.2, 0.5)]
    counts = np.random.default_rng(0).poisson([cells[1], 0.7 * cells[2]]).astype(np.float32)
    counts[:, 3, 30] = np.nan
    chip = Chip(Sensor(read_variance=1.0), (SIDE, SIDE))
    return counts, chip, with_rim(cells[0][None].astype(np.float32))


def rehearse_crowds(psf: Psf) -> None:
    """Call the crowd's kernel, the slowest to compile, with nothing to do."""
    from napari_psfit.find.cpu.crowd import settle_on_cpu

    nobody = np.zeros((0, COLUMNS), np.float32)
    settle_on_cpu(Crowds(known_frames(), nobody, psf, rules_for(Scene(psf, TRAITS))), nobody)


def _mirrored(points: NDArray[np.float64], step: int) -> NDArray[np.float64]:
    return np.asarray((points - (SIDE - 1) / 2) * (1, step) + (SIDE - 1) / 2)
