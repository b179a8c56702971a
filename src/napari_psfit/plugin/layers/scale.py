"""The canvas is in nanometres: giving movies their scale, and bringing a sample into view."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from napari.components.overlays import TextOverlay
from napari.layers import Image

from napari_psfit.base.table import ASSUMED_PIXEL_SIZE_NM
from napari_psfit.io.movies.arrays import GIVEN_SCALE
from napari_psfit.plugin.layers.placement import (
    HELPER,
    Placement,
    movies_in,
    pixel_size_of_layer,
    unit_factor,
    visible_region,
)
from napari_psfit.plugin.models.markers import Region

_GUESS = "psfit_guess"
_SPECK = 0.25  # of the view, below which a sample is too small to be seen


def put_in_nanometres(viewer: Any, movie: Any | None) -> None:
    """Give a guessed scale to the movies that have none, and `movie`'s to what is drawn on it."""
    is_first = all(map(_is_unscaled, viewer.layers))
    for image in filter(_is_unscaled, movies_in(viewer)):
        _rescale(viewer, image, None, keeps_view=is_first)
        is_first = False
    if movie is not None and GIVEN_SCALE in movie.metadata and _size_in_file(movie) is None:
        for layer in filter(_is_unscaled, _users_drawings(viewer)):
            _set_size(layer, movie.metadata[GIVEN_SCALE][0], is_guess=False)


def calibrate(viewer: Any, image: Any, pixel_size_nm: float | None, keeps_view: bool = True) -> str:
    """Make the scale bar read true on `image`, or say why not: a scale of the user's own stays."""
    size, given = (
        pixel_size_of_layer(image),
        image.metadata.get(GIVEN_SCALE, [_size_in_file(image)])[0],
    )
    if _is_unscaled(image) or (size and given and math.isclose(size, given)):
        _rescale(viewer, image, pixel_size_nm or _size_in_file(image), keeps_view)
    elif pixel_size_nm and size is None:
        return f"The scale bar is in the units of the layer {image.name!r}: give it some."
    elif pixel_size_nm and size and not math.isclose(size, pixel_size_nm, rel_tol=1e-3):
        return (
            f"The table uses {pixel_size_nm:g} nm a pixel, but the scale bar follows the layer "
            f"{image.name!r}, which says {size:g} nm."
        )
    return ""


def has_guessed_scale(image: Any) -> bool:
    size, is_guess = image.metadata.get(GIVEN_SCALE, (None, False))
    return bool(is_guess and size == pixel_size_of_layer(image))


def mark_guess(viewer: Any, is_guess: bool) -> None:
    """Beside the scale bar."""
    overlays = viewer.canvas.overlays
    if is_guess and _GUESS not in overlays:
        words = f"Guessed: {ASSUMED_PIXEL_SIZE_NM:g} nm a pixel"
        overlays[_GUESS] = TextOverlay(text=words, position="bottom_right", color="orange")
    if _GUESS in overlays:
        overlays[_GUESS].visible = is_guess


def stretch_view(viewer: Any, factor: float) -> None:
    """Keep in view what was, now that the world is `factor` times as large."""
    camera = viewer.scene.camera
    camera.center, camera.zoom = factor * np.array(camera.center), camera.zoom / factor


def is_in_view(viewer: Any, placement: Placement, field: Region) -> bool:
    """Whether a part of `field` is on the canvas, and large enough to be seen."""
    if (view := visible_region(viewer, placement)) is None:
        return True
    seen, whole = np.reshape(view[0], (2, 2)), np.reshape(field, (2, 2))
    shared = np.minimum(seen[:, 1], whole[:, 1]) - np.maximum(seen[:, 0], whole[:, 0])
    return bool((shared > 0).all() and (shared / np.ptp(seen, axis=1)).max() > _SPECK)


def look_at(viewer: Any, placement: Placement, field: Region) -> None:
    """Fill the canvas with `field`, in the pixels of `placement`."""
    corners = [(y, x, 1) for y in field[:2] for x in field[2:]]
    world = (corners @ placement.matrix().T)[:, :2] * unit_factor(viewer, placement)
    camera, room = viewer.scene.camera, np.array(viewer.canvas.viewbox_size(viewer.layers))
    camera.center = (camera.center[0], *world.mean(axis=0))
    camera.zoom = 0.95 * float(
        np.min(np.maximum(room, 1) / np.maximum(np.ptp(world, axis=0), 1e-9))
    )


def _is_unscaled(layer: Any) -> bool:
    is_straight = np.array_equal(layer.affine.affine_matrix, np.eye(layer.ndim + 1))
    return pixel_size_of_layer(layer) is None and is_straight and tuple(layer.scale[-2:]) == (1, 1)


def _size_in_file(image: Any) -> float | None:
    return getattr(image.metadata.get("psfit", {}).get("camera"), "pixel_size_nm", None)


def _users_drawings(viewer: Any) -> list[Any]:
    others = (one for one in viewer.layers if not isinstance(one, Image))
    return [one for one in others if not {HELPER, "psfit_table"} & one.metadata.keys()]


def _rescale(viewer: Any, image: Any, size: float | None, keeps_view: bool) -> None:
    """The user's labels, points and shapes that share its pixels keep their place on it."""
    before, after = pixel_size_of_layer(image), size or ASSUMED_PIXEL_SIZE_NM
    image.metadata[GIVEN_SCALE] = [after, size is None]
    if before is None or not math.isclose(before, after):
        drawings = [one for one in _users_drawings(viewer) if one.visible and image.visible]
        alike = [one for one in drawings if pixel_size_of_layer(one) == before]
        for layer in (image, *(one for one in alike if before or _is_unscaled(one))):
            _set_size(layer, after, is_guess=size is None)
        if keeps_view and image.visible:
            stretch_view(viewer, after / (before or 1))


def _set_size(layer: Any, size: float, *, is_guess: bool) -> None:
    factor = size / (pixel_size_of_layer(layer) or 1)
    layer.metadata[GIVEN_SCALE] = [size, is_guess]
    layer.translate = (*layer.translate[:-2], *factor * layer.translate[-2:])
    layer.scale = (*layer.scale[:-2], size, size)
    layer.units = (*layer.units[:-2], "nm", "nm")
