"""`assess`: a movie goes in, and how well it is localized comes out."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from napari_psfit.base.errors import PsfitError
from napari_psfit.camera import Camera
from napari_psfit.io.movies import as_movie
from napari_psfit.pipeline.assess import scoring
from napari_psfit.pipeline.assess.molecules import brightness_edges, drawn, like_the_lost, scheduled
from napari_psfit.pipeline.assess.report import Assessment
from napari_psfit.pipeline.assess.sample import SAMPLE_PIXELS, Stretch, spans_of, stretches_of
from napari_psfit.pipeline.assess.scoring import Doubles
from napari_psfit.pipeline.assess.shapes import MeasuredShapes, OwnShapes, Shapes
from napari_psfit.pipeline.assess.trials import Ground, localized_with
from napari_psfit.pipeline.job import Job
from napari_psfit.pipeline.localize import tell_of_survey
from napari_psfit.pipeline.rig import part_of
from napari_psfit.progress import tracked
from napari_psfit.settings import DEFAULT_EMITTERS, Classic, Settings

T = TypeVar("T")

MOLECULES = 4000  # which tell a share to about 1 point
_MOST_A_ROW = 5  # more would tell little more of a movie that has so few of its own
_TRIAL_PIXELS, _TRIAL_ROWS, _MOST_ROUNDS = 4 * SAMPLE_PIXELS, 40_000, 24  # over all rounds
_CLEARANCE = 3  # pixels between the boxes of two added molecules
_LINKED_GAP = 2  # frames between added blinks at one place, so that they are not linked
_DIM = 0.25  # of the rows: below them, too little is known of how many molecules there are
_GROUNDS: tuple[Ground, ...] = ("movie", "background", "dark")
_CAUSES = ("crowding", "background", "dimness")  # that each ground has and the next has not


def assess(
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
) -> Assessment:
    """Test how well `localize` does on this movie, by adding known molecules to its frames.

    This is the astronomers' artificial-star test. The molecules are put where the structure
    is, with the movie's own PSF and brightness and the camera's noise, and a few at a time so that
    the frames get no more crowded. Only a sample of the frames is used, however many there are.

    Parameters
    ----------
    movie, camera, box, psf_sigma, threshold, background, frames, region, index, model, method, \
classic, max_emitters, link_frames, moving, z_calibration, device, threads
        As for `localize`.
    seed
        The same seed adds the same molecules.
    client
        Taken so that one set of keywords serves both functions. The sample is small, and is done
        on this machine.

    Returns
    -------
    Assessment
        Print it for three sentences. It also has ``found``, ``error``, ``covered`` and ``limit``,
        a ``table`` by brightness, ``plot()`` and ``save(path)``.

    Examples
    --------
    >>> report = assess("run.ome.tif", link_frames=True)
    >>> print(report)
    >>> report.save("run_assessment.png")
    """
    settings = Settings.among(locals())
    job = Job(as_movie(movie, index), settings)
    tell_of_survey(job.survey)
    return assess_job(job)


def assess_job(job: Job) -> Assessment:
    """As `assess`, for a run that has been surveyed."""
    if (step := job.frames.step) > 1:  # the test knows only frames that follow one another
        settings = replace(job.settings, frames=None, camera=job.survey.camera)
        job = Job(
            part_of(job.movie, None, slice(job.frames.start, job.frames.stop, step)), settings
        )
    spans = spans_of(job)
    chunks = _each(job, job.run, spans, "stretches")
    tables = [chunk.table for chunk in chunks]
    stretches = stretches_of(spans, tables)
    test = _Test(job, stretches, _shapes(job, spans, tables), brightness_edges(stretches))
    rounds = test.rounds()
    done = list(zip(rounds, _each(job, test.localized, rounds, "rounds"), strict=True))
    tested = dict.fromkeys(one.stretch for one in rounds)
    tried = pd.concat([test.outcomes(stretch, done) for stretch in tested], ignore_index=True)
    return test.report(tried, job.table(chunks).attrs)


def _shapes(job: Job, spans: list[range], tables: list[pd.DataFrame]) -> Shapes:
    if measured := job.rig.views[0].measured:
        return MeasuredShapes(measured)
    if job.settings.link_frames:
        apart = Job(job.movie, replace(job.settings, link_frames=False), job.survey)
        tables = [chunk.table for chunk in _each(job, apart.run, spans, "stretches")]
    return OwnShapes.learn(job, spans, tables)


def _each(job: Job, work: Callable[[Any], T], items: Sequence[Any], unit: str) -> list[T]:
    pool = ThreadPoolExecutor(job.settings.threads or os.cpu_count(), "psfit-assess")
    try:
        return list(tracked(pool.map(work, items), len(items), unit))
    finally:
        pool.shutdown(cancel_futures=True)


@dataclass(frozen=True, eq=False)
class _Round:
    """Molecules that are added to a stretch together, and the grounds that they are tried on."""

    stretch: Stretch
    molecules: pd.DataFrame
    grounds: tuple[Ground, ...]
    rng: np.random.Generator


@dataclass(frozen=True, eq=False)
class _Test:
    job: Job
    stretches: list[Stretch]
    shapes: Shapes
    edges: Doubles  # of the classes of brightness

    @property
    def radius(self) -> float:
        """In pixels, within which a row can be that of a molecule."""
        size = self.job.survey.camera.pixel_size_nm
        by_width = scoring.RADIUS_WIDTHS * self.job.survey.psf_sigma
        return by_width if size is None else scoring.RADIUS_NM / size

    def rounds(self) -> list[_Round]:
        job, rng = self.job, np.random.default_rng(self.job.settings.seed)
        pixels = sum(len(each.span) for each in self.stretches) * math.prod(job.movie.shape[1:])
        total = sum(len(each.molecules) for each in self.stretches)
        sightings = sum(each.rows["n_frames"].sum() for each in self.stretches)
        most = max(min(_TRIAL_PIXELS // pixels, _TRIAL_ROWS // sightings, _MOST_ROUNDS), 1)
        spacing, gap = job.survey.box + _CLEARANCE, _LINKED_GAP * job.settings.link_frames
        rounds = []
        for stretch in self.stretches:
            count = math.ceil(min(MOLECULES / total, _MOST_A_ROW) * len(stretch.molecules))
            molecules = self.shapes.dress(drawn(stretch, count, self.edges, rng), rng)
            molecules = scheduled(molecules, stretch.span, most, spacing, gap, rng)
            molecules = molecules.assign(weight=len(stretch.molecules) / max(len(molecules), 1))
            for turn, added in molecules.groupby("round"):
                # Of the other grounds only a median is needed, which one round tells.
                grounds = _GROUNDS if turn == 0 else _GROUNDS[:1]
                rounds.append(_Round(stretch, added, grounds, rng.spawn(1)[0]))
        return rounds

    def localized(self, one: _Round) -> dict[Ground, pd.DataFrame]:
        images = self.shapes.images(one.molecules)
        run = partial(localized_with, self.job, one.stretch.span, one.molecules, images)
        return {ground: run(ground, one.rng) for ground in one.grounds}

    def outcomes(
        self, stretch: Stretch, done: list[tuple[_Round, dict[Ground, pd.DataFrame]]]
    ) -> pd.DataFrame:
        """Of the rounds on this stretch. A first matching tells which rivals its rows lack."""

        def matched(ground: Ground, rivals: pd.DataFrame) -> pd.DataFrame:
            parts = [
                scoring.outcomes(one.molecules, rivals, tables[ground], self.radius)
                for one, tables in done
                if one.stretch is stretch and ground in tables
            ]
            return pd.concat(parts).assign(ground=ground)

        rng = np.random.default_rng([self.job.settings.seed, stretch.span.start])
        unseen = like_the_lost(stretch, matched("movie", stretch.rows), rng)
        rivals = pd.concat([stretch.rows, unseen])
        return pd.concat(matched(g, rivals if g == "movie" else rivals[:0]) for g in _GROUNDS)

    def report(self, tried: pd.DataFrame, attrs: dict[Any, Any]) -> Assessment:
        rows, edges = pd.concat([each.molecules for each in self.stretches]), self.edges
        floor = float(edges[max(np.digitize(rows["photons"].quantile(_DIM), edges) - 1, 0)])
        tried = tried.assign(step=np.digitize(tried["photons"], edges) - 1)
        trials = {name: scoring.centred(tried[tried["ground"] == name]) for name in _GROUNDS}
        real = trials["movie"]
        if not real["found"][real["photons"] >= floor].any():
            raise PsfitError(
                f"None of the {len(real):,} added molecules was found, so the movie's rows are "
                "unlikely to be molecules: check the camera, the threshold and any calibration."
            )
        real = trials["movie"] = real.assign(
            weight=scoring.weights_of(real, rows, edges, self.radius)
        )
        bright = {
            name: _as_bright_as(trial[trial["photons"] >= floor], real)
            for name, trial in trials.items()
        }
        figures = scoring.figures_of(bright["movie"])
        misses = {name: scoring.median_miss(trial, self.radius) for name, trial in bright.items()}
        # Each cause adds its own variance to that of the next.
        costs = -np.diff(np.square(list(misses.values())), append=0)
        has_curves = self.job.angle is not None
        more = {"median_miss": misses, "radius": self.radius, "has_width_curves": has_curves}
        return Assessment(
            found=figures["found"],
            error=figures["error"],
            covered=figures["covered"],
            z_error_nm=figures.get("z_error_nm"),
            limit=_CAUSES[costs.argmax()],
            min_photons=floor,
            table=_by_brightness(real, edges),
            attrs=attrs | {"assessment": figures | more},
        )


def _as_bright_as(trial: pd.DataFrame, real: pd.DataFrame) -> pd.DataFrame:
    """`trial`, weighted to the same mix of brightnesses."""
    shares = trial["weight"] / trial.groupby("step")["weight"].transform("sum")
    return trial.assign(weight=shares * trial["step"].map(real.groupby("step")["weight"].sum()))


def _by_brightness(tried: pd.DataFrame, edges: Doubles) -> pd.DataFrame:
    rows = []
    for step in np.unique(tried["step"]):
        part = tried[tried["step"] == step]
        extent = {"min_photons": edges[step], "max_photons": edges[step + 1], "added": len(part)}
        rows.append(extent | scoring.figures_of(part))
    return pd.DataFrame(rows)
