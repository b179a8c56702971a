"""Speed on the CPU beside Picasso, with accuracy; and on real cards where there are any.

`--parts` runs only some of it. `--cpu avx2` holds both programs to AVX2.
"""

import common  # isort: skip

import argparse
import logging
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
import peer_movies
import tifffile
from fit_truth import CASES, accuracy
from matching import score
from picasso import localize
from scenes import SCMOS

import napari_psfit as psfit
from napari_psfit.compute.cuda.gpu import find_gpus
from napari_psfit.pipeline.job import Job
from napari_psfit.settings import Settings
from napari_psfit.simulate import random_spots, simulate_movie, simulate_rois

timed = common.timed
CARDS = [f"cuda:{gpu.index}" for gpu in find_gpus(required=False)]


def picasso_mle(rois):
    theta = localize.fit_spots_gauss(rois, mle=True)
    return pd.DataFrame({"x": theta[:, 1], "y": theta[:, 2], "x_err": np.nan})


def roi_fits():
    fitters = {
        "Picasso MLE, without errors": picasso_mle,
        "psfit, 1 thread": lambda rois: psfit.fit_rois(rois, device="cpu", threads=1),
        "psfit, 2 threads": lambda rois: psfit.fit_rois(rois, device="cpu", threads=2),
        **{f"psfit, {c}": lambda rois, c=c: psfit.fit_rois(rois, device=c) for c in CARDS},
    }
    cases = {name: simulate_rois(20_000, **case) for name, case in CASES.items()}
    rows, peer = [], None
    for name, fit in fitters.items():
        cells = []
        for rois, truth in cases.values():
            fits = fit(rois)
            fits["status"] = fits.get(
                "status", np.where(np.isfinite(fits["x"] + fits["y"]), "ok", "")
            )
            cells.append("{:.3f} / {:.2%}".format(*accuracy(fits, truth, 11)))
        rois = np.tile(cases["usual"][0], (25 if "psfit" in name else 1, 1, 1))
        rate = len(rois) / timed(lambda fit=fit, rois=rois: fit(rois))[0]
        peer = peer or rate
        rows.append([name, f"{rate:,.0f}", f"{rate / peer:.1f}", *cells])
    title = "11×11 elliptical fits. The last four: RMSE over the Cramér-Rao bound / fits lost"
    common.print_table(title, ["Fitter", "Fits/s", "Ratio", *cases], rows)


def write_movie(path, shape, repeats=1):
    """A TIFF with 60 spots of 1,000 photons on 10 for each 256×256 pixels, and its first truth."""
    truth = random_spots(shape, round(60 * shape[1] * shape[2] / 256**2), margin=4)
    movie = simulate_movie(truth, shape)
    frames = (frame for _ in range(repeats) for frame in movie)
    full = (repeats * shape[0], *shape[1:])
    tifffile.imwrite(path, frames, shape=full, dtype=movie.dtype, photometric="minisblack")
    with path.open("rb+") as file:
        os.fsync(file.fileno())  # or the system would write it out during the timings
    return truth


def ours(path, **options):
    return psfit.localize(path, **{"camera": SCMOS, "device": "cpu", "threads": 1, **options})


def file_to_table(folder):
    path = folder / "movie.tif"
    truth = write_movie(path, (2000, 256, 256))
    first = tifffile.imread(path, key=range(100))
    gradient = max(
        (200, 350, 500, 750, 1000, 1500, 2000, 3000),
        key=lambda g: score(common.picasso_localize(first, SCMOS, g), truth[truth.frame < 100])[0],
    )
    peers_name = f"Picasso MLE, box 7, its best gradient ({gradient})"
    options = {
        "psfit, box 7, `max_emitters=1`": {"box": 7, "max_emitters": 1},
        "psfit, box 7": {"box": 7},
        "psfit, `max_emitters=1`": {"max_emitters": 1},
        "psfit, defaults": {},
        "psfit, defaults, camera estimated": {"camera": None},
        "psfit, defaults, 2 threads": {"threads": 2},
        **{f"psfit, defaults, {card}": {"device": card, "threads": None} for card in CARDS},
    }
    runs = {peers_name: partial(common.picasso_localize, path, SCMOS, gradient)}
    runs |= {name: partial(ours, path, **own) for name, own in options.items()}
    # In turns, so that a slow minute of the machine does not fall on one of them alone.
    turns = [{name: timed(run, 1) for name, run in runs.items()} for _ in range(5)]
    results = {name: min((turn[name] for turn in turns), key=lambda r: r[0]) for name in runs}
    peer = results[peers_name][0]
    rows = [
        [name, f"{seconds:.2f}", f"{peer / seconds:.1f}", *(f"{v:.3f}" for v in score(locs, truth))]
        for name, (seconds, locs) in results.items()
    ]
    header = ["Run", "Seconds", "Ratio", "Jaccard", "RMSE, px"]
    common.print_table("File to table, 2,000×256×256, 60 spots a frame, 1 thread", header, rows)


def feed_rate(path):
    """Megapixels a second of reading, detecting and cutting."""
    job = Job(path, Settings(camera=SCMOS, box=7))

    def feed():
        for start in range(0, len(job.movie), 64):
            frames, peaks = job.detect(job.frames[start : start + 64])
            corners = peaks.frame, *frames.corners(peaks.y, peaks.x, 7)
            frames.cut(np.stack(corners, axis=1, dtype=np.int32), 7)

    return np.prod(job.movie.shape) / timed(feed, 5)[0] / 1e6


def scaling(folder):
    path, long, wide = folder / "usual.tif", folder / "long.tif", folder / "wide.tif"
    write_movie(path, (100, 256, 256), 20)
    fed = feed_rate(path)  # before the large files push this one out of the cache
    write_movie(long, (100, 256, 256), 200)
    base = timed(lambda: ours(path), 5)[0]
    turns = [[timed(lambda n=n: ours(long, threads=n), 1)[0] for n in (1, 2)] for _ in range(3)]
    one, two = np.min(turns, axis=0)
    long.unlink()
    write_movie(wide, (20, 810, 810), 100)
    rows = [
        ["Reading, detecting and cutting, 1 thread", f"{fed:.0f} megapixels/s"],
        ["10 times the frames", f"{one / base:.1f} times as long"],
        ["10 times the area", f"{timed(lambda: ours(wide))[0] / base:.1f} times as long"],
        ["2 threads, on the 20,000 frames", f"{one / two:.2f} times as fast"],
    ]
    common.print_table("Scaling of that movie, with defaults", ["Case", "Result"], rows)


def dense_threads(folder, frames=400):
    """Two processes that share nothing show what this machine's second core can give at most."""
    path = common.middle_frames(peer_movies.recorded("dense") / "movie.tif", frames, folder)[0]
    (warm_up := partial(ours, path, frames=(0, 10)))()
    with get_context("spawn").Pool(2, warm_up) as pool:
        runs = {
            "1 thread": (1, lambda: ours(path)),
            "2 threads": (1, lambda: ours(path, threads=2)),
            "2 processes, for each movie": (2, lambda: pool.map(ours, [path] * 2, chunksize=1)),
        }
        pool.map(time.sleep, [5] * 2)  # until both are warm
        turns = [[timed(run, 1)[0] / movies for movies, run in runs.values()] for _ in range(2)]
    best = np.min(turns, axis=0)
    rows = [[name, f"{s:.1f}", f"{best[0] / s:.2f}"] for name, s in zip(runs, best, strict=True)]
    title = f"{frames} frames of the dense movie of peers.py"
    common.print_table(title, ["Run", "Seconds", "Ratio"], rows)


def start_up(folder):
    path = folder / "short.tif"
    write_movie(path, (20, 256, 256))
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(folder / "cache")}

    def process(code, repeats):
        count = "from napari_psfit.progress.compiling import tally; print(tally.functions)"
        command = [sys.executable, "-c", f"{code}; {count}", path]
        quiet = {"check": True, "capture_output": True, "env": environment}
        seconds, done = timed(lambda: subprocess.run(command, **quiet), repeats)
        return f"{seconds:.2f}", int(done.stdout)

    run = "import sys, napari_psfit; napari_psfit.localize(sys.argv[1], device='cpu')"
    rows = [
        ["`import napari_psfit`", *process("import napari_psfit", 3)],
        ["The first `localize` ever, which compiles", *process(run, 1)],
        ["A later one, on 20 frames", *process(run, 3)],
    ]
    header = ["Case", "Seconds", "Functions compiled"]
    common.print_table("A new process, Python's own start included", header, rows)


PARTS = {
    "fits": lambda _: roi_fits(),
    "table": file_to_table,
    "scaling": scaling,
    "threads": dense_threads,
    "start": start_up,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parts = parser.parse_args().parts
    logging.disable(logging.WARNING)
    print(common.processor())
    for part in parts:
        with tempfile.TemporaryDirectory() as folder:
            PARTS[part](Path(folder))
    if not CARDS:
        print("\nNo GPU was found, so none was timed.")
