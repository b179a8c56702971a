"""The View tab: how the table is drawn, and the spot behind a clicked point."""

from __future__ import annotations

from typing import Any

import numpy as np
from napari.utils.colormaps import ensure_colormap
from numpy.typing import NDArray
from qtpy.QtCore import Qt
from qtpy.QtGui import QImage, QPixmap
from qtpy.QtWidgets import QLabel, QSizePolicy

from napari_psfit.plugin.models.markers import POINT_CAP
from napari_psfit.plugin.views.form import (
    Form,
    Note,
    Page,
    button,
    check,
    choice,
    column,
    heading,
    number,
    row,
    slider,
    text,
)

_TILE = 108


class DisplayPage(Page):
    def __init__(self) -> None:
        super().__init__()
        self.form = Form(
            number(
                "multiplier",
                "Radius (standard errors)",
                "At 1, a marker's radius is the localization's standard error.",
                1.0,
                min=0.1,
                max=100,
                step=0.5,
            ),
            check("together", "All tables together", "As channels, each in a colour of its own."),
            choice(
                "colour_by", "Colour by", "Any column of numbers, for the picture and the points."
            ),
            text(
                "blur_nm",
                "Blur (nm)",
                "The least blur of a row in the picture. Without errors, NeNA's precision.",
                "each row's error",
            ),
            number(
                "gamma",
                "Gamma (exponent)",
                "Below 1, dim parts are brighter.",
                0.7,
                min=0.1,
                max=2,
                step=0.1,
            ),
            number("frame", "Frame (from 0)", "The frame to show.", 0, min=0, max=2**31 - 1),
            check("in_3d", "3D", "Drag to turn the points. The movie is hidden meanwhile."),
            check("z_errors", "z error bars", "± one standard error along z, for each marker."),
            number(
                "slice_nm",
                "z slice (nm)",
                "The thickness of a slice to keep, or 0 for all. It sets the filter on z.",
                0,
                min=0,
                max=1_000_000,
                step=50,
            ),
            slider(
                "slice_at",
                "Slice at z (nm)",
                "The middle of the slice. Drag it through the sample.",
            ),
            number(
                "cap",
                "Most drawn (points)",
                "More would slow the viewer. The picture, filters and files always use every row.",
                POINT_CAP,
                min=1000,
                max=10_000_000,
                step=10_000,
            ),
            choice(
                "whole",
                "Save picture of",
                "What is on the screen, or the table's whole field from above.",
                [("the view", False), ("the whole field", True)],
            ),
            text(
                "bin_nm",
                "Saved pixel (nm)",
                "For Save picture. About half the usual uncertainty loses no detail.",
                "to suit the zoom",
            ),
        )
        self.form.set_values({"z_errors": True})
        self.angle = button("This angle", "Render every row as the viewer is turned now.")
        self.side = button(
            "Side", "The selected line's slab or region, or else all, from the side."
        )
        self.film = button("Film…", "Save a turn about z, as a GIF or as a TIFF for ImageJ.")
        self.stack = button("z stack…", "Save a TIFF for ImageJ, with its scale in y, x and z.")
        self.deep = row(self.angle, self.side, self.film, self.stack)
        self._low, self._high, self._ramp = QLabel(), QLabel(), QLabel()
        self._ramp.setScaledContents(True)
        self._ramp.setFixedHeight(12)
        self._ramp.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self._legend = row(self._low, self._ramp, self._high, stretch=1)
        self.drawn = Note()
        self.spot = Note()
        self._tiles = [_centred("") for _ in range(3)]
        self._captions = [_centred("") for _ in range(3)]
        self.tiles = row(*map(column, self._tiles, self._captions))
        self.clear_spot()
        self.arrange(
            [self.form, self._legend, self.deep, self.drawn, heading("Spot"), self.tiles, self.spot]
        )

    def show_legend(self, ramp: NDArray[Any] | None, low: str = "", high: str = "") -> None:
        self._legend.setVisible(ramp is not None)
        if ramp is not None:
            self._ramp.setPixmap(_pixmap(np.tile(ramp, (self._ramp.height(), 1, 1))))
            self._low.setText(low)
            self._high.setText(high)

    def clear_spot(self) -> None:
        self.tiles.hide()
        self.spot.say("Click a point to see its pixels, the fitted model and the residual.")

    def show_spot(self, photons: NDArray[Any], model: NDArray[Any], residual: NDArray[Any]) -> None:
        """The data and the model on one scale, and the residual on one that is centred on 0."""
        both = np.nan_to_num([photons, model])
        low, high = both.min(), both.max()
        reach = float(np.abs(np.nan_to_num(residual)).max()) or 1.0
        tiles = (
            (photons, "gray", (low, high), f"Data\n{low:.0f} to {high:.0f} photons"),
            (model, "gray", (low, high), "Model\nsame scale"),
            (residual, "bwr", (-reach, reach), f"Residual\n±{reach:.0f} photons"),
        )
        for tile, caption, (image, colormap, limits, words) in zip(
            self._tiles, self._captions, tiles, strict=True
        ):
            levels = np.interp(np.nan_to_num(image).ravel(), limits, (0, 1))
            rgba = ensure_colormap(colormap).map(levels).reshape(*image.shape, 4)
            tile.setPixmap(_pixmap(rgba).scaled(_TILE, _TILE, Qt.AspectRatioMode.KeepAspectRatio))
            caption.setText(words)
        self.tiles.show()


def _centred(words: str) -> QLabel:
    label = QLabel(words)
    label.setAlignment(Qt.AlignmentFlag.AlignCenter)
    return label


def _pixmap(rgba: NDArray[Any]) -> QPixmap:
    pixels = np.rint(255 * rgba).astype(np.uint8)
    height, width, _ = pixels.shape
    data = pixels.tobytes()  # a QImage only borrows its bytes
    return QPixmap.fromImage(QImage(data, width, height, QImage.Format.Format_RGBA8888).copy())
