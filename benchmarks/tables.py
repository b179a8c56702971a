"""Time to write and read a million localizations, as a ratio to pandas and h5py.

Each peer handles the same columns between a DataFrame and the disk, and converts and checks
nothing. Our writes also wait for the disk, so the peers' are made to. Times are the best of a few.

    python benchmarks/tables.py [ROWS]
"""

import os
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
import pandas as pd

import napari_psfit as psfit
from napari_psfit.base.table import FIT_COLUMNS


def make_table(rows):
    rng = np.random.default_rng(0)
    locs = pd.DataFrame({name: rng.uniform(0.01, 250, rows) for name in FIT_COLUMNS}, dtype="f4")
    locs = locs.astype(float)  # as localize gives it: fitted in float32, with positions in float64
    locs[["y", "x"]] += 1 / 3
    locs.insert(0, "frame", np.sort(rng.integers(0, 20_000, rows)))
    locs.attrs = {"pixel_size_nm": 108.0, "movie_shape": [20_000, 256, 256]}
    return locs


def seconds(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def report(task, ours, peer, theirs, repeats):
    mine, other = np.min([(seconds(ours), seconds(theirs)) for _ in range(repeats)], axis=0)
    print(f"| {task} | {mine:.3f} | {peer} | {other:.3f} | {mine / other:.2f} |", flush=True)


def sync(path):
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def time_csv(locs, folder):
    ours, theirs = folder / "ours.csv", folder / "theirs.csv"

    def pandas_write():
        locs.to_csv(theirs, index=False)
        sync(theirs)

    def read():
        assert len(psfit.read_localizations(ours, pixel_size_nm=108)) == len(locs)

    report("Write CSV", lambda: psfit.write_localizations(locs, ours), "pandas", pandas_write, 1)
    report("Read our CSV", read, "pandas", lambda: pd.read_csv(ours), 2)
    (folder / "ours.csv.json").unlink()
    report("Read another tool's CSV", read, "pandas", lambda: pd.read_csv(ours), 2)


def time_hdf5(locs, folder):
    ours, theirs = folder / "ours.hdf5", folder / "theirs.hdf5"

    def h5py_write():
        with h5py.File(theirs, "w") as file:
            file["locs"] = locs.to_records(index=False)
        sync(theirs)

    def h5py_read():
        with h5py.File(ours) as file:
            return pd.DataFrame(file["locs"][()])

    def read():
        assert len(psfit.read_localizations(ours)) == len(locs)

    report("Write HDF5", lambda: psfit.write_localizations(locs, ours), "h5py", h5py_write, 5)
    report("Read our HDF5", read, "h5py", h5py_read, 5)
    with h5py.File(ours, "a") as file:
        del file["psfit"]
    report("Read Picasso's HDF5", read, "h5py", h5py_read, 5)


def main():
    locs = make_table(int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000)
    print(f"{len(locs):,} rows of {locs.shape[1]} columns\n")
    print("| Task | napari-psfit, s | Peer | Peer, s | Ratio |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        time_csv(locs, Path(folder))
        time_hdf5(locs, Path(folder))


if __name__ == "__main__":
    main()
