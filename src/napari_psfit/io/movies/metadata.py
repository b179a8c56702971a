"""Camera values from metadata. A doubtful value is left open, to be estimated or asked for."""

from __future__ import annotations

import math
from typing import Any

from napari_psfit.camera import Camera

# Outside this range lie the defaults (1 pixel a unit, 72 dpi) and the pitch of the chip itself.
MIN_PIXEL_NM, MAX_PIXEL_NM = 20.0, 999.0
MIN_EM_GAIN = 10  # below this, the noise lies between that of the two modes

_NANOMETRES = {
    1.0: ("nm", "nanometer", "nanometre"),
    1e3: ("um", "µm", "μm", "\\u00b5m", "micron", "microns", "micrometer", "micrometre"),
    1e6: ("mm", "millimeter", "millimetre"),
    1e7: ("cm", "centimeter", "centimetre"),
    2.54e7: ("inch",),
    1e9: ("m", "meter", "metre"),
}


def number(value: Any) -> float:
    """`value` as a float, or NaN if it is no finite number."""
    try:
        result = float(value.replace(",", ".") if isinstance(value, str) else value)
    except (TypeError, ValueError, OverflowError):
        return math.nan
    return result if math.isfinite(result) and not isinstance(value, bool) else math.nan


def nanometres(length: Any, unit: object) -> float:
    """NaN if `length` is no number, or `unit` none that is known."""
    factor = next(
        (nm for nm, names in _NANOMETRES.items() if str(unit).strip().lower() in names), math.nan
    )
    return number(length) * factor


def scale_camera(y: Any, x: Any, unit: object) -> Camera:
    """A camera with the pixel size of this scale, if that is square and believable."""
    height, width = nanometres(y, unit), nanometres(x, unit)
    if MIN_PIXEL_NM <= width <= MAX_PIXEL_NM and math.isclose(height, width, rel_tol=1e-3):
        return Camera(pixel_size_nm=float(f"{width:.7g}"))  # drops the noise of float32 and units
    return Camera()


def em_camera(gain: Any) -> Camera:
    """A camera that reads through its electron multiplier, at this gain."""
    return Camera(emccd=True) if number(gain) >= MIN_EM_GAIN else Camera()
