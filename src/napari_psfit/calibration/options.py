"""The options of the calibrations, from which their flags and their fields are made."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal

from napari_psfit.analysis.operation import Option
from napari_psfit.settings import CAMERA_SETTINGS

_SIZE = CAMERA_SETTINGS["pixel_size_nm"]
_OPTIONS = {
    "z_step_nm": Option(
        "Stage step (nm)",
        "From plane to plane, as set in the acquisition. Negative if the stage went down.",
        is_required=True,
    ),
    "pixel_size_nm": Option(_SIZE.label, _SIZE.help, "from the stack"),
    "focal_shift": Option(
        "Focal shift (factor)",
        "Sample z over stage z: about 0.7 to 0.8 for an oil objective and a watery sample.",
        "1",
    ),
    "split": Option(
        "Halves",
        "If the halves of the frames are two cameras.",
        "none",
        kind=Literal["left-right", "top-bottom"],
    ),
    "wavelength_nm": Option("Wavelength (nm)", "The centre of your emission filter."),
    "period_nm": Option(
        "Period (nm)", "Of the fringes in z, if you have measured it.", "wavelength / 2.3348"
    ),
    "numerical_aperture": Option(
        "Numerical aperture (NA)", "As written on the objective.", "from the movie"
    ),
    "immersion_index": Option(
        "Immersion's index (n)",
        "Oil has 1.518, silicone oil 1.406 and water 1.333.",
        "from the movie, or 1.518",
    ),
    "sample_index": Option("Sample's index (n)", "Of the buffer or the mounting medium.", "1.335"),
    "depth_nm": Option(
        "Depth (nm)", "Roughly how far above the glass you focused. It only shortens the search."
    ),
    "corner": Option(
        "Movie starts at y x (px)",
        "Its first pixel, in the frames that the PSF was learnt from.",
        kind=int,
        count=2,
        metavar="Y X",
        is_required=True,
    ),
}
OPTIONS = {
    name: replace(one, name=name, fills=name, kind=float if one.kind is object else one.kind)
    for name, one in _OPTIONS.items()
}


def options_named(*names: str, **blanks: str) -> list[Option]:
    """Those of `names`, then those of `blanks`, each with what leaving it out stands for."""
    others = (replace(OPTIONS[name], blank=blank) for name, blank in blanks.items())
    return [*(OPTIONS[name] for name in names), *others]


SWEEP = options_named("z_step_nm", "focal_shift")
FRINGES = options_named("z_step_nm", "period_nm", wavelength_nm="680")
OPTICS = options_named(
    "numerical_aperture", "immersion_index", "sample_index", wavelength_nm="from the movie"
)
