"""Single-molecule localization by particle swarm fitting.

The names in ``__all__`` are the whole public interface. They load on first use, so importing the
package loads neither Qt, Numba nor CuPy. Everything in the submodules is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from napari_psfit._version import __version__

if TYPE_CHECKING:
    from napari_psfit.analysis.average import average
    from napari_psfit.analysis.clusters import find_clusters
    from napari_psfit.analysis.colocalize import colocalize
    from napari_psfit.analysis.curve import drift_curve
    from napari_psfit.analysis.diffusion import diffusion
    from napari_psfit.analysis.drift import correct_drift
    from napari_psfit.analysis.dyes import assign_dyes
    from napari_psfit.analysis.filtering import filter_rows
    from napari_psfit.analysis.kinetics import kinetics
    from napari_psfit.analysis.merge import merge
    from napari_psfit.analysis.profile import profile
    from napari_psfit.analysis.render import render
    from napari_psfit.analysis.resolution import resolution
    from napari_psfit.analysis.select import select
    from napari_psfit.analysis.track import track
    from napari_psfit.base.errors import PsfitError, PsfitWarning
    from napari_psfit.calibration.add_z import add_z
    from napari_psfit.calibration.bead_widths import calibrate_astigmatism
    from napari_psfit.calibration.channels.align import align
    from napari_psfit.calibration.channels.calibrate import calibrate_channels
    from napari_psfit.calibration.ipalm import calibrate_ipalm
    from napari_psfit.calibration.measured.calibrate import calibrate_psf
    from napari_psfit.calibration.read import read_calibration
    from napari_psfit.camera import Camera
    from napari_psfit.io.movies import open_movie
    from napari_psfit.io.tables import read_localizations, write_localizations
    from napari_psfit.pipeline.adapt import adapt_psf
    from napari_psfit.pipeline.assess.run import assess
    from napari_psfit.pipeline.channels import localize_channels
    from napari_psfit.pipeline.fit_rois import fit_rois
    from napari_psfit.pipeline.ipalm import localize_ipalm
    from napari_psfit.pipeline.localize import localize, localize_iter
    from napari_psfit.pipeline.run_recipe import run_recipe
    from napari_psfit.plugin.points import show
    from napari_psfit.settings import Classic
    from napari_psfit.swarm.curves import fit_curves
    from napari_psfit.swarm.minimize import minimize

_HOMES = {
    "Camera": "camera",
    "Classic": "settings",
    "PsfitError": "base.errors",
    "PsfitWarning": "base.errors",
    "adapt_psf": "pipeline.adapt",
    "add_z": "calibration.add_z",
    "align": "calibration.channels.align",
    "assess": "pipeline.assess.run",
    "assign_dyes": "analysis.dyes",
    "average": "analysis.average",
    "calibrate_astigmatism": "calibration.bead_widths",
    "calibrate_channels": "calibration.channels.calibrate",
    "calibrate_ipalm": "calibration.ipalm",
    "calibrate_psf": "calibration.measured.calibrate",
    "colocalize": "analysis.colocalize",
    "correct_drift": "analysis.drift",
    "diffusion": "analysis.diffusion",
    "drift_curve": "analysis.curve",
    "filter_rows": "analysis.filtering",
    "find_clusters": "analysis.clusters",
    "fit_curves": "swarm.curves",
    "fit_rois": "pipeline.fit_rois",
    "kinetics": "analysis.kinetics",
    "localize": "pipeline.localize",
    "localize_channels": "pipeline.channels",
    "localize_ipalm": "pipeline.ipalm",
    "localize_iter": "pipeline.localize",
    "merge": "analysis.merge",
    "minimize": "swarm.minimize",
    "open_movie": "io.movies",
    "profile": "analysis.profile",
    "read_calibration": "calibration.read",
    "read_localizations": "io.tables",
    "render": "analysis.render",
    "resolution": "analysis.resolution",
    "run_recipe": "pipeline.run_recipe",
    "select": "analysis.select",
    "show": "plugin.points",
    "track": "analysis.track",
    "write_localizations": "io.tables",
}

__all__ = [
    "Camera",
    "Classic",
    "PsfitError",
    "PsfitWarning",
    "__version__",
    "adapt_psf",
    "add_z",
    "align",
    "assess",
    "assign_dyes",
    "average",
    "calibrate_astigmatism",
    "calibrate_channels",
    "calibrate_ipalm",
    "calibrate_psf",
    "colocalize",
    "correct_drift",
    "diffusion",
    "drift_curve",
    "filter_rows",
    "find_clusters",
    "fit_curves",
    "fit_rois",
    "kinetics",
    "localize",
    "localize_channels",
    "localize_ipalm",
    "localize_iter",
    "merge",
    "minimize",
    "open_movie",
    "profile",
    "read_calibration",
    "read_localizations",
    "render",
    "resolution",
    "run_recipe",
    "select",
    "show",
    "track",
    "write_localizations",
]

# The starts of the names that can take long, and so show their progress.
_LONG_CALLS = (
    *(
        "localize",
        "adapt_psf",
        "assess",
        "calibrate_",
        "fit_",
        "add_z",
        "align",
        "read_localizations",
        "run_recipe",
        "write_localizations",
    ),
    *("kinetics", "average", "colocalize"),
    *("track", "diffusion"),
    *("correct_drift", "find_clusters", "merge", "render", "resolution", "select"),
)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name.startswith(_LONG_CALLS):
        from napari_psfit.progress.waiting import with_progress

        value = globals()[name] = with_progress(value, name)
    return value


def __dir__() -> list[str]:
    return __all__
