"""From the measured noise to the fields of a `Camera`, and what to tell the user of them.

All noise here is that of (counts − offset) × gain, where an offset that is not known counts as 0
and a gain that is not known as 1.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from napari_psfit.base.errors import Keyword, worded
from napari_psfit.camera import Camera, Sensor
from napari_psfit.camera.noise_blocks import SIDE, Floats
from napari_psfit.camera.noise_line import Line

Found = tuple[dict[str, Any], list[str], list[str]]
"""Values for the camera's fields (ignore those already known), notes, and doubts of the known."""

_PLAINLY_WRONG = 1.4  # ratio of variances


def values_from_line(line: Line, known: Camera, sensor: Sensor) -> Found:
    """The camera that agrees with `known` and comes closest to having the noise `line`."""
    emccd = _is_multiplied(line, known, sensor)
    excess = 2.0 if emccd else 1.0
    gain = 1.0 if known.photons_per_adu is not None else _gain(line, known, sensor, excess)
    level, variance = line.level * gain, line.variance * gain**2  # in photons from here on
    read_variance = float(np.mean(sensor.read_variance))
    if known.variance is not None:
        read_variance *= gain**2
    offset = 0.0
    if known.offset is None:
        offset = level - (variance - read_variance) / excess
        if not _knows_read_noise(known):  # rather some read noise than an offset below zero
            offset = max(offset, min(0.0, line.darkest * gain))
    if not _knows_read_noise(known):
        read_variance = max(variance - excess * (level - offset), 0.0)
    model = Line(offset / gain, read_variance / gain**2, excess / gain)
    counts_a_photon = 1 / (gain * float(np.mean(sensor.gain)))
    values = {
        "offset": round(offset * counts_a_photon, 3 - int(np.log10(counts_a_photon) // 1)),
        "photons_per_adu": float(f"{gain:.5g}"),
        "read_noise": round(read_variance**0.5, 3),
        "emccd": emccd,
    }
    return values, _explain(values, line, known), _contradictions(model, line, known)


def values_without_noise(frames: Floats, known: Camera) -> Found:
    """An ideal camera for a movie that is blank, tiny or simulated without noise."""
    values: dict[str, Any] = {"offset": 0.0, "photons_per_adu": 1.0, "read_noise": 0.0}
    lowest, highest = (np.nanmin(frames), np.nanmax(frames)) if frames.size else (0, 0)
    if 0 < highest - lowest < 10:  # too few to be photons, and nothing would be detected
        values["photons_per_adu"] = float(f"{1000 / (highest - lowest):.1g}")
    if known.photons_per_adu is None:
        values["offset"] = min(float(lowest), 0.0)
    missing = _missing(values, known)
    note = (
        f"The movie shows no noise to estimate the camera from, so {missing} had to be assumed. "
        "Photons and errors depend on that: give the camera's values."
    )
    notes = [note] if missing else []
    if min(frames.shape[1:]) < SIDE and highest > lowest and missing:
        doubt = (
            f"Frames under {SIDE} pixels give no noise to estimate the camera from, so {missing} "
            "had to be assumed, and the errors may be far off: give the camera's values."
        )
        return {**values, "emccd": False}, [], [doubt]
    return {**values, "emccd": False}, notes, []


def _knows_read_noise(known: Camera) -> bool:
    return known.read_noise is not None or known.variance is not None


def _is_multiplied(line: Line, known: Camera, sensor: Sensor) -> bool:
    """Electron multiplication shows only against a known gain, as twice the shot noise."""
    if known.emccd is not None or known.photons_per_adu is None:
        return bool(known.emccd)
    if line.is_measured:
        return line.slope > max(1.5, 1 + 3 * line.slope_err)
    if known.offset is None or not _knows_read_noise(known):
        return False
    shot = line.variance - float(np.mean(sensor.read_variance))
    return line.level > 0.5 * line.variance**0.5 and shot > 1.5 * line.level


def _gain(line: Line, known: Camera, sensor: Sensor, excess: float) -> float:
    """Photons a count. A known offset fixes it far more precisely than the slope does."""
    from_slope = excess / line.slope
    if known.offset is None or line.level <= 0:
        return from_slope
    read = float(np.mean(sensor.read_variance))
    if known.read_noise is not None:  # in photons: variance gain² = excess level gain + read
        shot = excess * line.level
        return float(shot + np.sqrt(shot**2 + 4 * line.variance * read)) / (2 * line.variance)
    if known.variance is not None:  # in counts²
        is_lit = line.variance > 1.5 * read
        return excess * line.level / (line.variance - read) if is_lit else from_slope
    # The line may pass above zero, by the read noise, but not below.
    without_read_noise = excess * line.level / line.variance
    return max(from_slope, without_read_noise)


def _missing(values: dict[str, Any], known: Camera) -> str:
    names = [name for name in ("offset", "photons_per_adu") if getattr(known, name) is None]
    names += [] if _knows_read_noise(known) else ["read_noise"]
    return ", ".join(f"{name}={values[name]:.4g}" for name in names)


def _explain(values: dict[str, Any], line: Line, known: Camera) -> list[str]:
    missing = _missing(values, known)
    notes = [f"Estimated from the movie's noise: {missing}."] if missing else []
    if known.offset is None and not _knows_read_noise(known):
        notes.append(
            "Offset and read noise cannot be told apart, so `background` may be off by a constant; "
            "positions and their errors are not affected."
        )
    if known.photons_per_adu is not None:
        if values["emccd"] and known.emccd is None:
            words = "The noise is about twice that of the light alone, so {} is used."
            notes.append(worded(words, Keyword("emccd", True)))
        return notes
    if known.offset is None or not _knows_read_noise(known):
        notes.extend(_doubt_of_gain(line))
    if known.emccd is None:
        notes.append(
            worded(
                "Gain and an EMCCD's excess noise cannot be told apart: if this is an EMCCD, "
                "say so ({}), or `photons` and `background` come out at half their values.",
                Keyword("emccd", True),
            )
        )
    return notes


def _doubt_of_gain(line: Line) -> list[str]:
    if not line.is_measured:
        return [
            worded(
                "The brightness varies too little to measure the gain, so {photons_per_adu} is a "
                "guess that fits the background's noise: give it if you need `photons`."
            )
        ]
    doubt = line.slope_err / line.slope
    return [f"The gain, and so `photons`, is uncertain by {doubt:.0%}."] if doubt > 0.05 else []


def _contradictions(model: Line, line: Line, known: Camera) -> list[str]:
    """Where the given values leave no way to match the noise, at the background or in the spots."""
    if known.photons_per_adu is None and known.offset is None:
        return []
    if known.offset is not None and line.darkest < -2 * line.variance**0.5:
        return ["Much of the movie is darker than the offset, which must be too high: check it."]
    expected = max(model.variance + model.slope * (line.level - model.level), model.slope**2 / 10)
    for where, seen, error, foreseen in (
        ("of the background", max(line.variance, model.slope**2 / 10), line.variance_err, expected),
        ("that light adds", line.slope, line.slope_err, model.slope),
    ):
        ratio = seen / foreseen
        if max(ratio, 1 / ratio) > _PLAINLY_WRONG and abs(seen - foreseen) > 4 * error:
            return [
                worded(
                    "The variance {} is {} times what the camera's values predict, so errors "
                    "and the threshold are off: check {}, {}, {} and {}, or leave them out to "
                    "have them estimated.",
                    where,
                    f"{ratio:.2g}",
                    *map(Keyword, ("offset", "photons_per_adu", "read_noise", "emccd")),
                )
            ]
    return []
