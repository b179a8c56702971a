"""`localize`: a movie goes in, a table comes out."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from napari_psfit.base.errors import warn
from napari_psfit.camera import Camera
from napari_psfit.io.movies import as_movie
from napari_psfit.pipeline.job import Job, doubts_of_table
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


def run_job(job: Job, client: Any = None) -> pd.DataFrame:
    """Its table, with progress, and with warnings for the caller of the public function."""
    tell_of_survey(job.survey)
    chunks = tracked(job.chunks(client), len(job.frames), "frames", lambda c: len(c.frames))
    locs = job.table(chunks)
    for doubt in doubts_of_table(locs):
        warn(doubt)
    return locs


def tell_of_survey(survey: Survey) -> None:
    """Log what was estimated, and warn the public function's caller of what is doubtful."""
    if notes := [note for note in survey.notes if note not in survey.doubts]:
        is_news = {"offset", "photons_per_adu"} & set(survey.estimated)
        _log.log(logging.WARNING if is_news else logging.INFO, "\n".join(notes))
    for doubt in survey.doubts:
        warn(doubt)
