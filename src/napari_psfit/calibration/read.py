"""Opening a calibration of any kind."""

from __future__ import annotations

import json
import os
import zlib
from pathlib import Path
from typing import Any, TypeVar

from napari_psfit.base.errors import PsfitError, check_choice, check_integer
from napari_psfit.calibration import foreign
from napari_psfit.calibration.astigmatism import AstigmaticCalibration
from napari_psfit.calibration.channel_calibration import ChannelCalibration
from napari_psfit.calibration.channel_psf import ChannelPsfCalibration
from napari_psfit.calibration.ipalm_calibration import IpalmCalibration
from napari_psfit.calibration.psf import HEADER, PsfCalibration
from napari_psfit.calibration.stored import FORMAT, Calibration
from napari_psfit.io.atomic import as_path
from napari_psfit.io.headers import read_yaml
from napari_psfit.io.tables.hdf5 import numbers

Kind = TypeVar("Kind", bound=Calibration)

_KINDS: dict[str, type[Calibration]] = {
    kind.method: kind
    for kind in (
        AstigmaticCalibration,
        ChannelCalibration,
        ChannelPsfCalibration,
        IpalmCalibration,
        PsfCalibration,
    )
}


def read_calibration(path: str | os.PathLike[str]) -> Calibration:
    """Read a file written by the `save` of any calibration, or another program's spline PSF.

    Those are Picasso's ``_spline_calib.hdf5`` and SMAP's ``_3dcal.mat``. The latter is untried on
    a real file.

    Examples
    --------
    >>> calibration = read_calibration("beads.yaml")
    >>> calibration.plot().savefig("beads.png")
    """
    path = as_path(path)
    if path.suffix.lower() in (*PsfCalibration.suffixes, ".mat") and path.is_file():
        found = _read_binary(path)
    else:
        documents = read_yaml(path)
        found = documents[0] if len(documents) == 1 else None
    return found if isinstance(found, Calibration) else _from_document(found, path)


def as_calibration(value: Any, kind: type[Kind] | tuple[type[Kind], ...]) -> Kind:
    """A calibration of this `kind`, or of one of these, from one or from the path of its file."""
    found = read_calibration(value) if isinstance(value, str | os.PathLike) else value
    if isinstance(found, kind):
        return found
    kinds = kind if isinstance(kind, tuple) else (kind,)
    methods, makers = [each.method for each in kinds], [each.made_by() for each in kinds]
    if isinstance(found, Calibration):
        raise PsfitError(
            f"This is a calibration for {found.method}, not for {' or '.join(methods)}: "
            f"give it to {found.used_by}."
        )
    raise PsfitError(
        f"A calibration must come from {' or '.join(makers)} or be the path "
        f"of a saved one, not {type(value).__name__}."
    )


def as_z_calibration(value: Any) -> AstigmaticCalibration | PsfCalibration:
    """What `localize` takes as ``z_calibration``."""
    found = as_calibration(value, (AstigmaticCalibration, PsfCalibration))
    assert isinstance(found, AstigmaticCalibration | PsfCalibration)
    return found


def as_channel_calibration(value: Any) -> ChannelCalibration:
    """The maps between channels, which a calibration of several cameras' PSFs has too."""
    found = as_calibration(value, (ChannelCalibration, ChannelPsfCalibration))
    assert isinstance(found, ChannelCalibration | ChannelPsfCalibration)
    return found if isinstance(found, ChannelCalibration) else found.channels


def _read_binary(path: Path) -> Any:
    """Another program's PSF, or the entries of ours."""
    import h5py
    from scipy.io.matlab import MatReadError

    is_matlab = path.suffix.lower() == ".mat"
    try:
        if is_matlab and not h5py.is_hdf5(path):
            return foreign.read_smap(path)
        with h5py.File(path, "r") as file:
            if is_matlab:
                return foreign.read_smap_hdf5(file)
            if foreign.is_picassos(file):
                return foreign.read_picasso(file)
            values = json.loads(file.attrs.get(HEADER, "{}"))
            names = list(file) if values else []
            return values | {name: numbers(file, name) for name in names}
    except (OSError, ValueError, TypeError, LookupError, MatReadError, zlib.error) as error:
        raise PsfitError(
            f"Cannot read the calibration {str(path)!r} ({str(error).rstrip('.')}): "
            "make one from the bead stack with `psfit calibrate psf`."
        ) from error


def _from_document(values: Any, path: Path) -> Calibration:
    if not isinstance(values, dict) or values.get("format") != FORMAT:
        raise PsfitError(
            f"{str(path)!r} is not a napari-psfit calibration: make one from the bead stack "
            "with `psfit calibrate`."
        )
    version, method = values.get("version"), values.get("method")
    newest = _KINDS.get(str(method), Calibration).version
    if isinstance(version, int) and version > newest:
        raise PsfitError(
            f"{str(path)!r} is a calibration of version {version}, and this release reads up to "
            f"{newest}: upgrade napari-psfit."
        )
    try:
        check_integer("version", version, 1, newest)
        return _KINDS[check_choice("method", method, _KINDS)]._from_values(values)
    except PsfitError as error:
        raise PsfitError(
            f"The calibration {str(path)!r} is damaged ({str(error).rstrip('.')}): "
            "restore it or calibrate again."
        ) from None
