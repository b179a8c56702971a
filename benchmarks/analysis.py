"""Time and memory of each analysis step at 1 and 10 million rows, on a 512×512 movie.

Memory is the peak that a step allocates beyond its input, as tracemalloc sees it in a second run.
"""

import sys
import time
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np

import napari_psfit as psfit

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from blinking_tables import blinking_table, curved_drift, drifted

STEPS = {
    "`correct_drift`, with z": psfit.correct_drift,
    "`merge`": psfit.merge,
    "`render`, Gaussians": psfit.render,
    "`render`, histogram": partial(psfit.render, method="histogram"),
    "`render`, coloured by z": partial(psfit.render, color_by_z=True),
    "`render`, 10×10 pixels at zoom 100": partial(psfit.render, region=(250, 260) * 2, zoom=100),
    "`resolution`": psfit.resolution,
}


def simulated(rows):
    frames = rows // 100
    locs = blinking_table(rows, "clusters", frames=frames, side=512, z=True)
    locs = drifted(locs, curved_drift(frames)).drop(columns="molecule")
    return locs.astype({name: np.float32 for name in locs.columns if name != "frame"})


def measure(step, locs):
    start = time.perf_counter()
    step(locs)
    seconds = time.perf_counter() - start
    tracemalloc.start()
    step(locs)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak / 1e6


def main():
    few, small, large = (simulated(rows) for rows in (50_000, 1_000_000, 10_000_000))
    print(
        "| Step | 1 million, s | 10 million, s | Ratio | 1 million, MB | 10 million, MB | Ratio |"
    )
    print("|---|---|---|---|---|---|---|")
    for name, step in STEPS.items():
        step(few)  # compiles
        (time_1, memory_1), (time_10, memory_10) = measure(step, small), measure(step, large)
        print(
            f"| {name} | {time_1:.2f} | {time_10:.2f} | {time_10 / time_1:.1f} "
            f"| {memory_1:.0f} | {memory_10:.0f} | {memory_10 / memory_1:.1f} |"
        )


if __name__ == "__main__":
    main()
