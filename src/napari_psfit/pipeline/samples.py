"""A recipe's inputs: which files are one sample, and the table of each of its channels."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Generator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

import napari_psfit as psfit
from napari_psfit.base.errors import Keyword, PsfitError, worded
from napari_psfit.io.atomic import as_path
from napari_psfit.io.movies import Movie, first_file, is_movie, open_stack
from napari_psfit.io.tables import EXTENSIONS, is_table
from napari_psfit.pipeline.outputs import check_finished, fingerprint
from napari_psfit.pipeline.recipe import WORD, Recipe
from napari_psfit.pipeline.table_files import content_of, digest
from napari_psfit.progress import taking_notes
from napari_psfit.settings import Settings

if TYPE_CHECKING:
    from napari_psfit.pipeline.job import Chunk, Job
    from napari_psfit.pipeline.stream import Stream

Files = tuple[Path, ...]
Chunks = Callable[["Stream", str], Generator["Chunk", None, None]]


def samples_of(inputs: Any, channels: Sequence[str]) -> list[Files]:
    """The files of each sample. Any one of them stands for all, if `channels` name the others."""
    samples = []
    for one in [inputs] if isinstance(inputs, str | os.PathLike) else inputs:
        paths = [as_path(p).absolute() for p in (one if isinstance(one, list | tuple) else [one])]
        if len(paths) == 1 and channels:
            paths = _with_partners(paths[0], channels)
        samples.append(tuple(path if holds_table(path) else first_file(path) for path in paths))
    if not samples or not all(samples):
        raise PsfitError("There is no input: give movies or tables.")
    return list(dict.fromkeys(samples))


def holds_table(path: Path) -> bool:
    """Or is named as one, so that a damaged table is refused as a table."""
    return is_table(path) or (path.suffix.lower() in EXTENSIONS and not is_movie(path))


class Sample:
    """One sample's files, opened as far as it takes to tell whether they have changed."""

    def __init__(self, files: Files, recipe: Recipe) -> None:
        self.files, self._recipe = files, recipe
        self.is_of_tables = holds_table(files[0])
        if any(holds_table(path) != self.is_of_tables for path in files):
            raise PsfitError("Some of its channels are movies and some tables: give one kind.")
        self._movies = [] if self.is_of_tables else self._open()
        count = len(files) if self.is_of_tables else len(self._movies)
        wanted = len(recipe.channels) or len(recipe.settings)
        if wanted not in (1, count) and not (recipe.calibration and count == 1):
            words = " or ".join(map(repr, recipe.channels))
            cure = f"its name lacks {words}" if words else "name their files' words in channels"
            raise PsfitError(f"The recipe is for {wanted} channels, and this has {count}: {cure}.")
        count = 1 if recipe.calibration and self._movies else count
        usual = [f"channel {k}" for k in range(count)] if count > 1 else [""]
        self.names = list(recipe.channels) if len(recipe.channels) == count > 1 else usual

    def stamp(self) -> list[Any]:
        """Of the files' contents, which stays the same when they are moved."""
        if self.is_of_tables:
            return [digest(path) for path in self.files]
        return [fingerprint(movie, Settings())["movie"] for movie in self._movies]

    def tables(self, kept: Sequence[Path], chunks: Chunks, notes: list[str]) -> list[pd.DataFrame]:
        """Those of movies are saved as `kept`, and are not made again while those still hold."""
        size = self._recipe.pixel_size_nm
        if self.is_of_tables:
            return [psfit.read_localizations(path, pixel_size_nm=size) for path in self.files]
        tables = [self._localized(k, path, chunks) for k, path in enumerate(kept)]
        for name, table in zip(self.names, tables, strict=True):
            notes += [f"{name}: {one}" if name else one for one in table.attrs.pop("doubts", [])]
        return tables

    def _open(self) -> list[Movie]:
        if self._recipe.why_no_movies:
            raise PsfitError(f"The recipe is for tables only, as {self._recipe.why_no_movies}.")
        if self._recipe.needs_calibration and not self._recipe.calibration:
            words = "The recipe's channels were fitted together: give their {}."
            raise PsfitError(worded(words, Keyword("calibration")))
        stacks, index = [open_stack(path) for path in self.files], dict(self._recipe.index)
        count = dict(zip(stacks[0].axes, stacks[0].shape, strict=True)).get("channel", 1)
        if len(stacks) == 1 and count > 1 and "channel" not in index:
            return [Movie(stacks[0], index | {"channel": k}) for k in range(count)]
        return [Movie(stack, index) for stack in stacks]

    def _localized(self, number: int, kept: Path, chunks: Chunks) -> pd.DataFrame:
        settings, calibration = self._recipe.settings_of(number), self._recipe.calibration
        digests = fingerprint(self._movies[number], settings)
        if calibration:
            cameras = [one.describe()["camera"] for one in self._recipe.settings]
            digests["together"] = repr([self.stamp(), content_of(Path(calibration)), cameras])
        try:
            check_finished(kept, settings, digests)
            return psfit.read_localizations(kept)
        except PsfitError:  # there is none, or it is of other settings
            from napari_psfit.pipeline.job import Job, doubts_of_table
            from napari_psfit.pipeline.sinks import written_run
            from napari_psfit.pipeline.stream import Stream

        with taking_notes() as notes:
            movies = self._movies
            job = joint_job(movies, self._recipe) if calibration else Job(movies[number], settings)
            stream, name = Stream.of(job), self.files[number % len(self.files)].name
            with written_run(stream, kept, chunks(stream, name), lambda _: None, digests) as table:
                doubts = [*job.survey.doubts, *notes, *doubts_of_table(table)]
                table.attrs.update(fingerprint=digests, doubts=list(map(str, doubts)))
        return psfit.read_localizations(kept)


def joint_job(movies: Sequence[Movie], recipe: Recipe) -> Job:
    """The job that fits `movies` together, by the recipe's calibration."""
    from napari_psfit.calibration.ipalm_calibration import IpalmCalibration
    from napari_psfit.pipeline.channel_job import channel_job
    from napari_psfit.pipeline.ipalm import ipalm_job

    calibration = psfit.read_calibration(str(recipe.calibration))
    each = [recipe.settings_of(k).camera for k in range(len(recipe.settings))]
    return (ipalm_job if isinstance(calibration, IpalmCalibration) else channel_job)(
        list(movies), calibration, recipe.settings_of(0), cameras=each if each[1:] else None
    )


def _with_partners(path: Path, channels: Sequence[str]) -> list[Path]:
    """The word may stand in the file's name, in its folder's, or in both."""
    tail = f"{path.parent.name}/{path.name}"
    for text in (path.name, tail):
        if own := [word for word in WORD.findall(text) if word in channels]:
            word = re.compile(rf"(?<![^\W_]){re.escape(own[-1])}(?![^\W_])")
            found = []
            for other in channels:
                in_name = path.with_name(other.join(word.split(path.name)))
                in_both = path.parent.parent / other.join(word.split(tail))
                found.append(in_name if text != tail and in_name.exists() else in_both)
            return found
    return [path]
