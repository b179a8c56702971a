"""What a card must get right before it is trusted with a movie.

It takes known scenes through the very steps that the movie will go through, so that every kernel
of the run has been compared with the CPU before its first use.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_psfit.compute import arrays
from napari_psfit.compute.batch import Task
from napari_psfit.compute.cuda.card import Card
from napari_psfit.compute.cuda.gpu import Check
from napari_psfit.find import known, state
from napari_psfit.find.blinks import found_in_sums, localize_blinks
from napari_psfit.find.finder import Finder
from napari_psfit.find.frames import Frames
from napari_psfit.find.rows import EXTRA, FRAME, Wanted, good_rows
from napari_psfit.find.scene import Scene
from napari_psfit.find.scene.background import followed
from napari_psfit.find.scene.field import on_own_opening
from napari_psfit.fit import selfcheck
from napari_psfit.fit.models.base import Psf
from napari_psfit.fit.rows import ERRORS
from napari_psfit.fit.selfcheck import Rows, Run
from napari_psfit.settings import DEFAULT_EMITTERS, DEFAULT_THRESHOLD, Settings

# In standard errors, since rounding can end a joint fit a step earlier or later, and for the errors
# themselves relative. Rounding sends a classic swarm another way.
TOLERANCE, ERROR_TOLERANCE, CLASSIC_TOLERANCE = 0.5, 0.25, 5.0
_PHOTONS = 0.05  # of a background

Agree = Callable[[Rows, Rows], NDArray[np.bool_]]


class Kind(NamedTuple):
    """All that decides which kernels a run needs."""

    method: str = "hybrid"
    model: str = "elliptical"
    is_joint: bool = True
    is_linked: bool = False
    has_depth: bool = False
    has_angle: bool = False
    is_stretched: bool = False
    is_hazy: bool = False
    cameras: int = 1


def check_for(finder: Finder) -> Check:
    """For the kernels that `finder` and its background need."""
    settings, psf = finder.settings, finder.psf
    kind = Kind(
        settings.method, settings.model, settings.max_emitters > 1, settings.link_frames,
        psf.has_depth, finder.angle is not None, bool(finder.scene.traits.stretch),
        finder.scene.haze > 0, len(psf.zooms),
    )  # fmt: skip
    return check_of(kind)


@cache
def check_of(kind: Kind) -> Check:
    def check(fit: Run) -> str | None:
        found = (
            selfcheck.compare(fit, what, Task(work), agree) for what, work, agree in _steps(kind)
        )
        return next(filter(None, found), None)

    return check


def disagreement(fit: Run) -> str | None:
    """How fits of ROIs, or a run with the default settings, differ from the CPU's. Or None."""
    return selfcheck.disagreement(fit) or check_of(Kind())(fit)


def known_finder(kind: Kind) -> tuple[Finder, Frames]:
    """A finder of this `kind`, and frames for it."""
    most = DEFAULT_EMITTERS if kind.is_joint else 1
    settings = Settings(
        method=kind.method, model=kind.model, max_emitters=most, link_frames=kind.is_linked
    )
    traits = replace(known.TRAITS, stretch=0.1 * kind.is_stretched)
    angle = 0.3 if kind.has_angle else None
    psf: Psf = selfcheck.known_psf() if kind.has_depth else traits.gaussian(angle, 0.5)
    if kind.cameras == 1:
        is_together = kind.is_joint and kind.method == "hybrid"
        frames = known.known_frames(known.CROWD if is_together else known.APART)
    else:
        frames, psf = known.known_cameras(psf, kind.cameras)
    scene = Scene(psf, traits, known.DENSITY, float(kind.is_hazy))
    return Finder(settings, scene, selfcheck.BOX, 1.5 * DEFAULT_THRESHOLD, angle), frames


def _steps(kind: Kind) -> Iterator[tuple[str, Callable[[Card | None], Rows], Agree]]:
    finder, frames = known_finder(kind)
    tolerance = CLASSIC_TOLERANCE if kind.method == "classic" else TOLERANCE
    agree = partial(rows_agree, tolerance=tolerance)
    yield "sorted rows", _sorted_rows, lambda rows, expected: (rows == expected).all(axis=1)
    yield "backgrounds", _backgrounds, _images_agree
    yield "molecules", partial(_molecules, finder, frames), agree
    if kind.is_linked:
        yield "dim molecules", partial(_guests, finder, frames), _guests_agree


def _sorted_rows(card: Card | None) -> Rows:
    table = np.random.default_rng(0).integers(-1, 9, (300, 3)).astype(np.float32)
    table[:, 2] = abs(table[:, 2])
    table = card.upload(table) if card else table
    table = arrays.take(table, arrays.order_of(table, 2, 9, 7))
    return arrays.on_host(arrays.merged([table[100:], table[:200]], 2))[0]


def _backgrounds(card: Card | None) -> Rows:
    counts, chip, image = known.known_background()
    counts = card.upload(counts) if card else counts
    lasting = followed(counts, chip, arrays.beside(counts, image), np.zeros(len(counts)))
    own = on_own_opening(counts, chip, known.TRAITS.radius)
    return arrays.on_host(arrays.joined([lasting.background(), own.background()]))[0]


def _images_agree(images: Rows, expected: Rows) -> NDArray[np.bool_]:
    return np.asarray((abs(images - expected) < _PHOTONS).all(axis=(1, 2)))


def _molecules(finder: Finder, frames: Frames, card: Card | None) -> Rows:
    frames = finder.with_field(frames.on(card))
    peaks = finder.detect(frames)
    if finder.settings.link_frames:
        rows = localize_blinks(finder, frames, peaks)
    else:
        rows = finder.localize(frames, peaks)
    return good_rows(rows, Wanted(0, len(frames), 0, known.SIDE, 0, known.SIDE, 0))[0]


def rows_agree(rows: Rows, expected: Rows, tolerance: float = TOLERANCE) -> NDArray[np.bool_]:
    """For each expected row, whether it is there. A model's own columns are each with its error."""
    if rows.shape != expected.shape:
        return np.zeros(max(len(expected), 1), bool)
    own: list[Any] = [*range(EXTRA, rows.shape[1], 2)] if tolerance == TOLERANCE else []
    values = [*range(ERRORS), *own]
    errors = [*range(ERRORS, 2 * ERRORS), *(column + 1 for column in own)]
    miss, wanted = abs(rows - expected), expected[:, errors]
    is_close = (miss[:, values] <= tolerance * wanted) & (
        miss[:, errors] <= ERROR_TOLERANCE * wanted
    )
    return np.asarray(is_close.all(axis=1) & (miss[:, FRAME] == 0))


def _guests(finder: Finder, frames: Frames, card: Card | None) -> Rows:
    frames = frames.on(card)
    guests = found_in_sums(finder, frames, arrays.zeros(frames.counts, (0, state.COLUMNS)))
    return arrays.on_host(arrays.joined(guests))[0]


def _guests_agree(rows: Rows, expected: Rows) -> NDArray[np.bool_]:
    if rows.shape != expected.shape:
        return np.zeros(max(len(expected), 1), bool)
    return np.asarray(np.isclose(rows, expected, rtol=0.01, atol=0.01).all(axis=1))
