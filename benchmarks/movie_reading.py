"""Megapixels a second that one thread reads, against each format's own library.

The files are in the system's cache. Both sides open the file, read all of it in pieces of
4 megapixels, and deliver this machine's byte order. The time is the best of three, in CPU seconds.
"""

import logging
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
import tifffile

import napari_psfit as psfit

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from movie_files import write_micromanager

PIXELS = 2**26
PIECE = 2**22


def ours(path, spans):
    movie = psfit.open_movie(path)
    return sum(len(movie.read(span.start, span.stop)) for span in spans)


def with_tifffile(path, spans):
    with tifffile.TiffFile(path) as tif:
        return sum(len(tif.asarray(key=span, series=0, maxworkers=1)) for span in spans)


def with_h5py(path, spans):
    with h5py.File(path) as file:
        return sum(len(file["frames"][span]) for span in spans)


def with_numpy(path, spans):
    array = np.load(path, mmap_mode="r")
    return sum(len(np.array(array[span])) for span in spans)


def tiff(**options):
    return lambda path, data: tifffile.imwrite(path, data, metadata={"axes": "TYX"}, **options)


def micromanager(path, data):
    write_micromanager(path, data, [(0, 0, i, 0) for i in range(len(data))], {"Frames": len(data)})


def hdf5(path, data):
    with h5py.File(path, "w") as file:
        file["frames"] = data


CASES = [
    ("ImageJ TIFF, big-endian", "a.tif", tiff(imagej=True, byteorder=">"), with_tifffile),
    ("OME-TIFF", "a.ome.tif", tiff(), with_tifffile),
    ("Micro-Manager", "a_MMStack.ome.tif", micromanager, with_tifffile),
    ("TIFF, zstd", "z.tif", tiff(compression="zstd"), with_tifffile),
    ("HDF5", "a.h5", hdf5, with_h5py),
    (".npy", "a.npy", np.save, with_numpy),
]


def speed(read, path, data):
    step = PIECE // data[0].size
    spans = [slice(at, at + step) for at in range(0, len(data), step)]
    times = []
    for _ in range(3):
        start = time.process_time()
        assert read(path, spans) == len(data)
        times.append(time.process_time() - start)
    return data.size / min(times) / 1e6


def main():
    logging.getLogger("tifffile").setLevel(logging.ERROR)
    pixels = np.tile(np.random.default_rng(0).poisson(120, PIECE).astype("u2"), PIXELS // PIECE)
    print("| Format | Frame | psfit, Mpx/s | Peer | Peer, Mpx/s | Ratio |")
    print("|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for label, name, write, peer in CASES:
            for side in (64, 512):
                path, data = Path(folder, name), pixels.reshape(-1, side, side)
                write(path, data)
                mine, theirs = speed(ours, path, data), speed(peer, path, data)
                print(
                    f"| {label} | {side}² | {mine:,.0f} | {peer.__name__.removeprefix('with_')} "
                    f"| {theirs:,.0f} | {mine / theirs:.1f} |",
                    flush=True,
                )
                path.unlink()


if __name__ == "__main__":
    main()
