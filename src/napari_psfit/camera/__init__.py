"""The camera: how its counts become photons, and how noisy they are."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from napari_psfit.base.errors import MissingFileError, PsfitError, check_number, worded

PerPixel: TypeAlias = float | NDArray[np.float32]
"""One value for all pixels, or one for each."""

MapLike: TypeAlias = float | NDArray[Any] | str | os.PathLike[str]

MAP_FIELDS = ("offset", "photons_per_adu", "read_noise", "variance")


@dataclass(frozen=True, kw_only=True, eq=False)
class Camera:
    """What is known of the camera. A field left as None comes from the movie.

    The first four fields also take an sCMOS camera's per-pixel map of the frame's shape, as an
    array or as the path of a TIFF or .npy file.

    Parameters
    ----------
    offset
        Counts that a pixel reads in the dark.
    photons_per_adu
        Detected photons (photoelectrons) a count. For an EMCCD, the sensitivity over the EM gain.
    read_noise
        Standard deviation of a dark pixel, in photons. For an EMCCD, after division by the EM gain.
    variance
        Variance of a dark pixel in counts², as calibration software gives it, in place of
        `read_noise`.
    emccd
        Whether electron multiplication is on, which doubles the variance of the light.
    pixel_size_nm
        Size of a pixel in the sample.
    saturation
        Counts at which a pixel is full. Such pixels are left out of fits.

    Examples
    --------
    >>> camera = Camera(offset=100, photons_per_adu=0.5, read_noise=1.2, pixel_size_nm=108)
    """

    offset: MapLike | None = None
    photons_per_adu: MapLike | None = None
    read_noise: MapLike | None = None
    variance: MapLike | None = None
    emccd: bool | None = None
    pixel_size_nm: float | None = None
    saturation: float | None = None

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if value is not None:
                object.__setattr__(self, field.name, _checked(field.name, value))
        if self.read_noise is not None and self.variance is not None:
            raise PsfitError(
                worded("{read_noise} and {variance} say the same thing: give only one of them.")
            )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Camera) and all(
            np.array_equal(getattr(self, field.name), getattr(other, field.name))
            for field in fields(self)
        )


@dataclass(frozen=True, eq=False)
class Sensor:
    """A complete noise model: photons = (counts − offset) × gain.

    A pixel that expects m photons has the variance ``excess * m + read_variance``.
    """

    offset: PerPixel = 0.0
    gain: PerPixel = 1.0
    read_variance: PerPixel = 0.0
    excess: float = 1.0
    saturation: float = np.inf

    def with_maps(self, change: Callable[[NDArray[np.float32]], NDArray[np.float32]]) -> Sensor:
        """This sensor with `change` applied to each field that is a map."""
        values = {name: getattr(self, name) for name in ("offset", "gain", "read_variance")}
        maps: dict[str, Any] = {
            k: change(v) for k, v in values.items() if isinstance(v, np.ndarray)
        }
        return replace(self, **maps) if maps else self

    def crop(self, rows: slice, columns: slice) -> Sensor:
        """The sensor of a rectangle of the frame."""
        return self.with_maps(lambda values: np.ascontiguousarray(values[rows, columns]))


def known_fields(camera: Camera) -> dict[str, Any]:
    """The fields of `camera` that are set."""
    values = {field.name: getattr(camera, field.name) for field in fields(camera)}
    return {name: value for name, value in values.items() if value is not None}


def fill_camera(camera: Camera, fallback: Camera) -> Camera:
    """`camera`, with the fields that it leaves open taken from `fallback`."""
    known = known_fields(camera)
    if "read_noise" in known or "variance" in known:
        fallback = replace(fallback, read_noise=None, variance=None)
    return Camera(**{**known_fields(fallback), **known})


def make_sensor(camera: Camera, frame_shape: tuple[int, ...]) -> Sensor:
    """The noise model of `camera`, its maps loaded. Open fields are those of an ideal camera."""
    offset = _load("offset", camera.offset, 0.0, frame_shape)
    gain = _load("photons_per_adu", camera.photons_per_adu, 1.0, frame_shape)
    if camera.variance is None:
        read_variance = _load("read_noise", camera.read_noise, 0.0, frame_shape) ** 2
    else:
        read_variance = _load("variance", camera.variance, 0.0, frame_shape) * gain**2
    saturation = np.inf if camera.saturation is None else camera.saturation
    return Sensor(offset, gain, read_variance, 2.0 if camera.emccd else 1.0, saturation)


def _checked(name: str, value: Any) -> Any:
    if name == "emccd":
        if not isinstance(value, bool | np.bool_):
            raise PsfitError(f"emccd must be True or False, not {value!r}.")
        return bool(value)
    if name in MAP_FIELDS:
        if isinstance(value, str | os.PathLike):
            if not Path(value).is_file():
                raise MissingFileError(
                    f"{name} must be a number or a map, and there is no file {os.fspath(value)!r}."
                )
            return str(Path(value).absolute())
        if np.ndim(value):
            return _checked_map(name, value)
    if name == "offset":
        return check_number(name, value)
    return check_number(name, value, 0, above=name not in ("read_noise", "variance"))


def _checked_map(name: str, values: Any) -> NDArray[np.float32]:
    values = np.asarray(values)
    if values.ndim != 2 or values.dtype.kind not in "iuf" or not values.size:
        raise PsfitError(
            f"The {name} map must be one 2D image of numbers, "
            f"not {values.dtype} of shape {values.shape}."
        )
    for extreme in (values.min(), values.max()):
        try:
            _checked(name, float(extreme))
        except PsfitError as error:
            raise PsfitError(f"In every pixel of its map, {error}") from None
    return np.array(values, np.float32, order="C")


def _load(name: str, value: Any, default: float, frame_shape: tuple[int, ...]) -> PerPixel:
    if value is None:
        return default
    if isinstance(value, float):
        return value
    values = _checked_map(name, _read_map(name, value) if isinstance(value, str) else value)
    if values.shape != tuple(frame_shape):
        raise PsfitError(
            f"The {name} map has shape {values.shape} but the frames have {tuple(frame_shape)}: "
            "crop the map to the part of the chip that was recorded."
        )
    return values


def _read_map(name: str, path: str) -> NDArray[Any]:
    import tifffile

    try:
        is_npy = path.lower().endswith(".npy")
        return np.squeeze(np.load(path, allow_pickle=False) if is_npy else tifffile.imread(path))
    except (OSError, ValueError, EOFError) as error:
        raise PsfitError(
            f"Cannot read the {name} map {path!r} ({error}): save it as a TIFF or .npy image."
        ) from error
