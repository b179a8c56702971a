"""From a row of a refined table back to the fit that it came from."""

from __future__ import annotations

from pathlib import Path, PureWindowsPath
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from napari_psfit.base.errors import PsfitError
from napari_psfit.io.movies import as_movie
from napari_psfit.io.settings_file import settings_from
from napari_psfit.plugin.models.result import Version

_SAME_MOLECULE = 1.0  # pixels
_jobs: WeakKeyDictionary[Version, Any] = WeakKeyDictionary()


def view_of(version: Version, label: int, image: Any | None) -> tuple[Any, Any, Any]:
    """The photons, the model and the residual around the row with this index label."""
    from napari_psfit.pipeline.spot_view import unlinked, view_spot

    first = version.chain[0]
    job = version.job or _jobs.get(first) or _jobs.setdefault(first, _job_of(first, image))
    fits, position = original_fit(version, label)
    has_past = version.job is None and first.base.attrs.get("history")
    if job.settings.link_frames or has_past:  # so that the rows are not their frame's own fits
        row, job = fits.iloc[position], unlinked(job) if job.settings.link_frames else job
        _, fits = job.preview(int(row["frame"]))
        y, x = (row[axis] + row.get(f"{axis}_drift", 0) for axis in "yx")
        distance = np.hypot(fits["y"] - y, fits["x"] - x).to_numpy()
        if any(step.get("step") in ("align", "move") for step in has_past or ()):
            distance = np.where(np.isclose(fits["photons"], row["photons"], 1e-4), 0, np.inf)
        if not (distance < _SAME_MOLECULE).any():
            raise PsfitError("No fit of this molecule's first frame, on its own, matches it.")
        position = int(distance.argmin())
    return view_spot(job, fits, position)


def _job_of(first: Version, image: Any | None) -> Any:
    """The job of a table that was fitted elsewhere or earlier, on `image` or its recorded movie."""
    from napari_psfit.pipeline.job import Job

    attrs, source = first.base.attrs, first.base.attrs.get("source")
    if "channels" in attrs and first.run is not None:
        from napari_psfit.pipeline.samples import joint_job

        movies = [
            as_movie(one["source"], one["index"]) for one in attrs["channels"] if one["source"]
        ]
        if movies:
            return joint_job(movies, first.run)
    elif "settings" in attrs and "channels" not in attrs:
        for given in (image, source if source and Path(source).exists() else None):
            movie = None if given is None else as_movie(given, attrs.get("index"))
            if movie is None or len(movie) != attrs["movie_shape"][0]:
                continue
            if not (source and movie.path) or movie.path.name == PureWindowsPath(source).name:
                idle = {"device": None, "threads": None}
                return Job(movie, settings_from(attrs["settings"] | idle, Path()))
    raise PsfitError("To see pixels and model, open the movie that PSFIT made this table from.")


def original_fit(version: Version, label: int) -> tuple[pd.DataFrame, int]:
    """The untouched fits of a row's frame, and which of them the row stems from.

    Drift correction moves a row but keeps its photons, and merging changes those but hardly moves
    it, so one or the other leads back through each step. A merged row leads to its first frame.
    """
    row = None
    while True:
        if version.edit is None:  # one with edits has the base of the version before it
            if row is None and label not in version.base.index:
                raise PsfitError("This point was added by hand, so it has no fit.")
            row = version.base.loc[label] if row is None else row
            fits = version.base[version.base["frame"].to_numpy() == row["frame"]]
            position = _most_like(row, fits)
            row = fits.iloc[position]
            if version.previous is None:
                return fits.reset_index(drop=True), position
        assert version.previous is not None
        version = version.previous


def describe_row(row: Any, pixel_size_nm: float | None) -> str:
    size, unit = (1.0, "px") if pixel_size_nm is None else (pixel_size_nm, "nm")
    parts = {
        "frame": ("frame {:.0f}", 1),
        "n_frames": ("seen in {:.0f}", 1),
        "photons": ("{:,.0f} photons", 1),
        "background": ("background {:.1f}", 1),
        "x_err": (f"x ±{{:.3g}} {unit}", size),
        "y_err": (f"y ±{{:.3g}} {unit}", size),
        "z_nm": ("z {:.0f} nm", 1),
        "chi2": ("χ² {:.2f}", 1),
    }
    known = {
        name: row[name] for name in parts if isinstance(row.get(name), np.number | float | int)
    }
    facts = (parts[name][0].format(value * parts[name][1]) for name, value in known.items())
    return ",  ".join(fact.replace(" ", "\N{NO-BREAK SPACE}") for fact in facts)


def _most_like(row: Any, fits: pd.DataFrame) -> int:
    if fits.empty:
        raise PsfitError("This point was edited by hand, and no fit matches it.")
    distance = np.hypot(fits["y"] - row["y"], fits["x"] - row["x"]).to_numpy()
    return int(np.lexsort((distance, fits["photons"].to_numpy() != row["photons"]))[0])
