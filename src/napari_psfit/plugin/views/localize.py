"""The first tab: the movie, the settings and the Run button."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

from qtpy.QtWidgets import QCheckBox, QLineEdit, QProgressBar

from napari_psfit.io.movies.growing import DEFAULT_WAIT_S
from napari_psfit.plugin.views.channels import RunChannelsPanel
from napari_psfit.plugin.views.form import (
    Fold,
    Form,
    Note,
    Page,
    Task,
    button,
    choice,
    field_of,
    heading,
    number,
    row,
    text,
)
from napari_psfit.settings import CAMERA_SETTINGS, CLASSIC_SETTINGS, DEFAULT_THRESHOLD, RUN_SETTINGS

_FIRST_SCREEN = ("offset", "photons_per_adu", "read_noise", "emccd", "pixel_size_nm")


class LocalizePage(Page):
    def __init__(self) -> None:
        super().__init__()
        self.source = Form(
            choice("movie", "Movie", "An Image layer of raw frames: drop a file on the viewer."),
        )
        self.forms = _forms()
        self.camera, self.basics, self.limits, self.fit, self.classic, self.sensor = self.forms

        self.channels = RunChannelsPanel()
        self.dark = Task(
            "Maps from a dark movie…",
            "For an sCMOS camera: measures each pixel's offset and variance, saves them as two "
            "TIFF files, and fills in their paths. Record 1,000 frames or more with the camera "
            "capped, and with this movie's region, exposure and readout mode.",
        )
        self.assess = Task(
            "Assess this movie",
            "Adds known molecules to a copy of some frames and localizes them with these "
            "settings. Shows how many are found, their real error, and what limits the movie.",
        )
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

        self.backdrop = QCheckBox("Show the background")
        self.backdrop.setToolTip("A layer of what the fits take this frame's background to be.")

        self.preview = QCheckBox("Preview")
        self.preview.setToolTip("Mark this frame's detections (boxes) and fits (crosses).")
        self.follow = QCheckBox("Follow")
        self.follow.setToolTip("Go on with each new frame, while the movie is being recorded.")
        words = "The run ends when the movie has had no new frame for this long."
        self.waiting = Form(number("wait_s", "Wait (s)", words, DEFAULT_WAIT_S, min=0.1, max=1e6))
        self.waiting.hide()
        self.follow.toggled.connect(self.waiting.setVisible)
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
                self.channels,
                Fold("Frames and region", self.limits, row(self.draw_region, self.clear_region)),
                Fold(
                    "More settings",
                    self.fit,
                    self.backdrop,
                    self.pick_calibration,
                    self.classic,
                    self.sensor,
                    self.dark,
                    row(self.save, self.load, self.reset),
                ),
                self.notes_fold,
                self.assess,
            ],
            [
                row(self.preview, self.preview_note, stretch=1),
                self.scope,
                self.waiting,
                row(self.run, self.channels.run, self.follow, stretch=0),
                self.progress,
                self.status,
            ],
        )

    def show_progress(self, words: str, done: int, total: int) -> None:
        self.run.setText("Cancel")
        self.preview.setEnabled(False)
        self.follow.setEnabled(False)
        self.channels.run.setEnabled(False)
        self.progress.setRange(0, total)
        self.progress.setValue(done)
        self.progress.show()
        self.status.say(words)

    def show_idle(self, words: str, is_error: bool) -> None:
        self.run.setText("Run")
        self.preview.setEnabled(True)
        self.follow.setEnabled(True)
        self.channels.run.setEnabled(True)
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


def _forms() -> tuple[Form, ...]:
    """A field for every setting: the first screen's, and then all others under More settings."""
    device, threshold = RUN_SETTINGS["device"], RUN_SETTINGS["threshold"]
    basics = Form(
        number(
            threshold.name,
            threshold.label,
            f"{threshold.help} Judge it by the preview.",
            DEFAULT_THRESHOLD,
            min=0.01,
            max=10_000,
            step=0.5,
        ),
        choice(device.name, device.label, device.help, ["auto", "cpu"]),
    )
    counted = " Frames count from 0, as on the viewer's slider."
    limits = Form(
        text("first_frame", "First frame (from 0)", "Where the run starts." + counted, "start"),
        text("last_frame", "Last frame (included)", "Where the run ends." + counted, "end"),
        text("frame_step", "Step (frames)", "2 takes every second one, as of two lasers.", "1"),
    )
    placed = (*basics.fields, "frames", "region")
    fit = Form(*(field_of(one) for name, one in RUN_SETTINGS.items() if name not in placed))
    classic = Form(*map(field_of, CLASSIC_SETTINGS.values()))
    for name, one in CLASSIC_SETTINGS.items():
        if one.kind is float:
            classic.fields[name].step = 0.1
            classic.fields[name].native.setDecimals(5)
    camera = Form(*(field_of(CAMERA_SETTINGS[name]) for name in _FIRST_SCREEN))
    sensor = Form(
        *(field_of(s) for name, s in CAMERA_SETTINGS.items() if name not in camera.fields)
    )
    return camera, basics, limits, fit, classic, sensor
