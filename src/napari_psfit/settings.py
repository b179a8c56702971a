"""The one settings object behind the widget, the command line and `localize`."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, fields
from typing import Any

import numpy as np

from napari_psfit.camera import Camera, known_fields
from napari_psfit.errors import PsfitError, check_choice, check_integer, check_number

MODELS = ("elliptical", "round", "rotated")
METHODS = ("hybrid", "classic")
BOXES = range(5, 22, 2)
DEFAULT_THRESHOLD = 5.0
DEFAULT_EMITTERS = 4
MAX_EMITTERS = 5
MAX_SEED = 2**32 - 1


@dataclass(frozen=True, kw_only=True)
class Classic:
    """The swarm of ``method="classic"``.

    Parameters
    ----------
    particles, iterations
        Size of the swarm, and how often it moves.
    w, c1, c2
        Inertia, and the pulls towards a particle's own best and the swarm's best.
    history
        How many of the last swarm bests make the ``*_spread`` columns: the paper's n.
    """

    particles: int = 256
    iterations: int = 30
    w: float = 0.9
    c1: float = 2.0
    c2: float = 2.0
    history: int = 5

    def __post_init__(self) -> None:
        _store(
            self,
            particles=check_integer("particles", self.particles, 2, 1024),
            iterations=check_integer("iterations", self.iterations, 1, 10_000),
            w=check_number("w", self.w, 0, 10),
            c1=check_number("c1", self.c1, 0, 10),
            c2=check_number("c2", self.c2, 0, 10),
            history=check_integer("history", self.history, 2, 64),
        )


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Checked options of a run. `localize` describes them; None means "from the movie"."""

    camera: Camera = field(default_factory=Camera)
    box: int | None = None
    psf_sigma: float | None = None
    threshold: float | None = None
    frames: tuple[int, int | None] | None = None  # start, stop
    region: tuple[int, int, int, int] | None = None  # y_start, y_stop, x_start, x_stop
    model: str = "elliptical"
    method: str = "hybrid"
    classic: Classic = field(default_factory=Classic)
    max_emitters: int = DEFAULT_EMITTERS
    z_calibration: Any = None  # an astigmatic calibration, or the path of its file
    seed: int = 0
    device: str | tuple[str, ...] = "auto"
    threads: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.camera, Camera):
            raise PsfitError(f"camera must be a Camera(offset=...), not {self.camera!r}.")
        if not isinstance(self.classic, Classic):
            raise PsfitError(f"classic must be a Classic(particles=...), not {self.classic!r}.")
        check_choice("model", self.model, MODELS)
        check_choice("method", self.method, METHODS)
        if self.method == "classic" and self.model != "elliptical":
            raise PsfitError(
                f"The classic method has no {self.model} model: "
                "use model='elliptical' or method='hybrid'."
            )
        _store(
            self,
            frames=_checked_frames(self.frames),
            region=_checked_region(self.region),
            max_emitters=check_integer("max_emitters", self.max_emitters, 1, MAX_EMITTERS),
            seed=check_integer("seed", self.seed, 0, MAX_SEED),
        )
        if self.box is not None:
            _store(self, box=check_box(self.box))
        if self.threshold is not None:
            _store(self, threshold=check_number("threshold", self.threshold, 0, above=True))
        if self.psf_sigma is not None:
            _store(self, psf_sigma=check_number("psf_sigma", self.psf_sigma, 0.5, 5))
        if self.threads is not None:
            _store(self, threads=check_integer("threads", self.threads, 1))
        if isinstance(self.device, list):
            _store(self, device=tuple(self.device))
        if isinstance(self.z_calibration, os.PathLike):
            _store(self, z_calibration=os.fspath(self.z_calibration))

    def keywords(self) -> dict[str, Any]:
        """The keyword arguments of `localize` that give these settings."""
        return {item.name: getattr(self, item.name) for item in fields(self)}

    def describe(self) -> dict[str, Any]:
        """These settings as small plain values, for a table's `attrs`."""
        values = {k: list(v) if isinstance(v, tuple) else v for k, v in self.keywords().items()}
        values["camera"] = describe_camera(self.camera)
        values["classic"] = asdict(self.classic)
        if not isinstance(self.z_calibration, str | None):
            values["z_calibration"] = "given in memory"
        return values


def describe_camera(camera: Camera) -> dict[str, Any]:
    """The set fields of `camera` as small plain values: a map in memory is only summarised."""
    return {
        name: f"a map with median {np.median(value):.6g}" if np.ndim(value) else value
        for name, value in known_fields(camera).items()
    }


def check_box(box: Any) -> int:
    """Return `box`, which must be a size that the fits support."""
    if not isinstance(box, int | np.integer) or box not in BOXES:
        raise PsfitError(f"box must be an odd number from {BOXES[0]} to {BOXES[-1]}, not {box!r}.")
    return int(box)


def _store(instance: object, **values: Any) -> None:
    for name, value in values.items():
        object.__setattr__(instance, name, value)


def _span(name: str, value: Any) -> tuple[int, int | None]:
    """(start, stop) from a pair, a range or a slice."""
    if isinstance(value, range | slice) and value.step in (None, 1):
        value = (value.start, value.stop)
    if isinstance(value, str | range) or not isinstance(value, Sequence) or len(value) != 2:
        raise PsfitError(f"{name} must be (start, stop), with no step, not {value!r}.")
    start = 0 if value[0] is None else check_integer(f"The start of {name}", value[0], 0)
    stop = None if value[1] is None else check_integer(f"The stop of {name}", value[1], start + 1)
    return start, stop


def _checked_frames(frames: Any) -> tuple[int, int | None] | None:
    return None if frames is None else _span("frames", frames)


def _checked_region(region: Any) -> tuple[int, ...] | None:
    if region is None:
        return None
    spans = region
    if isinstance(region, Sequence) and len(region) == 4:
        spans = (region[:2], region[2:])
    if isinstance(spans, Sequence) and len(spans) == 2 and not np.isscalar(spans[0]):
        (top, bottom), (left, right) = _span("region's y", spans[0]), _span("region's x", spans[1])
        if bottom is not None and right is not None:
            return top, bottom, left, right
    raise PsfitError(f"region must be (y_start, y_stop, x_start, x_stop), not {region!r}.")
