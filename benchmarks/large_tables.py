"""Time and peak memory of the commands that go from file to file, on 10 and 100 million rows.

The table has all columns of a 3D run, from blinks on 512×512 pixels under a known drift, so the
results are checked too. 100 million rows need 40 GB of scratch disk. `memory` instead measures what
`correct_drift` and `merge` add to a table that is in memory.

    python benchmarks/large_tables.py [parquet|hdf5|csv|memory] [MILLIONS OF ROWS ...]
"""

import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
from movie_memory import MEASURED

import napari_psfit as psfit
from napari_psfit.base.table import FIT_COLUMNS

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


def command(*arguments):
    start = time.perf_counter()
    run = subprocess.run([sys.executable, "-c", MEASURED, *arguments], capture_output=True)
    if run.returncode:
        sys.exit(run.stderr.decode())
    *words, peak = run.stdout.decode().splitlines()
    seconds, said = time.perf_counter() - start, words[0].partition(" Wrote")[0]
    print(f"| `{arguments[0]}` | {seconds:.0f} s | {int(peak) / 1e9:.2f} GB | {said} |", flush=True)


def file_to_file(rows, folder, suffix):
    table, made, curve = folder / f"table.{suffix}", folder / f"made.{suffix}", folder / "drift.csv"
    start = time.perf_counter()
    psfit.write_localizations(blocks(rows), table)
    size, seconds = table.stat().st_size / 1e9, time.perf_counter() - start
    print(f"\n{rows:,} rows, {size:.1f} GB of {suffix}, made and written in {seconds:.0f} s\n")
    print("| Command | Time | Peak memory | Result |\n|---|---|---|---|", flush=True)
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
            file_to_file(int(count * 1e6), Path(folder), kind)


if __name__ == "__main__":
    main(*sys.argv[1:])
