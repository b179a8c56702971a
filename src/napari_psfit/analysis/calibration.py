"""Calibration files: small, versioned YAML."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar

import numpy as np
import yaml
from numpy.typing import NDArray

from napari_psfit.errors import PsfitError, check_choice, check_integer, check_number
from napari_psfit.io.atomic import as_path, atomic_path
from napari_psfit.io.headers import read_yaml

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT, VERSION = "psfit-calibration", 1
SUFFIXES = (".yaml", ".yml")


class Calibration:
    """What both kinds of z calibration can do."""

    method: ClassVar[str]
    z_range_nm: tuple[float, float]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a YAML file that `read_calibration` reads."""
        from napari_psfit.analysis.plots import check_suffix

        check_suffix(path, SUFFIXES, "A calibration")
        document = {"format": FORMAT, "version": VERSION, "method": self.method, **self._values()}
        text = yaml.safe_dump(document, sort_keys=False, default_flow_style=None, width=100)
        with atomic_path(path) as draft:
            draft.write_text(text, encoding="utf-8")

    def plot(self, figure: Figure | None = None) -> Figure:
        """The beads' measurements and the fitted curves, in `figure` or a new one."""
        raise NotImplementedError

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Calibration) and self._values() == other._values()

    def __hash__(self) -> int:
        return hash((self.method, self.z_range_nm))

    def _values(self) -> dict[str, Any]:
        """The file's entries, as plain values."""
        raise NotImplementedError

    @classmethod
    def _from_values(cls, values: Mapping[str, Any]) -> Self:
        raise NotImplementedError


Kind = TypeVar("Kind", bound=Calibration)


def read_calibration(path: str | os.PathLike[str]) -> Calibration:
    """Read a file written by the `save` of an astigmatic or an iPALM calibration.

    Examples
    --------
    >>> calibration = read_calibration("beads.yaml")
    >>> calibration.plot().savefig("beads.png")
    """
    from napari_psfit.analysis.astigmatism import AstigmaticCalibration
    from napari_psfit.analysis.ipalm_calibration import IpalmCalibration

    kinds: dict[str, type[Calibration]] = {
        kind.method: kind for kind in (AstigmaticCalibration, IpalmCalibration)
    }
    path = as_path(path)
    documents = read_yaml(path)
    values = documents[0] if len(documents) == 1 else None
    if not isinstance(values, dict) or values.get("format") != FORMAT:
        raise PsfitError(
            f"{str(path)!r} is not a napari-psfit calibration: make one from the bead stack "
            "with `psfit calibrate`."
        )
    version = values.get("version")
    if isinstance(version, int) and version > VERSION:
        raise PsfitError(
            f"{str(path)!r} is a calibration of version {version}, and this release reads up to "
            f"{VERSION}: upgrade napari-psfit."
        )
    try:
        check_integer("version", version, 1, VERSION)
        return kinds[check_choice("method", values.get("method"), kinds)]._from_values(values)
    except PsfitError as error:
        raise PsfitError(
            f"The calibration {str(path)!r} is damaged ({str(error).rstrip('.')}): "
            "restore it or calibrate again."
        ) from None


def as_calibration(value: Any, kind: type[Kind]) -> Kind:
    """A calibration of this `kind`, from one or from the path of its file."""
    found = read_calibration(value) if isinstance(value, str | os.PathLike) else value
    if isinstance(found, kind):
        return found
    if isinstance(found, Calibration):
        user = "localize_ipalm" if found.method == "ipalm" else "localize, as z_calibration"
        raise PsfitError(
            f"This is a calibration for {found.method}, not for {kind.method}: give it to {user}."
        )
    raise PsfitError(
        f"A calibration must come from calibrate_{kind.method} or be the path of a saved one, "
        f"not {type(value).__name__}."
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
