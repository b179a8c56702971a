"""The few stretches of a movie that are tested, and the rows that they give as they are."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from napari_psfit.base.errors import PsfitError
from napari_psfit.pipeline.job import Job
from napari_psfit.pipeline.reader import BLOCK

SAMPLE_PIXELS = 2**21
_STRETCHES = (2, 8)  # the fewest and the most
_SHORTEST, _SHORTEST_LINKED, _LONGEST = 4, 24, 128  # frames of a stretch
_FORGOTTEN = 64  # frames, after which few blinks are still on
_LASTING = 0.9  # of the frames: what shines in so many, in two stretches, is a fiducial
_FEWEST_ROWS = 50


@dataclass(frozen=True, eq=False)
class Stretch:
    """Consecutive frames.

    Attributes
    ----------
    rows
        What the run finds in them.
    molecules
        Those rows that are no fiducials.
    donors
        The molecules of another stretch. They show where the structure is, and say nothing of
        which molecules are on in this one.
    """

    span: range
    rows: pd.DataFrame
    molecules: pd.DataFrame
    donors: pd.DataFrame


def spans_of(job: Job) -> list[range]:
    """Spread over the run, with about `SAMPLE_PIXELS` in all however long that is."""
    frames, fewest = job.frames, _STRETCHES[0] * _SHORTEST
    if len(frames) < fewest:
        raise PsfitError(
            f"The test needs {fewest} frames or more, not {len(frames)}: it learns from some "
            "frames where to add molecules to the others."
        )
    shortest = _SHORTEST_LINKED if job.settings.link_frames else _SHORTEST
    wanted = min(SAMPLE_PIXELS // math.prod(job.movie.shape[1:]), len(frames))
    count = min(max(wanted // shortest, _STRETCHES[0]), _STRETCHES[1])
    share = len(frames) // count
    length = min(max(wanted // count, shortest), _LONGEST, share)
    starts = share * np.arange(count) + (share - length) // 2
    # Each is moved back until it lies in one block, and so in one scene.
    starts -= np.maximum((frames.start + starts) % BLOCK + length - BLOCK, 0)
    return [frames[max(start, 0) : start + length] for start in starts.tolist()]


def stretches_of(spans: list[range], tables: list[pd.DataFrame]) -> list[Stretch]:
    """From the run's rows in each of `spans`. Those with no molecules are left out."""
    tables = [rows if "n_frames" in rows else rows.assign(n_frames=1) for rows in tables]
    lit = [k for k, rows in enumerate(tables) if len(rows)]
    partners = {k: _partner(k, lit, spans) for k in lit if len(lit) > 1}
    molecules = {}
    for k, other in partners.items():
        shares = [_share_lit(tables[k], tables[each], spans[each]) for each in (k, other)]
        molecules[k] = tables[k][np.min(shares, axis=0) < _LASTING]
    stretches = [
        Stretch(spans[k], tables[k], molecules[k], molecules[other])
        for k, other in partners.items()
        if len(molecules[k]) and len(molecules[other])
    ]
    if (count := sum(len(stretch.molecules) for stretch in stretches)) < _FEWEST_ROWS:
        raise PsfitError(
            f"Only {count} blinking molecules were found in the {sum(map(len, spans))} frames that "
            f"were sampled, and the test needs {_FEWEST_ROWS} to learn what they are like: check "
            "the camera and the threshold, or choose frames that have more."
        )
    return stretches


def _partner(own: int, candidates: list[int], spans: list[range]) -> int:
    """The nearest stretch that shares no blinks with this one, or else the farthest."""
    gaps = {k: abs(spans[k].start - spans[own].start) - len(spans[own]) for k in candidates}
    del gaps[own]
    return min(gaps, key=lambda k: (max(_FORGOTTEN - gaps[k], 0), gaps[k]))


def _share_lit(places: pd.DataFrame, rows: pd.DataFrame, span: range) -> list[float]:
    """In what share of these frames there is a row within a pixel of each place."""
    near = KDTree(rows[["y", "x"]]).query_ball_point(places[["y", "x"]], 1.0)
    lengths = rows["n_frames"].to_numpy()
    return [lengths[found].sum() / len(span) for found in near]
