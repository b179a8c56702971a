"""Linking beside trackpy, at its best radius and memory; and the coefficients that follow."""

import sys
import time
from itertools import product
from pathlib import Path

import trackpy

import napari_psfit as psfit

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from blinking_tables import link_jaccard, moving_table


def timed(link, *arguments, **keywords):
    start = time.process_time()
    tracks = link(*arguments, **keywords)
    return tracks, time.process_time() - start


def best_of_trackpy(locs, d):
    step = (2 * d * 0.01 * 2 / 3 + 2 * 0.015**2) ** 0.5 / 0.108  # pixels along one axis
    tried = []
    for steps, memory in product((3, 3.5, 4, 4.5, 5, 6), (0, 1, 2)):
        tracks, seconds = timed(trackpy.link, locs, steps * step, memory=memory)
        tried.append((link_jaccard(tracks, "particle"), seconds))
    return max(tried)


def main():
    trackpy.quiet()
    print(
        "| D (µm²/s) | Molecules a µm² | Jaccard | trackpy's | Its time / ours "
        "| D found | D of the true tracks |"
    )
    print("|---|---|---|---|---|---|---|")
    for d, density, frames in (0.05, 0.1, 1500), (0.5, 0.1, 1500), (2, 0.1, 1500), (0.5, 0.5, 500):
        locs = moving_table([d], per_um2=density, frames=frames)
        psfit.track(locs)  # loads the libraries
        tracks, seconds = timed(psfit.track, locs)
        theirs, their_seconds = best_of_trackpy(locs, d)
        found, true = (
            psfit.diffusion(one, frame_time_s=0.01).d_um2_s
            for one in (tracks, locs.assign(track=locs["molecule"]))
        )
        print(
            f"| {d} | {density} | {link_jaccard(tracks):.3f} | {theirs:.3f} "
            f"| {their_seconds / seconds:.1f} | {found:.3g} | {true:.3g} |"
        )


if __name__ == "__main__":
    main()
