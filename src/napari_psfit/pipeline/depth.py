"""Which way a run gets z, if at all."""

from __future__ import annotations

from napari_psfit.base.errors import Keyword, PsfitError, worded
from napari_psfit.calibration.astigmatism import AstigmaticCalibration
from napari_psfit.calibration.psf import PsfCalibration
from napari_psfit.calibration.read import as_z_calibration
from napari_psfit.settings import Settings, check_box


def calibration_of(settings: Settings) -> AstigmaticCalibration | PsfCalibration | None:
    """The run's z calibration, checked against its other settings."""
    given = settings.z_calibration
    if given is None:
        return None
    calibration = as_z_calibration(given)
    if isinstance(calibration, PsfCalibration):
        check_measured(settings)
        return calibration
    if settings.box is not None:
        check_box(settings.box)
    if settings.model == "round":
        raise PsfitError(
            worded("z comes from a spot's two widths: leave out {}.", Keyword("model", "round"))
        )
    if settings.method == "classic":
        raise PsfitError(
            worded(
                "A z calibration is of the hybrid method's widths, which differ from the "
                "classic method's: use {}.",
                Keyword("method", "hybrid"),
            )
        )
    return calibration


def check_measured(settings: Settings) -> None:
    """Refuse the settings that only a Gaussian has."""
    usual = Settings()
    for name in ("model", "method", "psf_sigma"):
        if (value := getattr(settings, name)) != getattr(usual, name):
            raise PsfitError(
                f"A measured PSF takes the Gaussian's place: leave out {name}={value!r}."
            )
