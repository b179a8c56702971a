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
from picasso import io, postprocess, render

import napari_psfit as psfit
from napari_psfit.analysis.region import Region, save_regions
from napari_psfit.base.table import FIT_COLUMNS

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


def check_picks(folder):
    """Picasso's own functions find the rows that ours do, in picks that we wrote."""
    _, locs, _ = next(cases())
    circles = [Region.circle(np.array(centre), 4) for centre in [(10.0, 12.0), (25.0, 45.0)]]
    others = [
        Region(np.array([(3.0, 3), (5, 30), (22, 9)])),
        Region.circle(np.array([30.0, 40]), 6),
    ]
    agree = []
    for regions in (circles, others):
        table, file = str(folder / "picked.hdf5"), str(folder / "picks.yaml")
        psfit.write_localizations(psfit.select(locs, regions, action="number"), table)
        save_regions(regions, file, 108.0)
        seen, info = io.load_locs(table)
        picks, shape, size = io.load_picks(file, 108.0)
        bare = seen.drop(columns="group")
        picked = postprocess.picked_locs(bare, info, picks, shape, size and size / 2)
        theirs, ours = [len(one) for one in picked], np.bincount(seen["group"] + 1)[1:].tolist()
        print(f"{shape} picks hold {theirs} rows for Picasso, and our groups {ours}.")
        agree.append(np.allclose(theirs, ours, atol=2))
    return all(agree)


def check_events(folder):
    """Picasso's dark times of our merged rows are those of its own linking."""
    frames = np.flatnonzero(np.random.default_rng(0).random(300) < 0.25) + 5
    locs = pd.DataFrame({"frame": frames, "y": 5.0, "x": 5.0, "y_err": 0.1, "x_err": 0.1})
    locs.attrs = {"pixel_size_nm": 108.0, "movie_shape": [400, HEIGHT, WIDTH]}
    events = []
    for table in (psfit.merge(locs, max_gap=1), locs):
        psfit.write_localizations(table.assign(photons=100.0), folder / "events.hdf5")
        seen, info = io.load_locs(str(folder / "events.hdf5"))
        seen = seen if "len" in seen else postprocess.link(seen, info, 0.5, 1)
        events.append(postprocess.compute_dark_times(seen)[["len", "n", "dark"]].to_numpy())
    agree = np.array_equal(*events)
    print(f"len, n and dark time of {len(events[0])} events {'agree' if agree else 'DIFFER'}.")
    return agree


def main():
    print(
        f"| Table of {ROWS:,} rows | Loaded | Rendered | Moved | Most, px | Warnings | Lossless |"
    )
    print("|---|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        passed = [check(*case, Path(folder)) for case in cases()]
        passed += [check_picks(Path(folder)), check_events(Path(folder))]
    sys.exit(0 if all(passed) else 1)


if __name__ == "__main__":
    main()
