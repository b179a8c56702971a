"""Choosing a layer for each channel or camera, and the panel that runs them all."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

from napari_psfit.analysis.operation import Option
from napari_psfit.base.errors import PsfitError
from napari_psfit.plugin.views.form import Fold, Note, button, choice, row
from napari_psfit.plugin.views.operations import OptionsForm

CALIBRATION = Option(
    "Calibration (file)",
    "Made from beads, or saved earlier.",
    "none: not aligned",
    name="calibration",
    fills="calibration",
)
_TOGETHER = Option(
    "Fit together",
    "If every channel sees each molecule: biplane, or dyes that are told apart by their ratio. "
    "Leave it off if each dye has a channel to itself.",
    name="together",
    kind=bool,
    default=False,
)


class LayersForm(OptionsForm):
    """A choice of layer for each of `numbers`, above `options`. The first `fewest` are needed."""

    def __init__(
        self, label: str, tooltip: str, numbers: range, fewest: int, options: Iterable[Option] = ()
    ) -> None:
        self._names, self._fewest = [f"layer{k}" for k in numbers], fewest
        super().__init__(options, (choice(f"layer{k}", label.format(k), tooltip) for k in numbers))
        self.edited.connect(lambda *_: self._show())

    def offer(self, layers: Sequence[tuple[str, Any]]) -> None:
        for place, name in enumerate(self._names):
            self.set_options(name, [("choose…" if place < self._fewest else "none", None), *layers])
        self._show()

    @property
    def in_use(self) -> list[Any]:
        return [self[name] for name in self._names if self[name] is not None]

    def chosen(self) -> list[Any]:
        """The layers, of which each is another, with no gap between them."""
        names = self._names[: max(len(self.in_use), self._fewest)]
        for place, name in enumerate(names):
            if self[name] in (None, *map(self.__getitem__, names[:place])):
                label = self.fields[name].label
                raise PsfitError(f"“{label}” needs a layer of its own: open one, and choose it.")
        return self.in_use

    def _show(self) -> None:
        """Those that are needed or in use, and one more."""
        used = [place + 1 for place, name in enumerate(self._names) if self[name] is not None]
        for place, name in enumerate(self._names):
            self.show_row(name, place <= max([self._fewest, *used]))
        if "split" in self.fields:
            self.show_row("split", len(used) < 2)


class RunChannelsPanel(Fold):
    """On the Localize tab, where `run` has its place beside Run."""

    def __init__(self) -> None:
        movie = (
            "For a channel in a layer of its own. The Movie above is channel 0. Each movie keeps "
            "the camera values that were typed while it was chosen there."
        )
        self.form = LayersForm("Movie, channel {}", movie, range(1, 4), 0, (CALIBRATION, _TOGETHER))
        self.pick = button("Choose calibration…", "Of channels, or of their PSFs.")
        self.run = button(
            "Run all channels", "Each gets a layer in its own colour, unless fitted together."
        )
        self.run.setStyleSheet("font-weight: bold; padding: 7px")
        self.run.hide()
        note = Note("Calibrate from beads on the Refine tab.")
        super().__init__("Channels", self.form, row(note, self.pick, stretch=0))
