"""Movies, bead stacks and ROIs as a microscope with given `Optics` records them, with the truth."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from napari_psfit.base.errors import PsfitError
from napari_psfit.camera import Camera
from napari_psfit.simulate import SAMPLE_CAMERA, simulate_movie
from napari_psfit.simulate.optics import DOUBLE_HELIX, PLAIN, Floats, Images, Optics
from napari_psfit.simulate.specimen import (
    Cell,
    blinking_molecules,
    cell_image,
    drift_path,
    steady_beads,
)

Counts = NDArray[np.uint16]

BEAD_STEP_NM = 20.0


class Scene(NamedTuple):
    """A movie and all that went into it.

    Attributes
    ----------
    truth
        frame, y, x, z_nm, photons and molecule, where each was in that frame, drift included.
        Fiducials have a `molecule` below 0.
    background
        Called with frame numbers, gives their background in photons.
    drift
        (frames, 3): y, x and z_nm.
    """

    movie: Counts
    truth: pd.DataFrame
    background: Cell
    drift: Floats
    camera: Camera


def record_scene(
    optics: Optics = PLAIN,
    shape: tuple[int, int, int] = (200, 64, 80),
    *,
    per_um2: float = 0.2,
    photons: float = 3000,
    on_frames: float = 2,
    depth_nm: float = 0,
    background: float = 20,
    cell: float = 0,
    bleaching: float = 0.5,
    drift: ArrayLike = (0, 0, 0),
    fiducials: ArrayLike = (),
    camera: Camera = SAMPLE_CAMERA,
    seed: int = 0,
) -> Scene:
    """Molecules that blink on filaments.

    Parameters
    ----------
    per_um2
        Molecules that are on at any instant.
    photons, on_frames, depth_nm
        As for `blinking_molecules`.
    background, cell, bleaching
        Photons a pixel of a flat background and of a patchy one, and the share of the latter that
        is lost by the last frame.
    drift
        How far the sample moves: y and x in pixels, and z in nm.
    fiducials
        The (y, x) of beads that shine in every frame.
    """
    frames, frame_shape = shape[0], shape[1:]
    rng = np.random.default_rng([seed, 1])
    per_frame = per_um2 * shape[1] * shape[2] * (optics.pixel_size_nm / 1000) ** 2
    molecules = blinking_molecules(
        shape, per_frame, photons=photons, on_frames=on_frames, depth_nm=depth_nm, seed=seed
    )
    truth = pd.concat([molecules, steady_beads(fiducials, frames)])
    truth = truth.sort_values("frame", kind="stable", ignore_index=True)
    path = drift_path(frames, drift, rng)
    truth[["y", "x", "z_nm"]] += path[truth["frame"]]
    left = (1 - bleaching) ** np.linspace(0, 1, frames)
    glow = Cell(cell_image(frame_shape, cell, rng), background, left, path[:, :2])
    camera = replace(camera, pixel_size_nm=optics.pixel_size_nm)
    movie = simulate_movie(truth, shape, background=glow, camera=camera, optics=optics, seed=seed)
    return Scene(movie, truth, glow, path, camera)


def stepped_beads(
    beads: int | ArrayLike,
    frame_shape: tuple[int, int],
    *,
    depth_nm: float = 800,
    z_step_nm: float = BEAD_STEP_NM,
    photons: ArrayLike | None = None,
    tilt_nm: float = 0,
    bleaching: float = 0,
    seed: int = 0,
) -> pd.DataFrame:
    """The truth of beads that are stepped from −`depth_nm` to `depth_nm`.

    Parameters
    ----------
    beads
        Their (y, x), or how many to strew well apart.
    photons
        In a plane, for all or for each. By default from 20,000 to 40,000.
    tilt_nm
        How much higher the coverslip is at the right edge than at the left.
    bleaching
        The share of their light that the beads have lost by the last plane.
    """
    rng = np.random.default_rng([seed, 2])
    places = _strewn(beads, frame_shape, rng) if isinstance(beads, int) else np.asarray(beads)
    planes = 2 * round(depth_nm / z_step_nm) + 1
    brightness = rng.uniform(20_000, 40_000, len(places)) if photons is None else photons
    truth = steady_beads(places, planes, brightness)
    truth["z_nm"] = (truth["frame"] - planes // 2) * z_step_nm
    truth["z_nm"] += tilt_nm * (truth["x"] / frame_shape[1] - 0.5)
    truth["photons"] *= (1 - bleaching) ** (truth["frame"] / max(planes - 1, 1))
    return truth


def record_beads(
    optics: Optics,
    beads: int | ArrayLike = 6,
    frame_shape: tuple[int, int] = (96, 128),
    *,
    background: float = 20,
    camera: Camera = SAMPLE_CAMERA,
    seed: int = 0,
    **stepping: Any,
) -> tuple[Counts, pd.DataFrame]:
    """A stack of `stepped_beads`, whose options it takes, and its truth."""
    truth = stepped_beads(beads, frame_shape, seed=seed, **stepping)
    shape = (truth["frame"].nunique(), *frame_shape)
    stack = simulate_movie(
        truth, shape, background=background, camera=camera, optics=optics, seed=seed
    )
    return stack, truth


def record_rois(
    optics: Optics,
    count: int,
    *,
    box: int = 13,
    photons: float = 2000,
    background: float = 20,
    depth_nm: float = 600,
    seed: int = 0,
) -> tuple[Images, pd.DataFrame]:
    """Poisson ROIs of one molecule each, in the middle pixel and within ±`depth_nm`."""
    rng = np.random.default_rng(seed)
    y, x = box // 2 + rng.uniform(-0.5, 0.5, (2, count))
    z_nm = rng.uniform(-depth_nm, depth_nm, count)
    rois = rng.poisson(photons * optics.spots(y, x, z_nm, box) + background).astype(np.float32)
    truth = pd.DataFrame({"y": y, "x": x, "z_nm": z_nm})
    return rois, truth.assign(photons=photons, background=background)


def double_helix_sample(frames: int = 1000) -> tuple[Counts, Scene]:
    """A bead stack in steps of `BEAD_STEP_NM`, and a movie of filaments 1.4 µm deep."""
    scene = record_scene(DOUBLE_HELIX, (frames, 80, 96), per_um2=0.06, photons=6000, depth_nm=700)
    return record_beads(DOUBLE_HELIX, depth_nm=900, tilt_nm=60)[0], scene


def _strewn(count: int, frame_shape: tuple[int, int], rng: np.random.Generator) -> Floats:
    """Places in no regular pattern: each is the farthest of a few from those before it."""
    if count < 1:
        raise PsfitError(f"A stack needs at least one bead, not {count}.")
    size = np.array(frame_shape) - 1.0
    margin = np.minimum(16, size / 2 - 0.5)
    places = rng.uniform(margin, size - margin, (count, 30, 2))
    for k in range(1, count):
        distance = np.linalg.norm(places[k, :, None] - places[:k, 0], axis=-1).min(axis=1)
        places[k, 0] = places[k, distance.argmax()]
    return places[:, 0]
