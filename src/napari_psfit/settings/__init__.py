"""The one settings object behind the widget, the command line and `localize`.

A new setting takes one `setting` here, and its keyword and description in `localize`. Its check,
flag, key in the settings file, field in the widget and place in a script all follow from that.
"""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any, Literal, get_args

import numpy as np

from napari_psfit.base.errors import Keyword, PsfitError, check_integer, worded
from napari_psfit.camera import MAP_FIELDS, Camera, known_fields
from napari_psfit.settings.declaring import Setting, setting, settings_of

Model = Literal["elliptical", "round", "rotated"]
Method = Literal["hybrid", "classic"]
Background = Literal["auto", "local"]

MODELS, METHODS = get_args(Model), get_args(Method)
BOXES = range(5, 22, 2)
MEASURED_BOXES = range(5, 64, 2)  # with a measured PSF
DEFAULT_THRESHOLD = 5.0
DEFAULT_EMITTERS = 4
MAX_EMITTERS = 5
MAX_SEED = 2**32 - 1
IN_MEMORY = "given in memory"  # what a table records of a calibration that has no file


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

    particles: int = setting(
        256, "Particles (count)", "The size of the classic swarm.", low=2, high=1024
    )
    iterations: int = setting(
        30, "Iterations (count)", "How often the classic swarm moves.", low=1, high=10_000
    )
    w: float = setting(
        0.9, "Inertia w (factor)", "The velocity that a classic particle keeps.", low=0, high=10
    )
    c1: float = setting(
        2.0, "Own pull c1 (factor)", "Towards a classic particle's own best.", low=0, high=10
    )
    c2: float = setting(
        2.0, "Swarm pull c2 (factor)", "Towards the classic swarm's best.", low=0, high=10
    )
    history: int = setting(
        5,
        "History (swarm bests)",
        "How many make the classic method's spread columns: the paper's n.",
        low=2,
        high=64,
    )

    def __post_init__(self) -> None:
        _check_declared(self)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Checked options of a run. `localize` describes them; None means "from the movie"."""

    camera: Camera = field(default_factory=Camera)
    box: int | None = setting(
        None,
        "Box (px)",
        f"The side of the fitted square: odd, {BOXES[0]} to {BOXES[-1]}, about 6 PSF widths. "
        f"With a measured PSF, up to {MEASURED_BOXES[-1]}.",
        of_movie=True,
    )
    psf_sigma: float | None = setting(
        None,
        "PSF width σ (px)",
        "A focused spot's standard deviation in pixels: about 0.21 × wavelength / NA / pixel size.",
        low=0.5,
        high=5,
        of_movie=True,
    )
    threshold: float | None = setting(
        None,
        "Threshold (σ of noise)",
        "How many standard deviations of the noise a spot must stand out. Lower finds fainter "
        "spots, and in the end noise. Unless you set it, it comes from the movie.",
        low=0,
        above=True,
    )
    background: Background | str = setting(
        "auto",
        "Background",
        "auto learns it from many frames where the movie has them. local takes it from each frame "
        "alone, for frames that are not one field of view over time.",
    )
    frames: tuple[int | None, ...] | None = setting(
        None,
        "Frames",
        "Only these frames; STOP is left out. A STEP of 2 takes every second one, as for lasers "
        "that alternate.",
        blank="all",
        of_movie=True,
    )
    region: tuple[int, int, int, int] | None = setting(
        None, "Region", "Only these rows and columns.", blank="all", of_movie=True
    )
    model: Model | str = setting(
        "elliptical",
        "PSF model",
        "elliptical fits a width along x and one along y, round one for both, and rotated also "
        "an angle. Leave it at elliptical unless your optics call for another.",
    )
    method: Method | str = setting(
        "hybrid",
        "Method",
        "hybrid is a small swarm, then Poisson maximum likelihood. classic is the published "
        "PSFIT: far slower, for comparison with the paper.",
    )
    classic: Classic = field(default_factory=Classic)
    max_emitters: int = setting(
        DEFAULT_EMITTERS,
        "Overlap (molecules)",
        "The most molecules fitted together where spots overlap. 1 is faster, and suits movies "
        "in which no spots touch.",
        low=1,
        high=MAX_EMITTERS,
    )
    link_frames: bool = setting(
        False,
        "Link frames",
        "Fits a molecule that stays on for several frames as one place, and gives it one row. That "
        "finds more in a crowd. Not for molecules that move.",
    )
    moving: bool = setting(
        False,
        "Moving molecules",
        "Keeps a spot whole that is blurred by its molecule's motion, as in sptPALM, and gives its "
        "mean place over the frame.",
    )
    z_calibration: Any = setting(  # a calibration, or the path of its file
        None,
        "z calibration (file)",
        "A calibration that was made from a bead stack. It adds z.",
        blank="none: 2D",
        takes_file=True,
    )
    seed: int = setting(
        0,
        "Seed (integer)",
        "Of the swarm's random numbers. The same seed gives the same table.",
        low=0,
        high=MAX_SEED,
    )
    device: str | tuple[str, ...] = setting(
        "auto",
        "Device",
        "auto takes every working NVIDIA or AMD card, or else the CPU. `psfit doctor` lists them.",
        changes_table=False,
    )
    threads: int | None = setting(
        None,
        "CPU threads (count)",
        "Fewer leave cores free for other work.",
        blank="one a core",
        low=1,
        changes_table=False,
    )

    def __post_init__(self) -> None:
        if not isinstance(self.camera, Camera):
            raise PsfitError(f"camera must be a Camera(offset=...), not {self.camera!r}.")
        if not isinstance(self.classic, Classic):
            raise PsfitError(f"classic must be a Classic(particles=...), not {self.classic!r}.")
        if self.box is not None:
            check_box(self.box, BOXES if self.z_calibration is None else MEASURED_BOXES)
        _check_declared(self)
        if self.method == "classic" and self.model != "elliptical":
            cures = Keyword("model", "elliptical"), Keyword("method", "hybrid")
            raise PsfitError(
                worded("The classic method has no {} model: use {} or {}.", self.model, *cures)
            )
        if self.method == "classic" and self.link_frames:
            words = "The classic method fits each spot on its own: leave out {link_frames}."
            raise PsfitError(worded(words))
        if self.moving and self.link_frames:
            words = "{link_frames} fits a blink as one place, so it does not go with {moving}."
            raise PsfitError(worded(words))
        _store(self, frames=_checked_frames(self.frames), region=_checked_region(self.region))
        if isinstance(self.device, list):
            _store(self, device=tuple(self.device))
        if isinstance(self.z_calibration, os.PathLike):
            _store(self, z_calibration=os.fspath(self.z_calibration))

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Settings:
        """The settings among a function's `arguments`, which is its ``locals()``."""
        given = {item.name: arguments[item.name] for item in fields(cls) if item.name in arguments}
        for part in ("camera", "classic"):
            if given.get(part) is None:
                given.pop(part, None)
        return cls(**given)

    def keywords(self) -> dict[str, Any]:
        """The keyword arguments of `localize` that give these settings."""
        return {item.name: getattr(self, item.name) for item in fields(self)}

    def describe(self) -> dict[str, Any]:
        """These settings as small plain values, for a table's `attrs`."""
        values = {k: list(v) if isinstance(v, tuple) else v for k, v in self.keywords().items()}
        values["camera"] = describe_camera(self.camera)
        values["classic"] = asdict(self.classic)
        if not isinstance(self.z_calibration, str | None):
            values["z_calibration"] = IN_MEMORY
        return values


def _of_camera(name: str, kind: type, label: str, help: str, **more: Any) -> tuple[str, Setting]:
    if is_map := name in MAP_FIELDS:
        help += " For an sCMOS map, give the path of its TIFF or .npy file."
    known = Setting(label, help, of_movie=True, takes_file=is_map, **more)
    return name, replace(known, name=name, kind=kind)


RUN_SETTINGS, CLASSIC_SETTINGS = settings_of(Settings), settings_of(Classic)
CAMERA_SETTINGS = dict(  # `Camera` checks these itself
    [
        _of_camera(
            "offset",
            float,
            "Offset (counts)",
            "What a pixel reads in the dark: the mean of a frame taken with the shutter closed, or "
            "the data sheet's baseline.",
        ),
        _of_camera(
            "photons_per_adu",
            float,
            "Gain (photons/count)",
            "The conversion factor (electrons/ADU) on the camera's test sheet, for your readout "
            "mode. For an EMCCD, divide it by the EM gain.",
        ),
        _of_camera(
            "read_noise",
            float,
            "Read noise (photons)",
            "The rms read noise (electrons) on the camera's test sheet. For an EMCCD, divide it "
            "by the EM gain.",
        ),
        _of_camera(
            "variance",
            float,
            "Dark variance (counts²)",
            "In counts², as calibration software gives it, in place of the read noise.",
            blank="from the read noise",
        ),
        _of_camera(
            "emccd",
            bool,
            "EM gain",
            "Whether electron multiplication was on: see the acquisition settings. It doubles the "
            "variance of the light.",
        ),
        _of_camera(
            "pixel_size_nm",
            float,
            "Pixel size (nm)",
            "In the sample: the chip's pixel pitch times the binning, over the magnification.",
            blank="unknown",
        ),
        _of_camera(
            "saturation",
            float,
            "Saturation (counts)",
            "What a full pixel reads, such as 4095 at 12 bits. Such pixels are left out of fits.",
        ),
    ]
)
ALL_SETTINGS = CAMERA_SETTINGS | RUN_SETTINGS | CLASSIC_SETTINGS


def describe_camera(camera: Camera) -> dict[str, Any]:
    """The set fields of `camera` as small plain values: a map in memory is only summarised."""
    return {
        name: f"a map with median {np.median(value):.6g}" if np.ndim(value) else value
        for name, value in known_fields(camera).items()
    }


def check_box(box: Any, boxes: range = BOXES) -> int:
    """Return `box`, which must be a size that the fits support."""
    if not isinstance(box, int | np.integer) or box not in boxes:
        words = "{box} must be an odd number from {} to {}, not {}."
        raise PsfitError(worded(words, boxes[0], boxes[-1], repr(box)))
    return int(box)


def _check_declared(instance: Any) -> None:
    declared = settings_of(instance.__class__).items()
    _store(instance, **{name: one.checked(getattr(instance, name)) for name, one in declared})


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


def _checked_frames(frames: Any) -> tuple[int | None, ...] | None:
    """(start, stop), and then a step if that is more than 1."""
    if isinstance(frames, range | slice):
        frames = (frames.start, frames.stop, frames.step)
    if isinstance(frames, str) or not isinstance(frames, Sequence) or len(frames) not in (2, 3):
        if frames is None:
            return None
        raise PsfitError(f"frames must be (start, stop) or (start, stop, step), not {frames!r}.")
    step = frames[2] if frames[2:] else None
    step = 1 if step is None else check_integer("The step of frames", step, 1)
    return (*_span("frames", frames[:2]), *[step] * (step > 1))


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
