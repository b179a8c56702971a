"""Taking crowds apart.

The search is for the fewest emitters that explain the frames. A window is laid around each open
emitter in turn. Its members are fitted jointly while all others stay fixed, and then tried with one
fewer or one more. A likelihood test picks among these, and whatever changed opens its neighbours.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from napari_psfit.compute.arrays import card_of, joined, on_host, order_of, take, zeros
from napari_psfit.compute.portable import Ints, Table, add_one, each, rowwise
from napari_psfit.find import peaks as detected
from napari_psfit.find.cpu import light
from napari_psfit.find.cuda import light as cuda
from napari_psfit.find.frames import Backdrop, Frames, with_rim
from napari_psfit.find.peaks import Peaks
from napari_psfit.find.state import COLUMNS, FRAME, OPEN, PEAK, STATE, Rules
from napari_psfit.fit.cpu.group_model import new_space
from napari_psfit.fit.emitters import PHOTONS, SHAPE, Emitters, X, Y
from napari_psfit.fit.models.base import Psf

BIRTHS = 24  # for each open emitter, which in a dense frame is a whole filament


def first_emitters(peaks: Peaks, *, has_peaks: bool = True) -> Emitters:
    """An open emitter for each peak, which with `has_peaks` it names as its `PEAK`."""
    emitters: Emitters = zeros(peaks.rows, (len(peaks), COLUMNS))
    start_emitters(peaks.rows, peaks.shapes, has_peaks, emitters)
    return emitters


def with_light(frames: Frames, psf: Psf, emitters: Emitters) -> Frames:
    """One camera's `frames`, with the light of the live `emitters` added to their background."""
    images, reach = with_rim(frames.background()), round(2 * psf.reach)
    if card := card_of(images):
        cuda.add_light(card, psf, emitters, reach, images)
    else:
        space = new_space(psf, 2 * reach + 1)
        light.add_light(psf.kind, psf.numbers, psf.shape_terms, emitters, reach, space, images)
    return replace(frames, backdrop=Backdrop.fixed(images, np.arange(len(frames))))


@dataclass(frozen=True, eq=False)
class Crowds:
    """Frames, and the `emitters` that their search starts from, in the order of frames."""

    frames: Frames
    emitters: Emitters
    psf: Psf
    rules: Rules

    @property
    def cameras(self) -> tuple[Frames, ...]:
        return self.frames.cameras

    @property
    def side(self) -> int:
        """Of the largest window."""
        return int(self.rules.span + 2 * self.rules.longest_reach) + 3

    @property
    def tiles(self) -> tuple[int, int, int]:
        """Their rows and columns in a frame, and how many emitters each has room for."""
        tile, (height, width) = int(self.rules.tile), self.frames.chip.shape
        return -(-height // tile), -(-width // tile), ((tile + 1) // 2) ** 2 + 1

    def settled(self) -> Emitters:
        """The emitters after the search, in the order of frame, y and x. The dropped keep a row.

        Births go to a pool of rows. Should that be too small, all is done again with a larger one.
        """
        from napari_psfit.find.cpu.crowd import settle_on_cpu
        from napari_psfit.find.cuda.crowd import settle_on_card

        frames, emitters, card = self.frames, self.emitters, card_of(self.emitters)
        opened = zeros(emitters, len(frames), np.int32)
        count_open(emitters, opened)
        (opened,) = on_host(opened)
        room = len(emitters) + min(BIRTHS * int(opened.sum()), frames.counts.size // 16) + 2
        while opened.any():
            pool = joined([emitters], room)
            used = settle_on_card(card, self, opened, pool) if card else settle_on_cpu(self, pool)
            if used <= room:
                emitters = pool[:used]
                break
            room *= 4
        order = order_of(emitters, FRAME, len(frames), frames.chip.shape[0])
        settled: Emitters = take(emitters, order)
        return settled


@rowwise
def start_emitters(peaks: Table, shapes: Table, has_peaks: bool, emitters: Table) -> None:
    for n in each(len(peaks)):
        emitters[n, Y], emitters[n, X] = peaks[n, detected.ROW], peaks[n, detected.COLUMN]
        emitters[n, PHOTONS], emitters[n, FRAME] = (
            peaks[n, detected.LIGHT],
            peaks[n, detected.FRAME],
        )
        emitters[n, STATE], emitters[n, PEAK] = OPEN, n if has_peaks else -1
        for term in range(shapes.shape[1]):
            emitters[n, SHAPE + term] = shapes[int(peaks[n, detected.TEMPLATE]), term]


@rowwise
def count_open(emitters: Table, counts: Ints) -> None:
    for n in each(len(emitters)):
        if emitters[n, STATE] == OPEN:
            add_one(counts, int(emitters[n, FRAME]))
