"""Drift correction beside Picasso's RCC and AIM: what remains, and the time taken.

200,000 localizations of 10 nm precision, in 5,000 frames, with 300 nm of curved drift. Picasso is
shown at the best of several segment lengths, chosen with the truth in hand.
"""

import contextlib
import io
import sys
import time
from pathlib import Path

import numpy as np
from picasso import aim, postprocess

import napari_psfit as psfit

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from blinking_tables import PIXEL_NM, blinking_table, curved_drift, drifted, remaining_nm

FRAMES, SIDE, MARGIN = 5000, 128, 8


def picasso_input(locs):
    table = locs.rename(columns={"y_err": "lpy", "x_err": "lpx"}).astype(np.float32)
    side = SIDE + 2 * MARGIN
    info = [{"Frames": FRAMES, "Height": side, "Width": side, "Pixelsize": PIXEL_NM}]
    return table.astype({"frame": np.uint32}), info


def picasso_rcc(locs, segment_frames):
    return postprocess.undrift(*picasso_input(locs), segment_frames, display=False)[1]


def picasso_aim(locs, segment_frames):
    return aim.aim(*picasso_input(locs), segment_frames)[0]


def ours(locs, segment_frames):
    return psfit.correct_drift(locs, segment_frames=segment_frames)


def measure(correct, locs, still, segment_frames):
    with contextlib.redirect_stderr(io.StringIO()):  # progress bars
        start = time.perf_counter()
        corrected = correct(locs, segment_frames)
    return remaining_nm(corrected, still), time.perf_counter() - start, segment_frames


def main():
    methods = {
        "psfit": (ours, [None]),
        "Picasso RCC": (picasso_rcc, [100, 200, 500]),
        "Picasso AIM": (picasso_aim, [50, 100, 200]),
    }
    print("| Sample | Method | Frames a segment | Remaining, nm RMS | Seconds | Time / psfit's |")
    print("|---|---|---|---|---|---|")
    for kind in "filaments", "clusters":
        still = blinking_table(200_000, kind, frames=FRAMES, side=SIDE)
        still = still.assign(y=still["y"] + MARGIN, x=still["x"] + MARGIN)
        locs = drifted(still, curved_drift(FRAMES))
        times = []
        for name, (correct, lengths) in methods.items():
            measure(correct, locs, still, lengths[-1])  # compiles
            error, seconds, length = min(measure(correct, locs, still, n) for n in lengths)
            times.append(seconds)
            print(
                f"| {kind} | {name} | {length or 'automatic'} | {error:.2f} | {seconds:.2f} "
                f"| {seconds / times[0]:.1f} |"
            )


if __name__ == "__main__":
    main()
