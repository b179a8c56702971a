"""Coverage of ±x_err with the camera estimated and with it given, and false detections in noise."""

import logging
import sys
from pathlib import Path

import napari_psfit as psfit

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from camera_scenes import SCENES, scene
from matching import coverage

logging.disable(logging.WARNING)  # what was estimated

print("| Scene | Coverage, estimated | Coverage, given | `photons`, estimated over given | False in 2.8 million pixels |")  # fmt: skip  # noqa: E501
print("|---|---|---|---|---|")
for name in SCENES:
    movie, truth, camera = scene(name, 150)
    estimated, given = psfit.localize(movie), psfit.localize(movie, camera=camera)
    ratio = estimated["photons"].median() / given["photons"].median()
    false = len(psfit.localize(scene(name, 200, is_empty=True)[0]))
    covered = f"{coverage(estimated, truth):.1%} | {coverage(given, truth):.1%}"
    print(f"| {name} | {covered} | {ratio:.2f} | {false} |")
