"""Launches crowd.cu."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from napari_psfit.compute.cuda.arrays import starts_of
from napari_psfit.compute.cuda.card import MOST_OPERATIONS, Card
from napari_psfit.compute.cuda.source import constants_of
from napari_psfit.find import state
from napari_psfit.find.cpu import crowd, evidence, tiles, visit
from napari_psfit.find.cuda.pixels import FRAME_CONSTANTS, frame_arguments
from napari_psfit.fit.cpu.group_model import most_pixels
from napari_psfit.fit.cuda.groups import TEAM, joint_source, rooms_for
from napari_psfit.fit.emitters import Emitters
from napari_psfit.fit.models.base import Psf

if TYPE_CHECKING:
    from napari_psfit.find.crowd import Crowds

_OPERATIONS = 10**6  # for each open emitter and camera, in a launch, which visits a ninth of them


def crowd_source(psf: Psf) -> str:
    return joint_source(
        Path(__file__).with_name("crowd.cu"),
        psf,
        **{"EACH_CAMERA(each)": " ".join(f"each({k})" for k in range(len(psf.zooms)))},
        RULES=", ".join(state.Rules._fields),
        **constants_of(
            state, "FRAME STATE VISITS PEAK PENALTY ALONE ANCHOR PRECISION TIED COLUMNS"
        ),
        **constants_of(state, "DROPPED SETTLED OPEN"),
        **FRAME_CONSTANTS,
        **constants_of(tiles, "NEARBY"),
        **constants_of(evidence, "HALO SWOLLEN BLOATED"),
        **constants_of(visit, "BRIGHTENED WINDOW_REACH LIGHT_REACH HOPELESS PROMISE TOLERANCE"),
        **constants_of(crowd, "TURNS SWEEPS"),
    )


def settle_on_card(card: Card, crowds: Crowds, opened: NDArray[np.int32], pool: Emitters) -> int:
    """The twin of `settle_on_cpu`, for frames with so many open emitters. It waits once."""
    source, count, (rows, columns, _) = crowd_source(crowds.psf), len(opened), crowds.tiles
    lists = card.empty((count, *crowds.tiles), np.int32)
    firsts = starts_of(card, crowds.emitters, state.FRAME, count)
    card.launch(
        source, "list_emitters", -(-count // TEAM), TEAM, firsts,
        np.int32(count), np.float32(crowds.rules.tile), *map(np.int32, crowds.tiles), pool, lists,
    )  # fmt: skip
    used = firsts[count:]
    shared = card.keep(crowds.psf.numbers), card.upload(np.array(crowds.rules, np.float32))
    for start, stop in _spans(card, opened * len(crowds.cameras)):
        windows = (stop - start) * -(-rows // crowd.TURNS) * -(-columns // crowd.TURNS)
        blocks, each = rooms_for(windows, most_pixels(crowds.psf, crowds.side))
        cameras = [frames.part(start, stop) for frames in crowds.cameras]
        arguments = (
            *(value for frames in cameras for value in frame_arguments(frames.arrays)),
            *shared, card.upload(cameras[0].keys),
            *map(np.int32, (stop - start, *crowds.tiles, len(pool), each)),
            card.empty(blocks * each, np.float32), pool, used, lists[start:stop],
        )  # fmt: skip
        for sweep, turn in product(range(crowd.SWEEPS), range(crowd.TURNS**2)):
            if turn // crowd.TURNS < rows and turn % crowd.TURNS < columns:
                own = np.int32(sweep), np.int32(turn)
                card.launch(source, "settle_crowds", blocks, TEAM, *arguments, *own)
    return int(card.download(used)[0])


def _spans(card: Card, windows: NDArray[np.int32]) -> Iterator[tuple[int, int]]:
    """Of frames, in which a launch ends long before a watchdog's limit, or takes one frame."""
    most = MOST_OPERATIONS * card.multiprocessors // _OPERATIONS
    start, totals = 0, np.append(0, np.cumsum(windows + 1))
    while start < len(windows):
        stop = max(int(np.searchsorted(totals, totals[start] + most, "right")) - 1, start + 1)
        yield start, stop
        start = stop
