"""Every source that the package hands to a card's compiler, in one variant or more."""

import re
from importlib import import_module
from pathlib import Path

import numpy as np

import napari_psfit
from napari_psfit.compute.cuda import translate
from napari_psfit.compute.cuda.arrays import arrays_source
from napari_psfit.compute.cuda.card import photons_source
from napari_psfit.find.cuda.background import background_source
from napari_psfit.find.cuda.chains import chains_source
from napari_psfit.find.cuda.crowd import crowd_source
from napari_psfit.find.cuda.light import light_source
from napari_psfit.find.cuda.pixels import pixels_source
from napari_psfit.find.cuda.scan import scan_source
from napari_psfit.find.known import known_cameras
from napari_psfit.find.scene.psf import Traits
from napari_psfit.fit.cuda.classic import classic_source
from napari_psfit.fit.cuda.groups import groups_source
from napari_psfit.fit.cuda.hybrid import hybrid_source
from napari_psfit.fit.selfcheck import known_psf
from napari_psfit.swarm.cuda.curves import curves_source
from napari_psfit.swarm.cuda.sources import model_source, steps_source
from napari_psfit.swarm.program import compile_expression

_DECAY = compile_expression("a * exp(-t / tau)", ("a", "tau"), ("t",))


def _translated():
    """The source of each module that has portable kernels."""
    root = Path(napari_psfit.__file__).parents[1]
    for file in sorted(root.glob("napari_psfit/**/*.py")):
        if re.search("^@(rowwise|pixelwise)", file.read_text("utf-8"), re.MULTILINE):
            module = import_module(".".join(file.relative_to(root).with_suffix("").parts))
            yield module.__name__, translate.module_source(module.__name__)


BETWEEN_FITS = {
    "arrays": arrays_source(),
    "pixels": pixels_source(),
    "background": background_source(),
    "scan": scan_source(),
    "Gaussian light": light_source(Traits().gaussian()),
    "measured light": light_source(known_psf()),
    "chains": chains_source(),
    **dict(_translated()),
}
SOURCES = {
    **BETWEEN_FITS,
    "photons": photons_source(np.dtype(np.uint16)),
    "hybrid": hybrid_source(11, has_shift_map=True),
    "classic": classic_source(),
    "groups": groups_source(known_psf()),
    "Gaussian crowds": crowd_source(Traits().gaussian()),
    "measured crowds on two cameras": crowd_source(known_cameras(known_psf(), 2)[1]),
    "curves": curves_source(_DECAY, is_poisson=True),
    "minimize": model_source("minimize.cu", compile_expression("x * sin(y)", ("x", "y"), ())),
    "swarm": steps_source(),
}
