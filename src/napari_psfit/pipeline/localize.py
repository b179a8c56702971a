"""`localize` and `localize_iter`: a movie goes in, and a table comes out, whole or in parts."""

from __future__ import annotations

import copy
import logging
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import closing
from typing import Any

import pandas as pd

from napari_psfit.base.errors import PsfitError, warn, worded
from napari_psfit.base.memory import ALWAYS_FREE, free_bytes
from napari_psfit.camera import Camera
from napari_psfit.io.movies import as_movie
from napari_psfit.io.movies.growing import DEFAULT_WAIT_S, Arriving, recording_of
from napari_psfit.pipeline.chunks import doubts_of_losses
from napari_psfit.pipeline.job import Chunk, Job, doubts_of_table
from napari_psfit.pipeline.misfit import doubts_of_misfit
from napari_psfit.pipeline.motion import doubts_of_motion
from napari_psfit.pipeline.sinks import block_tables
from napari_psfit.pipeline.stream import Stream
from napari_psfit.pipeline.survey import Survey
from napari_psfit.progress import tracked
from napari_psfit.settings import DEFAULT_EMITTERS, Classic, Settings

_log = logging.getLogger("napari_psfit")


def localize(
    movie: Any,
    *,
    camera: Camera | None = None,
    box: int | None = None,
    psf_sigma: float | None = None,
    threshold: float | None = None,
    background: str = "auto",
    frames: Any = None,
    region: Any = None,
    index: Mapping[str, int] | None = None,
    model: str = "elliptical",
    method: str = "hybrid",
    classic: Classic | None = None,
    max_emitters: int = DEFAULT_EMITTERS,
    link_frames: bool = False,
    moving: bool = False,
    z_calibration: Any = None,
    seed: int = 0,
    device: str | Sequence[str] = "auto",
    threads: int | None = None,
    client: Any = None,
) -> pd.DataFrame:
    """Find and fit the molecules in every frame of a movie.

    Nothing needs tuning: what is left out comes from the file's metadata or is estimated from
    the movie, whatever the range of `frames` and the `region` are. Camera estimates are reported
    through the logger ``napari_psfit``, and all are recorded in the table's ``attrs``.

    Parameters
    ----------
    movie
        A path, a movie from `open_movie`, an Image layer, or a NumPy, CuPy or Dask array of
        (frames, y, x). A 2D image is one frame.
    camera
        What is known of the camera.
    box
        Side of the square that a lone spot is fitted in: an odd number of pixels from 5 to 21,
        or to 63 with a measured PSF.
    psf_sigma
        Standard deviation of a molecule's image, in pixels.
    threshold
        How many standard deviations of the noise a spot must stand out. By default 5, or as
        little as 4 in a movie with many dim molecules.
    background : {"auto", "local"}
        Learnt from many frames, if the movie has 16 or more; or from each frame alone.
    frames
        (start, stop), a range or a slice: from 0, and without `stop`. With a step, as in
        ``(1, None, 2)`` for lasers that alternate, the other frames play no part at all.
    region
        (y_start, y_stop, x_start, x_stop) in pixels, or two slices.
    index
        As for `open_movie`.
    model : {"elliptical", "round", "rotated"}
        A width for each of y and x, one width, or two widths and their angle.
    method : {"hybrid", "classic"}
        A small swarm refined to the maximum likelihood, or the published PSFIT, which fits one
        emitter a spot by least squares.
    classic
        The swarm of the classic method.
    max_emitters
        How many overlapping molecules are fitted together, up to 5. 1 fits each spot on its own.
    link_frames
        Fit a molecule that stays on for several frames as one place, with a brightness in each.
        The table then has one row a blink, as from `merge`. Not for molecules that move.
    moving
        Keep a spot whole that is blurred by motion, and give its mean place over the frame.
    z_calibration
        From `calibrate_psf` or `calibrate_astigmatism`, or the path of its file. Adds ``z_nm`` and
        ``z_err_nm``.
    seed
        The same seed gives the same table.
    device
        "auto" (every working GPU, or the CPU if there is none or the movie is small), "cpu",
        "cuda", "cuda:1", or a list of these. "cuda" also names AMD's cards.
    threads
        CPU threads; by default one for each core.
    client
        A ``dask.distributed.Client`` whose workers share the frames.

    Returns
    -------
    pandas.DataFrame
        One row for each good fit, in the order of frames. Positions are in pixels, with the first
        pixel's centre at 0. ``attrs["rejected"]`` counts the other fits by reason.

    Examples
    --------
    >>> locs = localize("run.ome.tif", camera=Camera(offset=100, photons_per_adu=0.5))
    >>> locs[["frame", "y", "x", "x_err"]].head()
    """
    settings = Settings.among(locals())
    return run_job(Job(as_movie(movie, index), settings), client)


def localize_iter(
    movie: Any,
    *,
    wait_s: float = DEFAULT_WAIT_S,
    camera: Camera | None = None,
    box: int | None = None,
    psf_sigma: float | None = None,
    threshold: float | None = None,
    background: str = "auto",
    frames: Any = None,
    region: Any = None,
    index: Mapping[str, int] | None = None,
    model: str = "elliptical",
    method: str = "hybrid",
    classic: Classic | None = None,
    max_emitters: int = DEFAULT_EMITTERS,
    link_frames: bool = False,
    moving: bool = False,
    z_calibration: Any = None,
    seed: int = 0,
    device: str | Sequence[str] = "auto",
    threads: int | None = None,
    client: Any = None,
) -> Iterator[pd.DataFrame]:
    """Localize a movie a block of 256 frames at a time, also while it is being recorded.

    The other keywords are those of `localize`. With the camera's values, `box`, `psf_sigma` and
    `threshold` given, the rows are exactly those of the finished movie. Otherwise the estimates
    come from the first frames that show molecules.

    Parameters
    ----------
    movie
        Whatever `localize` takes. A file, a folder or a layer may still be growing. Or any
        iterable of frames, such as a generator that takes them from a camera.
    wait_s
        A file or a layer has ended once it has had no new frame for this many seconds. With 0 it
        is taken as it is.
    client
        As for `localize`. Its workers begin only when the movie has ended.

    Yields
    ------
    pandas.DataFrame
        The rows of a block. The index counts on from table to table, and the ``attrs`` describe
        the run so far. With `link_frames`, a blink comes with the block in which it has ended.

    Examples
    --------
    >>> write_localizations(localize_iter("run_MMStack.ome.tif"), "run.parquet")
    >>> for part in localize_iter(camera_frames()):
    ...     print(len(part), "more")
    """
    settings = Settings.among(locals())
    recording = recording_of(movie, index, wait_s)
    if client is not None and isinstance(recording, Arriving):
        raise PsfitError(worded("A {client} cannot share an iterable: save its frames to a file."))
    return _with_doubts(block_tables(Stream(recording, settings, tell_of_survey), client))


def _with_doubts(parts: Generator[pd.DataFrame, None, None]) -> Iterator[pd.DataFrame]:
    """Those of `doubts_of_table`, at the end. Motion is looked for in the fullest block."""
    rows, attrs, fullest = 0, {}, pd.DataFrame()
    with closing(parts):
        for part in parts:
            rows, attrs = rows + len(part), copy.deepcopy(part.attrs)
            fullest = part.copy() if len(part) >= len(fullest) else fullest
            yield part
    whole = pd.DataFrame(index=range(rows))
    whole.attrs = attrs
    for doubt in doubts_of_losses(whole) + doubts_of_misfit(whole) + doubts_of_motion(fullest):
        warn(doubt)


def run_job(job: Job, client: Any = None) -> pd.DataFrame:
    """Its table, with progress, and with warnings for the caller of the public function."""
    chunks = Stream.of(job, tell_of_survey).chunks(client)
    chunks = tracked(chunks, len(job.frames), "frames", lambda chunk: len(chunk.frames))
    locs = job.table(_minding_memory(chunks, len(job.frames)))
    for doubt in doubts_of_table(locs):
        warn(doubt)
    return locs


def _minding_memory(chunks: Generator[Chunk, None, None], frames: int) -> Iterator[Chunk]:
    """Warn early if the rows will not fit, as chunks and again as a table of twice their size."""
    size, done, is_told = 0, 0, False
    with closing(chunks):
        for chunk in chunks:
            size += sum(values.nbytes for values in chunk.columns.values())
            done += len(chunk.frames)
            needed = 3 * size * frames / done
            if not is_told and needed > ALWAYS_FREE and needed - size > (free := free_bytes()):
                is_told = True
                warn(
                    f"At this rate the rows need about {needed / 1e9:,.1f} GB of memory, and "
                    f"{free / 1e9:,.1f} GB are free: write them to a file as they come, with "
                    "write_localizations(localize_iter(movie), path) or `psfit localize`."
                )
            yield chunk


def tell_of_survey(survey: Survey) -> None:
    """Log what was estimated, and warn the public function's caller of what is doubtful."""
    if notes := [note for note in survey.notes if note not in survey.doubts]:
        is_news = {"offset", "photons_per_adu"} & set(survey.estimated)
        _log.log(logging.WARNING if is_news else logging.INFO, "\n".join(notes))
    for doubt in survey.doubts:
        warn(doubt)
