"""The PSFs. A new one is a module as `base` describes, a CUDA header, and an entry in `MODELS`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from numba.extending import overload

from napari_psfit.compute.cpu.pointers import Pointer
from napari_psfit.compute.jit import STEP_OPTIONS, step
from napari_psfit.fit.models import base, gaussian, spline, spline_steps

MODELS = {gaussian.GaussianKind: gaussian, spline.SplineKind: spline_steps}
assert len({kind.__name__ for kind in MODELS}) == len(MODELS), "Numba tells tuples apart by name"

_WRAPPERS: dict[type, dict[str, Callable[..., Any]]] = {}


class Model(NamedTuple):
    """A `Psf` inside a kernel. Kernels are compiled once for each type of `kind`."""

    kind: Any
    numbers: Pointer
    terms: int  # the parameters of one emitter


def wrap(kind: type, *steps: Callable[..., Any]) -> None:
    """Add a PSF that is made of others. Its `steps` take the whole `Model`."""
    _WRAPPERS[kind] = {each.__name__: each for each in steps}


def _exchangeable(name: str) -> Callable[..., Any]:
    """A step that takes a `Model`, and calls the step of this name in that model's module."""

    def stand_in(model: Model, *arguments: Any) -> Any:
        raise NotImplementedError(f"{name} exists only inside compiled code")

    def choose(model: Any, *arguments: Any) -> Callable[..., Any]:
        kind = model.types[0].instance_class
        if kind in _WRAPPERS:
            whole_step = _WRAPPERS[kind][name]
            return lambda model, *arguments: whole_step(model, *arguments)
        own_step = getattr(MODELS[kind], name, None) or getattr(base, name)
        return lambda model, *arguments: own_step(model.numbers, *arguments)

    options = {key: value for key, value in STEP_OPTIONS.items() if key != "no_cpython_wrapper"}
    overload(stand_in, jit_options=options, strict=False)(choose)
    return stand_in


count_cameras = _exchangeable("count_cameras")
window_on = _exchangeable("window_on")
draw = _exchangeable("draw")
sketch = _exchangeable("sketch")
draw_slopes = _exchangeable("draw_slopes")
limits = _exchangeable("limits")
prior = _exchangeable("prior")
shape_at = _exchangeable("shape_at")
extent = _exchangeable("extent")


@step
def share_of(model: Model, emitter: Pointer, camera: int) -> float:
    """Of the emitter's photons. The last terms are those of all cameras but the first."""
    cameras = count_cameras(model)
    share = 0.0 if camera else 1.0
    for other in range(1, cameras):
        share += share_slope(camera, other) * emitter[model.terms - cameras + other]
    return share


@step
def share_slope(camera: int, other: int) -> float:
    """How one camera's share changes with the term of an `other`."""
    return 1.0 if camera == other else 0.0 if camera else -1.0
