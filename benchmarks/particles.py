"""Counting the sites of 200 origami, averaging them beside Picasso, and neighbours at scale."""

import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from picasso import average
from scipy.optimize import minimize
from scipy.spatial import KDTree

import napari_psfit as psfit

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from blinking_tables import GRID_NM, PIXEL_NM, origami_table


def timed(function, *arguments):
    """The result, and the CPU seconds of this process and its workers."""
    start = sum(os.times()[:4])
    return function(*arguments), sum(os.times()[:4]) - start


def from_the_grid_nm(particle):
    """The rows' median distance from the ideal grid, where that fits them best."""
    place, grid = (particle["y"] + 1j * particle["x"]).to_numpy(complex)[::20], KDTree(GRID_NM)
    place = PIXEL_NM * (place - place.mean())

    def miss(pose):
        moved = place * np.exp(1j * pose[0]) + complex(*pose[1:])
        return np.median(grid.query(np.column_stack([moved.real, moved.imag]))[0])

    start = min(([turn, 1, 1] for turn in np.linspace(0, np.pi, 60)), key=miss)
    return minimize(miss, start, method="Nelder-Mead").fun


def main():
    print("| Measured | Result |\n|---|---|")
    for frames in 6000, 30_000:
        locs, sites = origami_table(200, frames=frames, dark=1500, on=5)
        counts, true = psfit.kinetics(locs, influx=1 / 1500), sites.groupby("region").size()
        miss = counts["sites"] - true
        print(
            f"| Sites of 200 origami in {frames:,} frames | Mean {miss.mean() / true.mean():+.1%}, "
            f"RMS error {np.sqrt(np.mean(miss**2)):.2f}, "
            f"{np.mean(abs(miss) < counts['sites_err']):.0%} within `sites_err` |"
        )
    psfit.average(locs[locs["region"] < 20])  # compiles
    ours, seconds = timed(psfit.average, locs)
    picks = locs.rename(columns={"region": "group", "y_err": "lpy", "x_err": "lpx"})
    info = [{"Frames": frames, "Width": 100, "Height": 100, "Pixelsize": PIXEL_NM}]
    theirs, their_seconds = timed(average.average, picks, info)
    print(
        f"| Their average: median distance from the ideal grid | {from_the_grid_nm(ours):.2f} nm. "
        f"Picasso 0.11.3 has {from_the_grid_nm(theirs):.2f} nm, in {their_seconds / seconds:.0f} "
        "times the CPU time |"
    )
    rows = pd.DataFrame(np.random.default_rng(0).uniform(0, 500, (10**7, 2)), columns=["y", "x"])
    rows.attrs["pixel_size_nm"] = PIXEL_NM
    print(
        f"| Neighbours of ten million rows | {timed(psfit.colocalize, rows)[1]:.0f} s of CPU time |"
    )


if __name__ == "__main__":
    main()
