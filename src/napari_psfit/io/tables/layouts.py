"""How each tool names its columns, and where its positions and frames begin."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from napari_psfit.io.tables.labels import NANOMETRES, folded, parse_label

LENGTHS = ("y", "x", "sigma_y", "sigma_x", "y_err", "x_err", "sigma_y_err", "sigma_x_err")
DEPTHS = ("z_nm", "z_err_nm")

_FWHM = 2 * math.sqrt(2 * math.log(2))


@dataclass(frozen=True, kw_only=True)
class Layout:
    """One tool's table.

    Parameters
    ----------
    columns
        For each of our columns, the keys (see `parse_label`) that give it, the best first.
        ``key[unit]`` counts only with that unit.
    marks
        A pattern that tells this tool's text header, in lower case and with each label in ``<>``.
    unit, z_unit
        Of the lengths whose labels name none; None if the file does not say.
    origin
        Position of the first pixel's centre, in pixels.
    width_in_sigmas
        What the tool calls the width of a spot.
    kept
        Keys whose columns also stay under their own names.
    """

    name: str
    columns: Mapping[str, str]
    marks: str = ""
    unit: str | None = None
    z_unit: str | None = None
    origin: float = 0.0
    first_frame: int = 0
    width_in_sigmas: float = 1.0
    kept: frozenset[str] = field(default_factory=frozenset)

    def candidates(self, name: str, labels: Sequence[str]) -> list[str]:
        """The labels that could give our column `name`, the best first."""
        if name in LENGTHS or name in DEPTHS:
            units = {None, "px", *NANOMETRES}
        else:  # camera counts are not photons, so they are left as they are
            units = {None, "frame"} if name == "frame" else {None, "photon"}
        parsed = [(label, parse_label(label)) for label in labels]
        return [
            label
            for wanted in self.columns.get(name, "").split()
            for label, (key, unit) in parsed
            if wanted == f"{key}[{unit}]" or (wanted == key and unit in units)
        ]


GENERIC = Layout(
    name="delimited text",
    columns={
        "frame": "frame framenumber frameindex frameix frameno framenum frameid",
        "y": "y posy ypos positiony yposition ycoord ycoordinate ycenter ycentre centroidy",
        "x": "x posx xpos positionx xposition xcoord xcoordinate xcenter xcentre centroidx",
        "photons": "photons photon nphotons photoncount phot intensity[photon]",
        "background": "background offset[photon] bg[photon]",
        "sigma_y": "sigmay psfsigmay sigma2 sigma psfsigma",
        "sigma_x": "sigmax psfsigmax sigma1 sigma psfsigma",
        "y_err": "yerr uncertaintyy yuncertainty yprecision precisiony uncertaintyxy uncertainty "
        "precision",
        "x_err": "xerr uncertaintyx xuncertainty xprecision precisionx uncertaintyxy uncertainty "
        "precision",
        "photons_err": "photonserr",
        "background_err": "backgrounderr",
        "sigma_y_err": "sigmayerr",
        "sigma_x_err": "sigmaxerr",
        "z_nm": "z posz zpos positionz zposition zcoord zcoordinate",
        "z_err_nm": "zerr uncertaintyz zuncertainty zprecision precisionz",
    },
)

THUNDERSTORM = replace(
    GENERIC, name="ThunderSTORM", marks=r".*<x ?\[ ?\w+ ?\]>", origin=0.5, first_frame=1
)

# ThunderSTORM's names on another fitter's results, which count frames from 0.
BSTORE = replace(
    THUNDERSTORM,
    name="B-Store",
    marks=r"(?=.*<loglikelihood>)(?=.*<uncertainty)(?=.*<offset)",
    columns={**GENERIC.columns, "photons": "intensity", "background": "offset"},
    first_frame=0,
)

ONI = replace(GENERIC, name="ONI", marks=r"(?=.*<channel>).*<x ?\((nm|pix)\)>", origin=0.5)

PICASSO = Layout(
    name="Picasso",
    marks=r".*<lpx>",
    unit="px",
    z_unit="nm",
    columns={
        "frame": "frame",
        "y": "y",
        "x": "x",
        "photons": "photons",
        "background": "bg",
        "sigma_y": "sy",
        "sigma_x": "sx",
        "y_err": "lpy",
        "x_err": "lpx",
        "photons_err": "photonserr",
        "background_err": "backgrounderr",
        "sigma_y_err": "sigmayerr",
        "sigma_x_err": "sigmaxerr",
        "z_nm": "z",
        "z_err_nm": "lpz",
    },
)

PEAKSELECTOR = Layout(
    name="PeakSelector",
    marks=r"(?=.*<x position>).*"
    r"<(6 n photons|frame number|fitok|. peak width|sigma . pos |unwrapped |group x|label set)",
    origin=0.5,
    z_unit="nm",
    columns={
        "frame": "framenumber",
        "y": "yposition",
        "x": "xposition",
        "photons": "6nphotons",
        "background": "offset",
        "sigma_y": "ypeakwidth",
        "sigma_x": "xpeakwidth",
        "y_err": "sigmayposfull",
        "x_err": "sigmaxposfull",
        "z_nm": "unwrappedz zposition",
        "z_err_nm": "sigmaz",
    },
    kept=frozenset({"unwrappedz", "zposition"}),
)

PEAKSELECTOR_GROUPS = replace(
    PEAKSELECTOR,
    marks=r".*<group x position>",
    columns={
        "frame": "framenumber",
        "y": "groupyposition",
        "x": "groupxposition",
        "photons": "groupnphotons",
        "y_err": "groupsigmaypos",
        "x_err": "groupsigmaxpos",
        "z_nm": "unwrappedgroupz groupzposition",
        "z_err_nm": "groupsigmaz",
    },
)

NSTORM = Layout(
    name="N-STORM",
    marks=r"(?=.*<xc>).*<(channel name|cas\d+|lateral localization accuracy|xwc)>",
    unit="nm",
    origin=0.5,
    first_frame=1,
    width_in_sigmas=2.0,
    columns={
        "frame": "frame",
        "y": "ywc yc",  # w: corrected for warp between the channels; c: for drift
        "x": "xwc xc",
        "photons": "photons",
        "sigma_y": "width",
        "sigma_x": "width",
        "y_err": "laterallocalizationaccuracy",
        "x_err": "laterallocalizationaccuracy",
        "z_nm": "zwc zc z",
    },
)

ELYRA = Layout(
    name="Elyra",
    marks=r"(?=.*<first frame>).*<position x",
    unit="nm",
    origin=0.5,
    first_frame=1,
    columns={
        "frame": "firstframe",
        "y": "positiony",
        "x": "positionx",
        "photons": "numberphotons",
        "sigma_y": "psfhalfwidth",
        "sigma_x": "psfhalfwidth",
        "y_err": "precision",
        "x_err": "precision",
        "z_nm": "positionz",
        "z_err_nm": "precisionz",
    },
)

RAPIDSTORM = Layout(
    name="rapidSTORM",
    marks=r".*<position-0-0",
    unit="nm",
    width_in_sigmas=_FWHM,
    columns={
        "frame": "imagenumber00",
        "y": "position10",
        "x": "position00",
        "sigma_y": "psfwidth10",
        "sigma_x": "psfwidth00",
        "y_err": "position10uncertainty",
        "x_err": "position00uncertainty",
        "z_nm": "position20",
        "z_err_nm": "position20uncertainty",
    },
)

# DECODE's x runs along the first axis of a frame, which is our y.
DECODE = Layout(
    name="DECODE",
    marks=r"(?=.*<frame_ix>).*<phot>",
    z_unit="nm",
    columns={
        "frame": "frameix",
        "y": "x",
        "x": "y",
        "photons": "phot",
        "background": "bg",
        "y_err": "xsig",
        "x_err": "ysig",
        "photons_err": "photsig",
        "background_err": "bgsig",
        "z_nm": "z",
        "z_err_nm": "zsig",
    },
)

SMAP = Layout(
    name="SMAP",
    marks=r"(?=.*<xnm>).*<(locprecnm|psfxnm|phot)>",
    unit="nm",
    origin=1.0,
    first_frame=1,
    columns={
        "frame": "frame",
        "y": "y[nm]",
        "x": "x[nm]",
        "photons": "phot",
        "background": "bg",
        "sigma_y": "psfy[nm] psfx[nm]",
        "sigma_x": "psfx[nm]",
        "y_err": "ynmerr locprec",
        "x_err": "xnmerr locprec",
        "photons_err": "photerr",
        "background_err": "bgerr",
        "z_nm": "z[nm]",
        "z_err_nm": "locprecz zerr",
    },
)

_TEXT_LAYOUTS = (  # the most particular first
    *(RAPIDSTORM, NSTORM, ELYRA, PEAKSELECTOR, PEAKSELECTOR_GROUPS, DECODE, SMAP, PICASSO),
    *(ONI, BSTORE, THUNDERSTORM, GENERIC),
)
_X_KEYS = {key for layout in _TEXT_LAYOUTS for key in layout.columns["x"].split()}


def recognise(labels: Sequence[str]) -> Layout | None:
    """The layout of a text table with this header; None if it has no x and y."""
    if not any(parse_label(label).key in _X_KEYS for label in labels):
        return None  # quickly, as every line of a file that is no table comes here
    header = "".join(f"<{folded(label)}>" for label in labels)
    marked = (layout for layout in _TEXT_LAYOUTS if re.match(layout.marks, header))
    return next((one for one in marked if all(one.candidates(axis, labels) for axis in "xy")), None)
