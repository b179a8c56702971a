"""Picasso loads and renders our HDF5 files, and we read what Picasso saves of them.

Needs Picasso (the dependency group "benchmarks"). Exits with 1 if a row is lost or misplaced.

    python benchmarks/picasso_files.py
"""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from picasso import io, render

import napari_psfit as psfit
from napari_psfit.table import FIT_COLUMNS

ROWS = 10_000
HEIGHT, WIDTH = 40, 60


def cases():
    """Tables, each with how far in pixels Picasso may see a row from where it is."""
    rng = np.random.default_rng(0)
    locs = pd.DataFrame({name: rng.uniform(0.05, 2, ROWS) for name in FIT_COLUMNS}, dtype="f4")
    locs["frame"] = np.sort(rng.integers(0, 100, ROWS))
    locs["y"], locs["x"] = rng.uniform(0, [HEIGHT - 0.5, WIDTH - 0.5], (ROWS, 2)).T.astype("f4")
    locs.attrs = {"pixel_size_nm": 108.0, "movie_shape": [100, HEIGHT, WIDTH]}
    gaps = np.where(rng.random(ROWS) < 0.1, np.nan, rng.normal(size=ROWS))
    bare = locs[["y", "x"]].copy()
    bare.attrs = {}

    yield "Plain fits", locs, 0
    yield "In float64", locs.assign(x=locs.x.astype(float) + 1e-3 / 3), 4e-6
    yield "3D", locs.assign(z_nm=rng.uniform(-400, 400, ROWS), z_err_nm=20.0), 0
    yield "NaN, infinity and text in extra columns", locs.assign(a=gaps, b=np.inf, c="Cy5"), 0
    yield (
        "NaN and negative errors, photons and z",
        locs.assign(x_err=gaps, photons=gaps, z_nm=gaps),
        0,
    )
    yield "Negative ellipticity", locs.assign(ellipticity=-0.1), 0
    yield (
        "Past the far edges, as after drift correction",
        locs.assign(x=locs.x + 5, y=locs.y + 5),
        0,
    )
    yield "Only x and y, and no attrs", bare, 0
    # Picasso drops every row below 0, so these can only be shown at 0.
    yield "From -0.5, the frame's near edges", locs.assign(x=locs.x - 0.5, y=locs.y - 0.5), 0.50001


def check(name, locs, tolerance, folder):
    path, again = folder / "ours.hdf5", folder / "again.hdf5"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", psfit.PsfitWarning)
        psfit.write_localizations(locs, path)
    seen, info = io.load_locs(str(path))
    drawn, _ = render.render(seen, info, disp_px_size=50)
    io.save_locs(str(again), seen, info)
    back = psfit.read_localizations(again)

    ours, theirs = locs[["y", "x"]].to_numpy(float), seen[["y", "x"]].to_numpy(float)
    errors = np.abs(theirs - ours).max(axis=1) if len(seen) == len(locs) else np.full(ROWS, np.inf)
    exact = psfit.read_localizations(path).equals(locs)
    print(
        f"| {name} | {len(seen):,} | {drawn:,} | {np.sum(errors > 4e-6):,} | {errors.max():.2g} | "
        f"{len(caught)} | {'yes' if exact else 'NO'} |"
    )
    inside = (ours >= 0).all(axis=1)
    placed = errors.max() <= tolerance and errors[inside].max() <= 4e-6
    return placed and exact and drawn == ROWS and np.array_equal(back[["y", "x"]], theirs)


def main():
    print(
        f"| Table of {ROWS:,} rows | Loaded | Rendered | Moved | Most, px | Warnings | Lossless |"
    )
    print("|---|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        passed = [check(*case, Path(folder)) for case in cases()]
    sys.exit(0 if all(passed) else 1)


if __name__ == "__main__":
    main()
