"""The Refine tab: operations that change a table, the ways to z, and channels."""

from __future__ import annotations

from typing import Any

from napari_psfit.plugin.models.wording import STEP_LABELS
from napari_psfit.plugin.views.adapt import AdaptPanel
from napari_psfit.plugin.views.channels import SPLITS, bead_fields, calibration_field
from napari_psfit.plugin.views.form import (
    Fold,
    Form,
    Note,
    Page,
    button,
    choice,
    column,
    heading,
    row,
    text,
)
from napari_psfit.plugin.views.operations import OperationPanel, panels_of
from napari_psfit.settings import CAMERA_SETTINGS

CAMERAS = (1, 2, 3)
_ALL_ROWS = " It acts on all rows, and the filters stay on top."


class RefinePage(Page):
    def __init__(self) -> None:
        super().__init__()
        self.operations = panels_of("Refine")
        self.steps = column(*self.operations.values())
        self.astigmatism_form, self.scan_form, self.ipalm_form = _beads(), _scans(), _ipalm()
        self.psf_form, self.adapt = _beads(), AdaptPanel()
        self.calibrate_psf = button("Calibrate…", "Average the beads into a PSF, and save it.")
        self.calibrate_astigmatism = button("Calibrate…", "Fit the stack, and save the result.")
        self.add_z = button(
            "Add z to the table…", "From its fitted widths, by a saved calibration." + _ALL_ROWS
        )
        self.calibrate_ipalm = button("Calibrate…", "Fit the three scans, and save the result.")
        self.pick_ipalm = button("Choose calibration…", "An iPALM calibration saved earlier.")
        self.localize_ipalm = button("Localize in 3D", "With the settings of the Localize tab.")
        self.beads_form = _channel_beads()
        self.operations["align"] = OperationPanel("align", is_open=True)
        self.calibrate_channels = button("Calibrate…", "Pair the beads, and save the map.")
        self.pick_channels = button("Choose calibration…", "A map of channels saved earlier.")
        self.biplane_form = _biplane()
        self.calibrate_biplane = button(
            "Calibrate…", "Measure each PSF and the map, and save them."
        )
        self.dyes = button(
            "Dyes by ratio…",
            "The histogram of ratios, for a table whose channels were fitted together.",
        )
        self.split_channels = button(
            "A layer for each channel", "From a table with channels, each with its own contrast."
        )
        self.arrange(
            [
                self.steps,
                heading("Depth"),
                Fold(
                    "z by a measured PSF",
                    self.psf_form,
                    self.calibrate_psf,
                    Note("For any shape of spot. After calibrating, Run gives z."),
                ),
                Fold(
                    "z by astigmatism",
                    self.astigmatism_form,
                    row(self.calibrate_astigmatism, self.add_z),
                    Note("After calibrating, Run on the Localize tab gives z."),
                ),
                Fold(
                    "z by biplane",
                    self.biplane_form,
                    self.calibrate_biplane,
                    Note("After calibrating, “Run channels together” on the Localize tab gives z."),
                ),
                self.adapt,
                Fold(
                    "z by iPALM",
                    self.scan_form,
                    self.calibrate_ipalm,
                    self.ipalm_form,
                    row(self.pick_ipalm, self.localize_ipalm),
                ),
                heading("Channels"),
                Fold(
                    "Align colours or rounds",
                    self.beads_form,
                    row(self.calibrate_channels, self.pick_channels),
                    self.operations["align"],
                ),
                row(self.dyes, self.split_channels),
            ],
        )


def _z_step() -> Any:
    return text(
        "z_step_nm",
        STEP_LABELS["z_step_nm"],
        "From plane to plane, as set in the acquisition. Negative if the stage went down.",
        "needed",
    )


def _pixel_size() -> Any:
    setting = CAMERA_SETTINGS["pixel_size_nm"]
    return text(setting.name, setting.label, setting.help, "from the stack")


def _focal_shift() -> Any:
    return text(
        "focal_shift",
        STEP_LABELS["focal_shift"],
        "Sample z over stage z: about 0.7 to 0.8 for an oil objective and a watery sample.",
        "1",
    )


def _beads() -> Form:
    stack = choice("stack", "Bead stack", "An Image layer of beads, one plane for each z step.")
    return Form(stack, _z_step(), _pixel_size(), _focal_shift())


def _biplane() -> Form:
    stack = (
        "This camera's Image layer of five or more beads, one plane for each z step. Give channel "
        "0 alone for a split camera, or for a layer with an axis of channels."
    )
    split = choice("split", "Halves", "If one camera shows both planes.", [("none", None), *SPLITS])
    return Form(*bead_fields("Bead stack", stack), split, _z_step(), _pixel_size(), _focal_shift())


def _scans() -> Form:
    scan = "The Image layer of this camera's bead scan, one plane for each z step."
    return Form(
        *(choice(f"scan{camera}", f"Bead scan, camera {camera}", scan) for camera in CAMERAS),
        _z_step(),
        _pixel_size(),
        text(
            "wavelength_nm",
            STEP_LABELS["wavelength_nm"],
            "The centre of your emission filter.",
            "680",
        ),
        text(
            "period_nm", STEP_LABELS["period_nm"], "Of the fringes in z, if you have measured it."
        ),
    )


def _ipalm() -> Form:
    movie = "The Image layer of this camera's movie."
    return Form(
        *(choice(f"movie{camera}", f"Movie, camera {camera}", movie) for camera in CAMERAS),
        calibration_field("needed"),
    )


def _channel_beads() -> Form:
    beads = (
        "An image, movie or table of beads. Give channel 0 alone for a split camera, or for a "
        "layer with an axis of channels."
    )
    return Form(*bead_fields("Beads", beads))
