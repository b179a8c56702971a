"""Peak memory of ``psfit localize`` on a 1 GB and a 10 GB movie. It needs 10 GB of scratch disk.

The movies are OME-TIFFs of 512×512 frames with 20 molecules each. The peak is the largest resident
size of the whole process, as the system reports it, with the compiled code already cached.
"""

import subprocess
import sys
import tempfile
import time
from itertools import cycle, islice
from pathlib import Path

import h5py
import tifffile

from napari_psfit.simulate import random_spots, simulate_movie

BLOCK = (40, 512, 512)
MEASURED = """
import sys
from napari_psfit.cli import main
main(sys.argv[1:], standalone_mode=False)
if sys.platform == "win32":
    import psutil
    print(psutil.Process().memory_info().peak_wset)
else:
    import resource
    scale = 1 if sys.platform == "darwin" else 1024
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * scale)
"""


def measure(folder, block, gigabytes):
    """The row of the table for a movie of this size."""
    movie, table = folder / "run.ome.tif", folder / "run.hdf5"
    count = int(gigabytes * 1e9) // block[0].nbytes + 1
    tifffile.imwrite(
        movie,
        islice(cycle(block), count),
        shape=(count, *block.shape[1:]),
        dtype=block.dtype,
        bigtiff=True,
        metadata={"axes": "TYX", "PhysicalSizeX": 0.108, "PhysicalSizeY": 0.108},
    )
    arguments = ["localize", movie, "-o", table, "--overwrite", "--quiet"]
    start = time.perf_counter()
    run = subprocess.run([sys.executable, "-c", MEASURED, *arguments], capture_output=True)
    seconds = time.perf_counter() - start
    if run.returncode:
        sys.exit(run.stderr.decode())
    peak, size = int(run.stdout.split()[-1]), movie.stat().st_size
    with h5py.File(table) as file:
        rows = len(file["locs"])
    return (
        f"| {size / 1e9:.1f} GB | {count:,} | {rows:,} | {table.stat().st_size / 1e6:.0f} MB "
        f"| {peak / 1e6:.0f} MB | {peak / size:.3f} | {seconds:.0f} s |"
    )


def main():
    block = simulate_movie(random_spots(BLOCK, 20), BLOCK)
    with tempfile.TemporaryDirectory() as folder:
        measure(Path(folder), block, 0.02)  # compiles
        print("| Movie | Frames | Rows | Table | Peak memory | Peak / movie | Time |")
        print("|---|---|---|---|---|---|---|")
        for gigabytes in (1, 10):
            print(measure(Path(folder), block, gigabytes), flush=True)


if __name__ == "__main__":
    main()
