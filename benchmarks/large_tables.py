"""Time and peak memory of the commands that go from file to file, on 10 and 100 million rows.

The table has all columns of a 3D run, from blinks on 512×512 pixels under a known drift, so the
results are checked too. 100 million rows need 40 GB of scratch disk. `memory` instead measures what
`correct_drift` and `merge` add to a table that is in memory, and `localize` makes so many rows from
a movie, whose files are all links to one.

    python benchmarks/large_tables.py [parquet|hdf5|csv|memory|localize] [MILLIONS OF ROWS ...]
"""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import tifffile
from movie_memory import MEASURED

import napari_psfit as psfit
from napari_psfit.base.table import FIT_COLUMNS
from napari_psfit.simulate import simulate_movie

SIDE, BLINKS_A_FRAME, BLOCK, LONGEST, ERROR = 512, 500, 100, 3, 0.08
ROWS_A_FRAME = BLINKS_A_FRAME * (1 + LONGEST) // 2


def drift_at(frame, frames):
    return 2 * frame / frames, np.sin(4 * frame / frames)


def blocks(rows):
    rng, frames = np.random.default_rng(0), rows // ROWS_A_FRAME
    sites = rng.uniform((5, 5, -300), (SIDE - 5, SIDE - 5, 300), (100_000, 3))
    for first in range(0, frames, BLOCK):
        start = rng.integers(first, first + BLOCK, BLINKS_A_FRAME * BLOCK)
        length = np.minimum(rng.integers(1, LONGEST + 1, len(start)), first + BLOCK - start)
        blink = np.repeat(np.arange(len(start)), length)
        frame = start[blink] + np.arange(len(blink)) - (np.cumsum(length) - length)[blink]
        place = sites[rng.integers(0, len(sites), len(start))][blink]
        y, x, z = rng.normal(place, (ERROR, ERROR, 20)).T
        dy, dx = drift_at(frame, frames)
        locs = pd.DataFrame({name: rng.uniform(1, 2, len(y)) for name in FIT_COLUMNS}, dtype="f4")
        locs = locs.astype(float).assign(y=y + dy, x=x + dx, z_nm=z, z_err_nm=20.0, n_emitters=1)
        locs = locs.assign(y_err=ERROR, x_err=ERROR, photons=1000 * locs["photons"])
        locs.insert(0, "frame", frame)
        locs.attrs = {"pixel_size_nm": 100.0, "movie_shape": [frames, SIDE, SIDE]}
        yield locs.sort_values("frame")


def cpu_seconds():
    """Of the commands so far. Windows does not tell those, so there it is the clock."""
    times = os.times()
    return time.perf_counter() if os.name == "nt" else times.children_user + times.children_system


def command(*arguments):
    start = cpu_seconds()
    run = subprocess.run([sys.executable, "-c", MEASURED, *arguments], capture_output=True)
    if run.returncode:
        sys.exit(run.stderr.decode())
    *words, peak = run.stdout.decode().splitlines()
    seconds, said = cpu_seconds() - start, words[0].partition(" Wrote")[0].partition(" -> ")[0]
    print(f"| `{arguments[0]}` | {seconds:.0f} s | {int(peak) / 1e9:.2f} GB | {said} |", flush=True)


def file_to_file(rows, folder, suffix):
    table, made, curve = folder / f"table.{suffix}", folder / f"made.{suffix}", folder / "drift.csv"
    start = time.perf_counter()
    psfit.write_localizations(blocks(rows), table)
    size, seconds = table.stat().st_size / 1e9, time.perf_counter() - start
    print(f"\n{rows:,} rows, {size:.1f} GB of {suffix}, made and written in {seconds:.0f} s\n")
    print("| Command | CPU time | Peak memory | Result |\n|---|---|---|---|", flush=True)
    command("drift", table, "-o", made, "--save-curve", curve)
    made.replace(table)
    for side in folder.glob("made.*"):
        side.replace(folder / side.name.replace("made", "table"))
    for arguments in (["merge"], ["filter", "--keep", "photons=1200:"]):
        command(*arguments, table, "-o", made)
        made.unlink()
    command("render", table, "-o", folder / "picture.tif")
    found = pd.read_csv(curve)
    miss = found[["y", "x"]] - np.transpose(drift_at(found["frame"], rows // ROWS_A_FRAME))
    print(f"\nThe drift is off by {100 * np.sqrt(miss.var().sum()):.2f} nm RMS.", flush=True)


def localizing(rows, folder):
    """Molecules that do not overlap, each fitted alone, which gives the most rows a second."""
    rng, shape = np.random.default_rng(0), (256, 256, 256)
    grid = np.mgrid[:256, 5:244:8, 5:244:8].reshape(3, -1).T
    place = grid[:, 1:] + rng.uniform(0, 8, (256, 2))[grid[:, 0]]
    truth = pd.DataFrame({"frame": grid[:, 0], "y": place[:, 0], "x": place[:, 1]})
    movie = simulate_movie(truth.assign(photons=2000.0, sigma_y=1.0, sigma_x=1.0), shape)
    tifffile.imwrite(first := folder / "run.tif", np.tile(movie, (8, 1, 1)))
    for number in range(1, -(-rows // (8 * len(truth)))):
        first.with_name(f"run-file{number + 1:03}.tif").hardlink_to(first)
    flags = "--offset 100 --photons-per-adu 0.5 --pixel-size-nm 108 --box 7 --psf-sigma 1"
    flags += " --threshold 8 --max-emitters 1 --quiet"
    command("localize", first, "-o", folder / "run.parquet", *flags.split())


def in_memory(rows):
    parts = list(blocks(rows))
    locs = pd.concat(parts, ignore_index=True)
    size = locs.memory_usage().sum()
    for function in (psfit.correct_drift, psfit.merge):
        function(parts[0])  # compiles
        tracemalloc.start()  # which sees the arrays of NumPy and Numba
        start = time.perf_counter()
        function(locs)
        seconds, peak = time.perf_counter() - start, tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(
            f"{function.__name__} of {len(locs):,} rows, {size / 1e6:,.0f} MB: adds "
            f"{peak / size:.2f} times that, in {seconds:.1f} s",
            flush=True,
        )


def main(kind="parquet", *millions):
    for count in map(float, millions or ((2, 10) if kind == "memory" else (10, 100))):
        if kind == "memory":
            in_memory(int(count * 1e6))
            continue
        with tempfile.TemporaryDirectory() as folder:
            if kind == "localize":
                localizing(int(count * 1e6), Path(folder))
            else:
                file_to_file(int(count * 1e6), Path(folder), kind)


if __name__ == "__main__":
    main(*sys.argv[1:])
