"""Opening the bead stacks of one camera or of several, each with its fields of view."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from napari_psfit.base.errors import PsfitError, check_choice
from napari_psfit.calibration.bead_widths import check_planes
from napari_psfit.calibration.channel_calibration import Crop
from napari_psfit.calibration.channel_psf import MOST_CAMERAS
from napari_psfit.calibration.channels.sources import SPLITS, channel_indices, halves, one_for_each
from napari_psfit.calibration.photons import CameraPhotons, CroppedPhotons, Photons
from napari_psfit.calibration.sweep import SAME_STEP, one_sweep
from napari_psfit.camera import Camera
from napari_psfit.io.movies import Movie, as_movie, as_stack
from napari_psfit.io.movies.acquisition import chip_corner
from napari_psfit.io.movies.stack import axis_name


class CameraStacks(NamedTuple):
    """A camera's stack for each field of view. `frame_shape` is that before the `crop`.

    `chip_corner` is that of the frames, where the metadata has it.
    """

    fields: Sequence[Photons]
    frame_shape: tuple[int, int]
    pixel_size_nm: float | None
    has_floats: bool
    chip_corner: tuple[int, int] | None
    is_one_part: bool  # of the chip, in all fields
    crop: Crop | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """Of its own frames."""
        return self.fields[0].shape[1], self.fields[0].shape[2]


def open_stacks(
    stack: Any,
    more_fields: Sequence[Any],
    split: str | None,
    camera: Camera | Sequence[Camera] | None,
    index: Mapping[str, int] | None,
    step_nm: float,
) -> tuple[list[CameraStacks], float]:
    """From the arguments of `calibrate_psf`: one sweep for each field of view, and their step."""
    if not isinstance(more_fields, list | tuple):
        raise PsfitError(f"more_fields must be a list of stacks, not {type(more_fields).__name__}.")
    first, *others = (_of_each_camera(source, index) for source in (stack, *more_fields))
    if any(len(other) != len(first) for other in others):
        raise PsfitError(
            f"stack is of {len(first)} camera{'s' * (len(first) > 1)}, so each of more_fields "
            "must be too: give them in the same form."
        )
    movies = [list(chain(*fields)) for fields in zip(first, *others, strict=True)]
    if split is not None:
        check_choice("split", split, SPLITS)
        if len(movies) > 1:
            raise PsfitError("split divides one camera's stack: leave it out with several.")
    for movie in movies[0]:
        check_planes(len(movie))
    if len(movies) > 1 or split is not None:
        _check_alike(movies)
    given = one_for_each(camera, len(movies))
    sweeps = [
        one_sweep(list(map(CameraPhotons, field, given)), step_nm)
        for field in zip(*movies, strict=True)
    ]
    steps = [step for _, step in sweeps]
    if np.ptp(steps) > SAME_STEP * abs(steps[0]):
        raise PsfitError(
            f"The fields of view were scanned in steps of {min(steps):g} to {max(steps):g} nm: "
            "give only those of one step."
        )
    cameras = [
        CameraStacks(
            fields,
            (fields[0].shape[1], fields[0].shape[2]),
            fields[0].pixel_size_nm,
            fields[0].movie.dtype.kind == "f",
            chip_corner(fields[0].movie),
            len({(each.shape[1:], chip_corner(each.movie)) for each in fields}) == 1,
        )
        for fields in zip(*(field for field, _ in sweeps), strict=True)
    ]
    if split is None:
        return cameras, steps[0]
    (whole,) = cameras
    return [
        whole._replace(fields=[CroppedPhotons(each, crop) for each in whole.fields], crop=crop)
        for crop in halves(whole.frame_shape, split)
    ], steps[0]


def _of_each_camera(source: Any, index: Mapping[str, int] | None) -> list[list[Movie]]:
    is_list = isinstance(source, list | tuple)
    if is_list:
        parts = [(each, index) for each in source]
    else:
        parts = [(source, each) for each in channel_indices(source, index)]
    if not 1 + is_list <= len(parts) <= MOST_CAMERAS:
        raise PsfitError(
            f"A list or an axis of channels has a stack for each of 2 to {MOST_CAMERAS} cameras, "
            f"not {len(parts)}. Give further fields of view as more_fields."
        )
    return [list(_fields_of_view(*part)) for part in parts]


def _fields_of_view(source: Any, index: Mapping[str, int] | None) -> Iterator[Movie]:
    if isinstance(source, Movie) or not isinstance(index, Mapping | None):
        yield as_movie(source, index)
        return
    stack, fixed = as_stack(source), {axis_name(str(k)): v for k, v in (index or {}).items()}
    lengths = zip(stack.axes[:-2], stack.shape, strict=False)
    free = {axis: n for axis, n in lengths if n > 1 and axis not in (*fixed, "channel")}
    if free:
        del free[max(free, key=lambda axis: (axis == "z", axis != "position", free[axis]))]
    for place in np.ndindex(*free.values()):
        yield as_movie(stack, fixed | dict(zip(free, place, strict=True)))


def _check_alike(cameras: Sequence[Sequence[Movie]]) -> None:
    planes = [" + ".join(str(len(movie)) for movie in own) for own in cameras]
    if len(set(planes)) > 1:
        raise PsfitError(
            f"The cameras' stacks have {' and '.join(planes)} planes, so they are not of one "
            "sweep: record them together. Further fields of one camera go in more_fields."
        )
    if any(len({movie.shape[1:] for movie in own}) > 1 for own in cameras):
        raise PsfitError(
            "A camera's fields of view are of different sizes, so no one map holds for them: "
            "record all on the same part of the chip."
        )
