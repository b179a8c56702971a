"""The Refine tab: operations that change a table, the ways to z, and channels."""

from __future__ import annotations

from dataclasses import replace

from napari_psfit.calibration.options import FRINGES, OPTICS, OPTIONS, SWEEP
from napari_psfit.plugin.views.channels import CALIBRATION, LayersForm
from napari_psfit.plugin.views.form import Fold, Note, Page, button, column, heading, row
from napari_psfit.plugin.views.operations import OperationPanel, OptionsForm, panels_of

_SIZE = OPTIONS["pixel_size_nm"]
_STACK = "An Image layer of beads, one plane for each z step."
_ALONE = " Give channel 0 alone for a split camera, or for a layer with an axis of channels."
_BEADS = {  # the arguments of each one's `LayersForm`
    "PSF": ("Bead stack", _STACK, range(1), 1, [*SWEEP, _SIZE]),
    "Astigmatism": ("Bead stack", _STACK, range(1), 1, [*SWEEP, _SIZE]),
    "Biplane": (
        "Bead stack, channel {}",
        f"{_STACK} It takes five beads or more.{_ALONE}",
        range(4),
        1,
        [OPTIONS["split"], *SWEEP, _SIZE],
    ),
    "iPALM": ("Bead scan, camera {}", _STACK, range(1, 4), 3, [*FRINGES, _SIZE]),
    "Channels": (
        "Beads, channel {}",
        f"An image, movie or table of beads.{_ALONE}",
        range(4),
        1,
        [],
    ),
}


class RefinePage(Page):
    def __init__(self) -> None:
        super().__init__()
        self.operations = panels_of("Refine")
        self.steps = column(*self.operations.values())
        self.operations["align"] = OperationPanel("align", is_open=True)
        beads = self.beads = {kind: LayersForm(*form) for kind, form in _BEADS.items()}
        calibrate = self.calibrate = {
            kind: button("Calibrate…", "Measure the beads, and save the result.") for kind in beads
        }
        self.add_z = button(
            "Add z to the table…", "To all rows, from their fitted widths and a saved calibration."
        )
        self.optics = OptionsForm([*OPTICS, OPTIONS["depth_nm"]])
        self.adapt = button(
            "Adapt the PSF…", "Learn the sample's aberrations from its molecules, and save the PSF."
        )
        self.corner = OptionsForm([OPTIONS["corner"]])
        self.crop = button(
            "Place a cropped movie…",
            "For a PSF that varies over the field, if no metadata tells the movie's place.",
        )
        movie, file = "This camera's Image layer.", replace(CALIBRATION, is_required=True)
        self.ipalm = LayersForm("Movie, camera {}", movie, range(1, 4), 3, [file])
        self.pick_ipalm = button("Choose calibration…", "An iPALM calibration saved earlier.")
        self.localize_ipalm = button("Localize in 3D", "With the settings of the Localize tab.")
        self.pick_channels = button("Choose calibration…", "A map of channels saved earlier.")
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
                    beads["PSF"],
                    calibrate["PSF"],
                    Note("For any shape of spot. After calibrating, Run gives z."),
                ),
                Fold(
                    "z by astigmatism",
                    beads["Astigmatism"],
                    row(calibrate["Astigmatism"], self.add_z),
                    Note("After calibrating, Run on the Localize tab gives z."),
                ),
                Fold(
                    "z by biplane",
                    beads["Biplane"],
                    calibrate["Biplane"],
                    Note("After calibrating, “Run channels together” on the Localize tab gives z."),
                ),
                Fold(
                    "True z inside the sample",
                    Note("For the movie and the measured PSF, or biplane's, of the Localize tab."),
                    self.optics,
                    self.adapt,
                    self.corner,
                    self.crop,
                ),
                Fold(
                    "z by iPALM",
                    beads["iPALM"],
                    calibrate["iPALM"],
                    self.ipalm,
                    row(self.pick_ipalm, self.localize_ipalm),
                ),
                heading("Channels"),
                Fold(
                    "Align colours or rounds",
                    beads["Channels"],
                    row(calibrate["Channels"], self.pick_channels),
                    self.operations["align"],
                ),
                row(self.dyes, self.split_channels),
            ],
        )
