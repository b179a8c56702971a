"""Pictures in a row: a z stack for ImageJ, and a film that turns about z."""

from __future__ import annotations

import os

import numpy as np
import pandas as pd
import tifffile
from scipy.special import ndtr

from napari_psfit.analysis.angles import seen_from
from napari_psfit.analysis.columns import has_values, nm_per_pixel, numbers
from napari_psfit.analysis.picture import as_seen
from napari_psfit.analysis.plots import check_suffix
from napari_psfit.analysis.render import Region, Renderer, render
from napari_psfit.base.errors import PsfitError
from napari_psfit.io.atomic import atomic_path
from napari_psfit.progress import tracked

_MOST_VOXELS = 2**29
_FILM_FRAMES, _FILM_SIDE, _FILM_MS = 72, 720, 70


def save_z_stack(
    tables: list[pd.DataFrame],
    path: str | os.PathLike[str],
    region: Region,
    zoom: float,
    step_nm: float,
) -> tuple[int, ...]:
    """A channel for each table, whose rows each add 1, shared among the planes by z's error."""
    check_suffix(path, (".tif", ".tiff"), "A z stack")
    depths = np.concatenate([numbers(table, "z_nm") for table in tables])
    if not np.isfinite(depths).any():
        raise PsfitError("No row with a z is there to be drawn.")
    low, high = np.nanquantile(depths, [0.001, 0.999]) / step_nm
    edges = step_nm * np.arange(np.floor(low) - 3, np.ceil(high) + 4)
    shape = (len(edges) - 1, len(tables), *Renderer(tables[0][:0]).draw(region, zoom).shape)
    if np.prod(shape, dtype=float) > _MOST_VOXELS:
        raise PsfitError(f"The stack would be {shape} voxels: zoom in, or save larger pixels.")
    stack = np.zeros(shape, np.float32)
    for channel, table in enumerate(tables):
        z = numbers(table, "z_nm")
        error = numbers(table, "z_err_nm") if has_values(table, "z_err_nm") else 0 * z
        for plane in tracked(range(shape[0]), shape[0], "planes"):
            below, above = ndtr((edges[plane : plane + 2, None] - z) / np.fmax(error, 1e-6))
            near = np.flatnonzero(above - below > 0.5 / 255)
            drawer = Renderer(table.take(near), weights=(above - below)[near])
            stack[plane, channel] = drawer.draw(region, zoom).counts
    per_um = 1000 * zoom / nm_per_pixel(tables[0])
    metadata = {"axes": "ZCYX", "unit": "um", "spacing": step_nm / 1000, "mode": "composite"}
    metadata["zorigin"] = -edges[0] / step_nm - 0.5
    with atomic_path(path) as draft:
        tifffile.imwrite(draft, stack, imagej=True, resolution=(per_um, per_um), metadata=metadata)
    return shape


def save_film(tables: list[pd.DataFrame], path: str | os.PathLike[str], tilt_deg: float) -> None:
    """One turn, in the colours of z or of the channels, with a scale bar."""
    from PIL import Image

    suffix = check_suffix(path, (".gif", ".tif", ".tiff"), "A film")
    places = np.concatenate(
        [np.c_[numbers(t, "y"), numbers(t, "x"), numbers(t, "z_nm")] for t in tables]
    )
    if not len(places := places[np.isfinite(places).all(axis=1)]):
        raise PsfitError("No row with a z is there to be drawn.")
    middle = (places.min(axis=0) + places.max(axis=0))[:2] / 2
    reach = np.hypot(*(places[:, :2] - middle).T).max() + 1
    tilt, depths = np.radians(tilt_deg), np.quantile(places[:, 2], [0.001, 0.999])
    heights = -np.sin(tilt) * depths / nm_per_pixel(tables[0])
    spare = reach * abs(np.cos(tilt)) + 1
    region = (heights.min() - spare, heights.max() + spare, -reach, reach)
    zoom, frames = _FILM_SIDE / max(2 * reach, region[1] - region[0]), []
    for turn in tracked(np.linspace(0, 360, _FILM_FRAMES, endpoint=False), _FILM_FRAMES, "frames"):
        seen = [seen_from(table, tilt_deg, turn, middle) for table in tables]
        picture = render(
            seen if seen[1:] else seen[0], region=region, zoom=zoom, color_by_z=not seen[1:]
        )
        frames.append(as_seen(picture))
    with atomic_path(path) as draft:
        if suffix == ".gif":
            first, *later = map(Image.fromarray, frames)
            first.save(draft, save_all=True, append_images=later, duration=_FILM_MS, loop=0)
        else:
            tifffile.imwrite(draft, np.stack(frames), imagej=True, metadata={"axes": "TYXS"})
