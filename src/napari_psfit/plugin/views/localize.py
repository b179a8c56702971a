"""The first tab: the movie, the settings and the Run button."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

from qtpy.QtWidgets import QCheckBox, QLineEdit, QProgressBar

from napari_psfit.plugin.views.form import (
    Fold,
    Form,
    Note,
    Page,
    button,
    choice,
    heading,
    number,
    row,
    text,
)
from napari_psfit.settings import DEFAULT_THRESHOLD, MAX_EMITTERS, METHODS, MODELS

_MAP = " For an sCMOS map, type the path of its TIFF or .npy file."


class LocalizePage(Page):
    def __init__(self) -> None:
        super().__init__()
        self.source = Form(
            choice("movie", "Movie", "An Image layer of raw frames: drop a file on the viewer."),
        )
        self.camera, self.basics, self.limits = _camera(), _basics(), _limits()
        self.fit, self.classic, self.sensor = _fit(), _classic(), _sensor()
        self.forms = (self.camera, self.basics, self.limits, self.fit, self.classic, self.sensor)

        self.last_camera = button("Use last camera", "")
        self.use_estimate = button("Use estimate", "Take the threshold from the movie again.")
        self._threshold = self.basics.fields["threshold"].native
        self._threshold.findChild(QLineEdit).textEdited.connect(self._on_threshold_key)
        self._threshold.editingFinished.connect(self._on_threshold_entered)
        self._is_threshold_typed = False
        self.notes, self.doubts = Note(), Note()
        self.notes_fold = Fold("How the blank values were found", self.notes)
        self.notes_fold.hide()
        self.device = Note("Looking for devices…")
        self.install = button("Install GPU support…", "Shows the command, and asks before it runs.")
        self.install.hide()
        self.draw_region = button(
            "Draw a rectangle", "Drag on the movie: only its inside is fitted."
        )
        self.clear_region = button("Whole frame", "Remove the rectangle.")
        self.pick_calibration = button("Choose z calibration…", "A file made on the Refine tab.")
        self.save = button("Save settings…", "The file also serves `psfit localize --settings`.")
        self.load = button("Load…", "Saved settings, or those in the .json beside a saved table.")
        self.reset = button("Reset", "Go back to the defaults.")

        self.preview = QCheckBox("Preview")
        self.preview.setToolTip("Mark this frame's detections (boxes) and fits (crosses).")
        self.preview_note, self.scope, self.status = Note(), Note(), Note()
        self.run = button("Run", "Localize the movie in the background. Cancel keeps what is done.")
        self.run.setStyleSheet("font-weight: bold; padding: 7px")
        self.progress = QProgressBar()
        self.progress.hide()
        self.arrange(
            [
                self.source,
                row(heading("Camera"), self.last_camera, stretch=0),
                self.camera,
                self.doubts,
                row(heading("Detection"), self.use_estimate, stretch=0),
                self.basics,
                self.device,
                self.install,
                Fold("Frames and region", self.limits, row(self.draw_region, self.clear_region)),
                Fold(
                    "More settings",
                    self.fit,
                    self.pick_calibration,
                    self.classic,
                    self.sensor,
                    row(self.save, self.load, self.reset),
                ),
                self.notes_fold,
            ],
            [
                row(self.preview, self.preview_note, stretch=1),
                self.scope,
                self.run,
                self.progress,
                self.status,
            ],
        )

    def show_progress(self, words: str, done: int, total: int) -> None:
        self.run.setText("Cancel")
        self.preview.setEnabled(False)
        self.progress.setRange(0, total)
        self.progress.setValue(done)
        self.progress.show()
        self.status.say(words)

    def show_idle(self, words: str, is_error: bool) -> None:
        self.run.setText("Run")
        self.preview.setEnabled(True)
        self.progress.hide()
        self.status.say(words, is_error)

    def show_hints(self, hints: Mapping[str, str]) -> None:
        """Say in each blank field what will be used."""
        for form in self.forms:
            for name in form.fields.keys() & hints.keys():
                if name == "emccd":
                    form.fields[name].native.setItemText(0, hints[name])
                else:
                    form.fields[name].native.setPlaceholderText(hints[name])

    def show_threshold(self, chosen: float | None, estimate: float | None) -> None:
        """The user's threshold, or else the movie's, or else a start for the arrows."""
        self.basics.set_values({"threshold": chosen or estimate or DEFAULT_THRESHOLD})
        self._threshold.setSuffix("" if chosen else " (estimated)" if estimate else " (auto)")
        self.use_estimate.setVisible(chosen is not None)

    def _on_threshold_key(self) -> None:
        self._is_threshold_typed = True

    def _on_threshold_entered(self) -> None:
        """Typing the very number on show chooses it, though Qt sees no change."""
        if self._is_threshold_typed:
            self._is_threshold_typed = False
            self.basics.edited.emit("threshold", self.basics["threshold"])

    def offer_devices(self, devices: Iterable[str | tuple[str, ...]]) -> None:
        known = list(self.basics.fields["device"].choices)
        if new := [device for device in devices if device not in known]:
            options = [(d if isinstance(d, str) else " + ".join(d), d) for d in known + new]
            self.basics.set_options("device", options)


def _camera() -> Form:
    return Form(
        text(
            "offset",
            "Offset (counts)",
            "What a pixel reads in the dark: the mean of a frame taken with the shutter closed, or "
            "the data sheet's baseline." + _MAP,
        ),
        text(
            "photons_per_adu",
            "Gain (photons/count)",
            "The conversion factor (e⁻/ADU) on the camera's test sheet, for your readout mode. For "
            "an EMCCD, divide it by the EM gain." + _MAP,
        ),
        text(
            "read_noise",
            "Read noise (photons)",
            "The rms read noise (e⁻) on the camera's test sheet. For an EMCCD, divide it by the EM "
            "gain." + _MAP,
        ),
        choice(
            "emccd",
            "EM gain",
            "Whether electron multiplication was on: see the acquisition settings. It doubles the "
            "variance of the light.",
            [("auto", None), ("off", False), ("on", True)],
        ),
        text(
            "pixel_size_nm",
            "Pixel size (nm)",
            "In the sample: the chip's pixel pitch times the binning, over the magnification.",
        ),
    )


def _basics() -> Form:
    return Form(
        number(
            "threshold",
            "Threshold (σ of noise)",
            "How far above the noise a spot must stand. It comes from the movie until you change "
            "it. Judge it by the preview: lower finds fainter spots, and in the end noise.",
            DEFAULT_THRESHOLD,
            min=0.01,
            max=10_000,
            step=0.5,
        ),
        choice(
            "device",
            "Device",
            "auto takes every working NVIDIA card, or else the CPU. `psfit doctor` lists them.",
            ["auto", "cpu"],
        ),
    )


def _limits() -> Form:
    counted = " Frames count from 0, as on the viewer's slider."
    return Form(
        text("first_frame", "First frame (from 0)", "Where the run starts." + counted, "start"),
        text("last_frame", "Last frame (included)", "Where the run ends." + counted, "end"),
    )


def _fit() -> Form:
    return Form(
        choice(
            "model",
            "PSF model",
            "elliptical fits a width along x and one along y, round one for both, and rotated also "
            "an angle. Leave it at elliptical unless your optics call for another.",
            MODELS,
        ),
        choice(
            "method",
            "Method",
            "hybrid is a small swarm, then Poisson maximum likelihood. classic is the published "
            "PSFIT: far slower, for comparison with the paper.",
            METHODS,
        ),
        number(
            "max_emitters",
            "Overlap (molecules)",
            "The most molecules fitted together where spots overlap. 1 is faster, and suits movies "
            "in which the preview shows no spots that touch.",
            1,
            min=1,
            max=MAX_EMITTERS,
        ),
        text(
            "psf_sigma",
            "PSF width σ (px)",
            "A focused spot's standard deviation: about 0.21 × wavelength / NA / pixel size.",
        ),
        text("box", "Box (px)", "The side of the fitted square: odd, 5 to 21, about 6 PSF widths."),
        text(
            "seed", "Seed (integer)", "Any whole number. The same seed gives the same table.", "0"
        ),
        text("threads", "CPU threads (count)", "Fewer leave cores free for other work.", "all"),
        text(
            "z_calibration",
            "z calibration (file)",
            "An astigmatism calibration, made on the Refine tab from a bead stack. It adds z.",
            "none: 2D",
        ),
    )


def _classic() -> Form:
    paper = " The default is the paper's."
    pull = {"min": 0, "max": 10, "step": 0.1}
    form = Form(
        number("particles", "Particles (count)", "The swarm's size." + paper, 2, min=2, max=1024),
        number("iterations", "Iterations (count)", "Its moves." + paper, 1, min=1, max=10_000),
        number("w", "Inertia w (factor)", "The velocity that is kept." + paper, 0.0, **pull),
        number("c1", "Own pull c1 (factor)", "Towards a particle's best." + paper, 0.0, **pull),
        number("c2", "Swarm pull c2 (factor)", "Towards the swarm's best." + paper, 0.0, **pull),
        number(
            "history",
            "History (swarm bests)",
            "How many make the spread columns: the paper's n.",
            2,
            min=2,
            max=64,
        ),
    )
    for name in ("w", "c1", "c2"):
        form.fields[name].native.setDecimals(5)
    return form


def _sensor() -> Form:
    return Form(
        text(
            "variance",
            "Dark variance (counts²)",
            "In place of the read noise, as calibration software gives it." + _MAP,
            "from the read noise",
        ),
        text(
            "saturation",
            "Saturation (counts)",
            "What a full pixel reads, such as 4095 at 12 bits. Such pixels are left out of fits.",
        ),
    )
