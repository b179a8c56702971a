"""What the fitting benchmarks share: one thread for every library, timing, and Picasso as a peer.

Import this before NumPy. It also puts the tests' references and scenes on the path.
"""

import os
import sys
import tempfile
import time
import warnings
from pathlib import Path

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"):
    os.environ[variable] = "1"

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT / "tests"))


def timed(function, repeats=3):
    """The shortest of some runs in seconds, and the result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return min(times), result


def print_table(title, header, rows):
    print(f"\n{title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def picasso_localize(movie, camera, gradient, box=7):
    """Picasso's MLE on one thread, for an array or a file, with its net gradient threshold."""
    from picasso import io, localize

    if not isinstance(movie, Path):
        import tifffile

        with tempfile.TemporaryDirectory() as folder:
            tifffile.imwrite(path := Path(folder) / "movie.tif", movie, photometric="minisblack")
            return picasso_localize(path, camera, gradient, box)
    movie, _ = io.load_movie(str(movie), prompt_info=lambda *_: ({}, False))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        locs = localize.localize(
            movie,
            camera_info={
                "Baseline": camera.offset,
                "Sensitivity": camera.photons_per_adu,
                "Gain": 1,
                "Qe": 1,
                "Pixelsize": camera.pixel_size_nm,
            },
            identification_parameters={"Min. Net Gradient": gradient, "Box Size": box},
            fitting_method="gaussmle",
            threaded=False,
            return_info=False,
        )
    return locs.dropna(subset=["x", "y"])
