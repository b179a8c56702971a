"""Where a table's layers lie: on which movie, and what it means if the user moves them."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from napari.utils.notifications import show_warning
from psygnal import Signal

from napari_psfit.plugin.layers import follow, hands
from napari_psfit.plugin.layers.paint import DRAWN
from napari_psfit.plugin.layers.placement import (
    Placement,
    can_hold,
    movies_in,
    pixel_size_of_layer,
    resemblance,
)
from napari_psfit.plugin.layers.scale import calibrate, has_guessed_scale
from napari_psfit.plugin.layers.source import source_of
from napari_psfit.plugin.models.guesses import true_pixel_size

_NO_STRETCH = (
    "A table's layers can be shifted and turned, which is saved, but not stretched: "
    "to change its scale, type its pixel size in PSFIT's widget."
)


class Seat:
    """That of one `Scatter`, whose points and picture it keeps on `image`."""

    placed = Signal()
    moved = Signal()  # by the user

    def __init__(self, scatter: Any, image: Any | None) -> None:
        self._scatter, self.image = scatter, image
        self.last = Placement()  # where the layers were last put
        self.frame = 0  # the one that is shown if there is no movie to go by
        self._is_placing = self._is_stretched = False
        self._connections = follow.Connections()

    @property
    def has_slider(self) -> bool:
        """Whether there is a movie, whose slider tells the current frame."""
        image: Any = self.image
        return image in self._scatter.viewer.layers and image.ndim > 2 and not image.rgb

    @property
    def frame_on_show(self) -> int:
        return source_of(self._scatter.viewer, self.image).frame if self.has_slider else self.frame

    def attach(self) -> None:
        """To the scatter's present layer."""
        scatter, add = self._scatter, self._connections.add
        add(self.on_moved, *follow.transform_events(scatter.layer))
        add(self._on_inserted, scatter.viewer.layers.events.inserted)
        add(self.place, *follow.transform_events(self.image))

    def detach(self) -> None:
        self._connections.cut()

    def place(self) -> None:
        scatter = self._scatter
        self.last, self._is_placing = scatter.placement, True
        try:
            self.last.apply(scatter.layer)
        finally:
            self._is_placing = False
        if scatter.picture is not None and not scatter.picture.is_closed:
            scatter.picture.place()
        self.placed.emit()

    def on_moved(self) -> None:
        """A shift or a turn of either layer becomes a step of the table, so that it is saved."""
        if self._is_placing:
            return
        layer, picture = self._scatter.layer, self._scatter.picture
        motion = hands.motion_of(layer, self.last, self.last)
        if motion is None and picture is not None and picture.layer is not None:
            motion = hands.motion_of(picture.layer, picture.placed, self.last)
        self._is_stretched = motion is not None and not hands.is_rigid(motion)
        motion = None if self._is_stretched else motion
        layer.metadata[DRAWN] = replace(layer.metadata[DRAWN], motion=motion)
        self.moved.emit()

    def undo_stretch(self) -> None:
        if self._is_stretched:
            self._is_stretched = False
            self.place()
            show_warning(_NO_STRETCH)

    def lend_scale(self) -> None:
        """To a movie that has no scale but a guess, if the table's pixels are that movie's."""
        table, image = self._scatter.result.version.base, self.image
        if image is not None and (pixel_size_of_layer(image) is None or has_guessed_scale(image)):
            size = true_pixel_size(table.attrs) if any(resemblance(table, image)) else None
            calibrate(self._scatter.viewer, image, size, keeps_view=False)

    def _on_inserted(self, event: Any) -> None:
        """A table that was opened before its movie moves onto it."""
        picture = self._scatter.picture
        if event.value in movies_in(self._scatter.viewer) and self._suits_better(event.value):
            self.image = event.value
            self.lend_scale()
            self._connections.add(self.place, *follow.transform_events(self.image))
            self.place()
            if picture is not None and not picture.is_closed:
                picture.lie_on(self.image)

    def _suits_better(self, movie: Any) -> bool:
        version = self._scatter.result.version
        if self.image is None:
            return can_hold(movie, version.base)
        ours, theirs = (resemblance(version.base, one)[:2] for one in (self.image, movie))
        is_gone = self.image not in self._scatter.viewer.layers
        return any(theirs) and (is_gone or (theirs > ours and version.job is None))
