"""What all calibrations share, and their versioned files."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import yaml
from numpy.typing import NDArray

from napari_psfit.analysis.columns import warn
from napari_psfit.analysis.plots import check_suffix
from napari_psfit.base.errors import PsfitError, check_number
from napari_psfit.io.atomic import atomic_path

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT = "psfit-calibration"


class Calibration:
    """What every kind of calibration can do.

    Attributes
    ----------
    suffixes, version
        The extensions of its files, and the newest version of them.
    """

    method: ClassVar[str]
    suffixes: ClassVar[tuple[str, ...]] = (".yaml", ".yml")
    version: ClassVar[int] = 1
    used_by: ClassVar[str] = "localize, as z_calibration"
    z_range_nm: tuple[float, float]

    @classmethod
    def made_by(cls) -> str:
        """The name of the function that makes one."""
        return f"calibrate_{cls.method}"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a YAML file that `read_calibration` reads."""
        document = self._document(path)
        text = yaml.safe_dump(document, sort_keys=False, default_flow_style=None, width=100)
        with atomic_path(path) as draft:
            draft.write_text(text, encoding="utf-8")

    def plot(self, figure: Figure | None = None) -> Figure:
        """The beads' measurements and the fitted curves, in `figure` or a new one."""
        raise NotImplementedError

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Calibration):
            return False
        ours, theirs = self._values(), other._values()
        return ours.keys() == theirs.keys() and all(
            np.array_equal(value, theirs[name], equal_nan=True)
            if isinstance(value, np.ndarray)
            else value == theirs[name]
            for name, value in ours.items()
        )

    def __hash__(self) -> int:
        return hash(self.method)

    def _document(self, path: str | os.PathLike[str]) -> dict[str, Any]:
        """All that goes into the file `path`, whose extension must be one of ours."""
        check_suffix(path, self.suffixes, "A calibration")
        return {"format": FORMAT, "version": self.version, "method": self.method, **self._values()}

    def _values(self) -> dict[str, Any]:
        """The file's entries, as plain values or arrays."""
        raise NotImplementedError

    @classmethod
    def _from_values(cls, values: Mapping[str, Any]) -> Self:
        raise NotImplementedError


def warn_of_other_pixels(ours: float | None, theirs: float | None) -> None:
    """Warn if a movie's pixels are not of the size that a calibration was made with."""
    if ours and theirs and abs(theirs / ours - 1) > 0.02:
        warn(
            f"The calibration was made with pixels of {ours:g} nm and these are of "
            f"{theirs:g} nm, so z will be wrong: calibrate with the same optics."
        )


def section(values: Mapping[str, Any], name: str) -> Mapping[str, Any]:
    """The group of entries called `name`."""
    found = values.get(name)
    if not isinstance(found, Mapping):
        raise PsfitError(f"the section {name} is missing.")
    return found


def entry(values: Mapping[str, Any], name: str, *shape: int) -> NDArray[np.float64]:
    """The finite numbers called `name`, which must have this `shape`; -1 is any length."""
    found = np.array(values.get(name), object)
    if found.ndim != len(shape) or any(
        wanted not in (-1, length) for wanted, length in zip(shape, found.shape, strict=True)
    ):
        size = " × ".join("some" if length < 0 else str(length) for length in shape)
        raise PsfitError(f"{name} must be a list of {size} numbers.")
    return np.array([check_number(name, number) for number in found.flat]).reshape(found.shape)


def array(values: Mapping[str, Any], name: str, ndim: int) -> NDArray[Any]:
    """The dataset of floats called `name`."""
    found = values.get(name)
    if not isinstance(found, np.ndarray) or found.ndim != ndim or found.dtype.kind != "f":
        raise PsfitError(f"{name} must be an array of numbers with {ndim} axes.")
    return found


def named(prefix: str, values: Mapping[str, Any]) -> dict[str, Any]:
    """`values` with `prefix` before their names, to be stored among others."""
    return {prefix + name: value for name, value in values.items()}


def those_named(prefix: str, values: Mapping[str, Any]) -> dict[str, Any]:
    """The inverse of `named`."""
    return {k.removeprefix(prefix): v for k, v in values.items() if k.startswith(prefix)}
