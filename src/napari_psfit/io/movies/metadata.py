"""Camera values from metadata. A doubtful value is left open, to be estimated or asked for."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from napari_psfit.camera import Camera, fill_camera

# Outside this range lie the defaults (1 pixel a unit, 72 dpi) and the pitch of the chip itself.
MIN_PIXEL_NM, MAX_PIXEL_NM = 20.0, 999.0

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


def scale_camera(y: Any, x: Any, unit: object) -> Camera:
    """A camera with the pixel size of this scale, if that is square and believable."""
    factor = next((nm for nm, names in _NANOMETRES.items() if str(unit).lower() in names), math.nan)
    height, width = number(y) * factor, number(x) * factor
    if MIN_PIXEL_NM <= width <= MAX_PIXEL_NM and math.isclose(height, width, rel_tol=1e-3):
        return Camera(pixel_size_nm=float(f"{width:.7g}"))  # drops the noise of float32 and units
    return Camera()


def micromanager_camera(properties: Mapping[str, Any]) -> Camera:
    """The camera from the device properties that Micro-Manager stores with a frame.

    "Gain" and "Offset" are a vendor's settings in a vendor's units, and are never used.
    """
    size = properties.get("PixelSizeUm", properties.get("PixelSize_um"))
    prefix = f"{properties.get('Core-Camera')}-"
    own = {
        key.removeprefix(prefix): value.get("PropVal") if isinstance(value, dict) else value
        for key, value in properties.items()
        if str(key).startswith(prefix)
    }
    return fill_camera(scale_camera(size, size, "um"), _vendor_camera(own))


def _vendor_camera(own: Mapping[str, Any]) -> Camera:
    amplifier = own.get("Output_Amplifier")  # Andor
    if amplifier == "Conventional":
        return Camera(emccd=False)
    # At a low gain the noise lies between that of the two modes.
    if amplifier == "Electron Multiplying" and number(own.get("Gain")) >= 10:
        return Camera(emccd=True)
    # Hamamatsu's own calibration, in electrons a count. Its EMCCDs have a "sensitivity" on top.
    gain, offset = (number(own.get(f"CONVERSION FACTOR {name}")) for name in ("COEFF", "OFFSET"))
    multiplies = any("SENSITIVITY" in key.upper() or "EMGAIN" in key.upper() for key in own)
    if gain > 0 and offset > 0 and not multiplies and own.get("PixelType") != "8bit":
        return Camera(photons_per_adu=gain, offset=offset, emccd=False)
    return Camera()
