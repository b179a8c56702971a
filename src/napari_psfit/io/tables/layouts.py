"""How a table names its columns, and where its positions and frames begin."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from napari_psfit.base.table import LENGTHS
from napari_psfit.io.tables.labels import NANOMETRES, parse_label

DEPTHS = ("z_nm", "z_err_nm")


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
    usual_unit
        Stands for `unit` unless the user gives another: the format suggests it, but allows others.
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
    usual_unit: str | None = None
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


def unit_fault(labels: Sequence[str]) -> str | None:
    """What to say of a table whose x or y is in a unit that is no length that we know."""
    keys = f"{GENERIC.columns['x']} {GENERIC.columns['y']}".split()
    for key, unit in map(parse_label, labels):
        if key in keys and unit not in (None, "px", *NANOMETRES):
            return f"gives its positions in {unit!r}: convert them to nm, µm, mm, m or pixels."
    return None
