"""napari's File > Open: movies as lazy images, and tables as points."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from napari_psfit.base.table import ASSUMED_PIXEL_SIZE_NM
from napari_psfit.io import movies, tables
from napari_psfit.io.movies.arrays import GIVEN_SCALE

if TYPE_CHECKING:
    from napari.types import FullLayerData

Paths: TypeAlias = str | Path | Sequence[str | Path]
Reader: TypeAlias = Callable[[Paths], "list[FullLayerData]"]


def get_movie_reader(path: Paths) -> Reader | None:
    """The reader for these files if all are movies; None leaves them to other plugins."""
    return read_movies if _all(movies.is_movie, path) else None


def get_table_reader(path: Paths) -> Reader | None:
    """The reader for these files if all are localizations; None leaves them to other plugins."""
    return _read_tables if _all(tables.is_table, path) else None


def _listed(path: Paths) -> list[Path]:
    return [Path(one) for one in ([path] if isinstance(path, str | Path) else path)]


def _all(accepts: Callable[[Path], bool], path: Paths) -> bool:
    paths = _listed(path)
    return bool(paths) and all(map(accepts, paths))


def read_movies(path: Paths) -> list[FullLayerData]:
    layers = []
    opened: set[Path] = set()
    for one in _listed(path):
        if one.resolve() not in opened:  # any file of a series opens all of it
            stack = movies.open_stack(one)
            opened.update(file.resolve() for file in (one, *stack.files))
            layers.append(_image_layer_data(stack, stack.path or one))
    return layers


def _image_layer_data(stack: movies.Stack, path: Path) -> FullLayerData:
    keywords: dict[str, Any] = {
        "name": path.stem.removesuffix(".ome"),
        "axis_labels": stack.axes,
        "rgb": False,
        "multiscale": False,
        "metadata": {"psfit": {"path": str(path), "camera": stack.camera, "axes": stack.axes}},
    }
    size = stack.camera.pixel_size_nm
    if size is None and _is_canvas_in_nm():  # or napari would warn before the widget gives it this
        size = ASSUMED_PIXEL_SIZE_NM
        keywords["metadata"][GIVEN_SCALE] = [size, True]
    if size is not None:
        leading = stack.ndim - 2
        keywords["scale"] = (1.0,) * leading + (size, size)
        keywords["units"] = ("pixel",) * leading + ("nm", "nm")
    return stack, keywords, "image"


def _is_canvas_in_nm() -> bool:
    import napari

    viewer = napari.current_viewer()
    return viewer is not None and any(GIVEN_SCALE in layer.metadata for layer in viewer.layers)


def _read_tables(path: Paths) -> list[FullLayerData]:
    from napari_psfit.plugin.points import points_layer_data

    return [
        points_layer_data(tables.read_localizations(one), one.stem, path=str(one.absolute()))
        for one in _listed(path)
    ]
