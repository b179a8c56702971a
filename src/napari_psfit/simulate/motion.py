"""Molecules that diffuse in a membrane, as in sptPALM."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from napari_psfit.simulate import SAMPLE_CAMERA, simulate_movie

FRAME_TIME_S = 0.01
SAMPLE_STATES = (0.05, 1.0)  # µm²/s
_INSTANTS = 8  # in a frame, over which a spot is blurred


def diffusing_molecules(
    shape: tuple[int, int, int],
    per_frame: float,
    coefficients: Sequence[float],
    *,
    on_frames: float = 10,
    seed: int = 0,
) -> pd.DataFrame:
    """Several rows for each molecule in each frame: its places while the frame is exposed.

    Each molecule has one of the `coefficients`, in µm²/s, and is lost once it leaves the field.
    """
    rng, far = np.random.default_rng(seed), np.array(shape[1:]) - 1
    count = round(per_frame * shape[0] / on_frames)
    molecule = np.arange(count).repeat(rng.geometric(1 / on_frames, count) * _INSTANTS)
    d = rng.choice(coefficients, count)[molecule]
    step = np.sqrt(2 * d * FRAME_TIME_S / _INSTANTS) * 1000 / (SAMPLE_CAMERA.pixel_size_nm or 0)
    paths = pd.DataFrame(rng.normal(0, step, (2, len(step))).T, columns=["y", "x"]).groupby(
        molecule
    )
    truth = paths.cumsum() + rng.uniform(0, far, (count, 2))[molecule]
    has_left = ((truth < 0) | (truth > far)).any(axis=1)
    truth["frame"] = rng.integers(0, shape[0], count)[molecule] + paths.cumcount() // _INSTANTS
    is_lost = (
        has_left.groupby([molecule, truth["frame"]]).transform("any").groupby(molecule).cummax()
    )
    truth = truth.assign(molecule=molecule, d_um2_s=d)[~is_lost & (truth["frame"] < shape[0])]
    return pd.DataFrame(truth.sort_values("frame", kind="stable", ignore_index=True))


def moving_sample(frames: int = 1500) -> tuple[NDArray[Any], pd.DataFrame]:
    """A 64×96 movie of slow and fast molecules, half and half, and its truth."""
    truth = diffusing_molecules((frames, 64, 96), 6, SAMPLE_STATES)
    truth = truth.assign(photons=800 / _INSTANTS, sigma_y=1.15, sigma_x=1.15)
    return simulate_movie(truth, (frames, 64, 96), background=15), truth
