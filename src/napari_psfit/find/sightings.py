"""The kernels of `blinks`, on live emitters that are sorted by frame and y.

Beside them lie two tables. `seen` has what each one's own frame says of its place, on y, x and a
measured PSF's depth. `blinks` has what all the frames of its blink say.
"""

from __future__ import annotations

import math

import numpy as np

from napari_psfit.compute.jit import step
from napari_psfit.compute.portable import Floats, Ints, Table, each, rowwise, set_bits
from napari_psfit.find import peaks as detected
from napari_psfit.find import rows as row
from napari_psfit.find.rows import copy_row
from napari_psfit.find.state import ANCHOR, DROPPED, FRAME, OPEN, PEAK, PRECISION, STATE, VISITS
from napari_psfit.fit.emitters import PHOTONS, SHAPE, TOGETHER, VARIANCES, X, Y
from napari_psfit.fit.rows import BACKGROUND, STATUS

AXES = 3
MEAN, WEIGHT, SEEN_COLUMNS = 0, AXES, 2 * AXES  # of `seen`, each on every axis
# Of `blinks`: the mean counts from that of the first frame, to keep its digits.
OFFSET, TOTAL, IS_REAL, BLINK_COLUMNS = 0, AXES, 2 * AXES, 2 * AXES + 1

GUEST = -2  # the `PEAK` of an emitter that no single frame found
SUMMED = 3  # frames in which a molecule that is too dim for one is looked for
CELLS_A_WORD = 16  # of the pixels that a guest was offered at
RIM = 4  # of those pixels, around the frame

_TRUST = 0.6  # of what other frames say, as their neighbours have heard this frame's too
_TIGHTEST = 30.0  # times an emitter's own precision: a tighter prior would drown that in rounding
_NEWS = 0.3  # of its error, or of its precision: an anchor that changes less is left as it was
_ROUGH = 0.5  # pixels, to which a peak's place is known
_FREEDOM = 2.0  # deviance that each more frame's photons must explain, by Akaike's criterion


@step
def parameter_of(axis: int) -> int:
    return SHAPE if axis == 2 else axis


@rowwise
def sort_out(emitters: Table, is_live: Ints, is_lost: Ints) -> None:
    """The lost are the dropped ones that had a peak, and so are counted as rejected."""
    for n in each(len(emitters)):
        is_live[n] = emitters[n, STATE] != DROPPED
        is_lost[n] = emitters[n, STATE] == DROPPED and emitters[n, PEAK] >= 0


@rowwise
def sight_emitters(emitters: Table, axes: int, seen: Table) -> None:
    """Take each one's anchor out of its fit."""
    for n in each(len(emitters)):
        for axis in range(axes):
            own = parameter_of(axis)
            place, variance = float(emitters[n, own]), emitters[n, VARIANCES + own]
            precision, prior_precision = (
                1 / variance if variance > 0 else 0.0,
                emitters[n, PRECISION + own],
            )
            weight = max(precision - prior_precision, precision / (4 * _TIGHTEST))
            if weight > 0:
                place += (place - emitters[n, ANCHOR + own]) * prior_precision / weight
            seen[n, MEAN + axis], seen[n, WEIGHT + axis] = place, weight


@rowwise
def sum_blinks(
    emitters: Table, seen: Table, first: Ints, after: Ints, axes: int, penalty: float, blinks: Table
) -> None:
    """Fill the row of each blink's `first` emitter. It is real if some frame found it, or all its
    frames together would."""
    for n in each(len(emitters)):
        if first[n] != n:
            continue
        for axis in range(axes):
            moment, total, other = 0.0, 0.0, n
            while other >= 0:
                weight = float(seen[other, WEIGHT + axis])
                moment += weight * (seen[other, MEAN + axis] - seen[n, MEAN + axis])
                total, other = total + weight, after[other]
            blinks[n, OFFSET + axis], blinks[n, TOTAL + axis] = moment / max(total, 1e-30), total
        evidence, is_found, other = _FREEDOM, False, n
        while other >= 0:
            variance = max(emitters[other, VARIANCES + PHOTONS], 1e-12)
            evidence += emitters[other, PHOTONS] ** 2 / variance - _FREEDOM
            is_found, other = is_found or emitters[other, PEAK] != GUEST, after[other]
        blinks[n, IS_REAL] = is_found or evidence > penalty


@rowwise
def anchor_emitters(emitters: Table, seen: Table, first: Ints, blinks: Table, axes: int) -> None:
    """Tie each emitter to the other frames of its blink, and open it if that is news."""
    for n in each(len(emitters)):
        head = first[n]
        is_news = blinks[head, IS_REAL] == 0
        for turn in range(2):  # the first looks for news, and the second writes it
            for axis in range(axes):
                own, weight = parameter_of(axis), float(seen[n, WEIGHT + axis])
                total, origin = float(blinks[head, TOTAL + axis]), seen[head, MEAN + axis]
                others, anchor = max(total - weight, 0.0) * blinks[head, IS_REAL], 0.0
                if others > 0:
                    moment = total * blinks[head, OFFSET + axis] - weight * (
                        seen[n, MEAN + axis] - origin
                    )
                    anchor = origin + moment / others
                prior_precision = min(_TRUST * others, _TIGHTEST * weight)
                if turn == 0:
                    shift = abs(anchor - emitters[n, ANCHOR + own]) * math.sqrt(
                        min(prior_precision, weight)
                    )
                    change = abs(prior_precision - emitters[n, PRECISION + own])
                    is_news = (
                        is_news or shift > _NEWS or change > _NEWS * (prior_precision + weight)
                    )
                elif is_news:
                    emitters[n, ANCHOR + own], emitters[n, PRECISION + own] = (
                        anchor,
                        prior_precision,
                    )
        if is_news:
            emitters[n, STATE], emitters[n, TOGETHER] = OPEN, 0  # so that its errors are not kept


@step
def cell_of(guests: Table, n: int, height: int, width: int) -> int:
    """The number of a guest's pixel, among those of all frames and their `RIM`."""
    y = int(min(max(np.rint(guests[n, Y]) + RIM, 0), height + 2 * RIM - 1))
    x = int(min(max(np.rint(guests[n, X]) + RIM, 0), width + 2 * RIM - 1))
    return (int(guests[n, FRAME]) * (height + 2 * RIM) + y) * (width + 2 * RIM) + x


@rowwise
def offer_guests(
    emitters: Table, seen: Table, first: Ints, after: Ints, blinks: Table, axes: int, way: int,
    frames: int, height: int, width: int, offered: Ints, guests: Table, is_new: Ints,
) -> None:  # fmt: skip
    """An emitter in the frame before or after each real blink, unless one was `offered` there."""
    for n in each(len(emitters)):
        head, frame = first[n], emitters[n, FRAME] + way
        is_end = head == n if way < 0 else after[n] < 0
        is_wanted = is_end and blinks[head, IS_REAL] > 0 and 0 <= frame < frames
        copy_row(emitters, n, guests, n)
        for axis in range(axes):
            own, total = parameter_of(axis), blinks[head, TOTAL + axis]
            place = seen[head, MEAN + axis] + blinks[head, OFFSET + axis]
            guests[n, own], guests[n, ANCHOR + own] = place, place
            guests[n, PRECISION + own] = min(_TRUST * total, 4 * seen[n, WEIGHT + axis])
            is_wanted = is_wanted and total > 0
        guests[n, PHOTONS] /= 4  # a blink's end is a part of a frame
        guests[n, FRAME], guests[n, STATE], guests[n, PEAK] = frame, OPEN, GUEST
        guests[n, VISITS], guests[n, TOGETHER] = 1, 0
        if is_wanted:
            cell = cell_of(guests, n, height, width)
            is_wanted = offered[cell // CELLS_A_WORD] & 1 << cell % CELLS_A_WORD == 0
        is_new[n] = is_wanted


@rowwise
def note_offers(guests: Table, is_new: Ints, height: int, width: int, offered: Ints) -> None:
    for n in each(len(guests)):
        if is_new[n]:
            cell = cell_of(guests, n, height, width)
            set_bits(offered, cell // CELLS_A_WORD, 1 << cell % CELLS_A_WORD)


@rowwise
def pick_strongest(peaks: Table, starts: Ints, is_kept: Ints) -> None:
    """Sums share frames, so one molecule has a peak in several. Of equal ones the last is kept."""
    for n in each(len(peaks)):
        frame, score = int(peaks[n, detected.FRAME]), peaks[n, detected.SCORE]
        is_kept[n] = 1
        last = starts[min(frame + SUMMED, len(starts) - 1)]
        for other in range(starts[max(frame - SUMMED + 1, 0)], last):
            apart = max(abs(peaks[other, Y] - peaks[n, Y]), abs(peaks[other, X] - peaks[n, X]))
            rival = peaks[other, detected.SCORE]
            if apart <= 2 and (rival > score or (rival == score and other > n)):
                is_kept[n] = 0


@rowwise
def spread_guests(emitters: Table, later: int, guests: Table) -> None:
    """From the first emitters of peaks in sums, the guests of one of their frames."""
    for n in each(len(emitters)):
        copy_row(emitters, n, guests, n)
        guests[n, FRAME], guests[n, PEAK] = emitters[n, FRAME] + later, GUEST
        guests[n, PHOTONS] /= SUMMED
        for axis in range(2):
            guests[n, ANCHOR + axis], guests[n, PRECISION + axis] = emitters[n, axis], 1 / _ROUGH**2


@rowwise
def split_places(
    emitters: Table, seen: Table, first: Ints, blinks: Table, axes: int, own: Table, joint: Table
) -> None:
    """Each emitter with its own frame's place and errors, and with its blink's."""
    for n in each(len(emitters)):
        copy_row(emitters, n, own, n)
        copy_row(emitters, n, joint, n)
        for axis in range(axes):
            column, head = parameter_of(axis), first[n]
            own[n, column] = seen[n, MEAN + axis]
            own[n, VARIANCES + column] = 1 / max(seen[n, WEIGHT + axis], 1e-12)
            joint[n, column] = seen[head, MEAN + axis] + blinks[head, OFFSET + axis]
            joint[n, VARIANCES + column] = 1 / max(blinks[head, TOTAL + axis], 1e-12)


@rowwise
def share_verdicts(
    judged: Table, factors: Floats, seen: Table, first: Ints, after: Ints, blinks: Table,
    rows: Table, shared: Floats,
) -> None:  # fmt: skip
    """`rows` get the status and background of the rows that were `judged` at their blinks' places.

    A blink's frames share the mean of their error `factors`, so that it keeps its place.
    """
    for n in each(len(rows)):
        moment, total, other = 0.0, 0.0, int(first[n])
        while other >= 0:
            weight = seen[other, WEIGHT] + 1e-12
            moment, total, other = moment + weight * factors[other], total + weight, after[other]
        shared[n], rows[n, row.BLINK] = moment / total, first[n]
        rows[n, BACKGROUND] = judged[n, BACKGROUND]
        rows[n, STATUS] = judged[n, STATUS] if blinks[first[n], IS_REAL] > 0 else row.NO_ROW
