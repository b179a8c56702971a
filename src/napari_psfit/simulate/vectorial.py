"""A freely rotating dipole in a sample of its own refractive index, by vectorial diffraction.

After Richards and Wolf, Proceedings of the Royal Society A 253, 358 (1959), with Fresnel's
coefficients at the glass. It shares no code with the calibrations' pupil, and so can test that.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from napari_psfit.simulate.optics import Floats, Optics, Pupils, pupil_of


@dataclass(frozen=True, kw_only=True)
class Vectorial(Optics):
    """`Optics` that look through the glass into a sample.

    Attributes
    ----------
    depth_nm
        Of the focus above the glass. A molecule's z is its height over that. With None, the
        emitters are beads on the glass, and their z is the stage's.
    """

    sample_index: float = 1.335
    depth_nm: float | None = None
    blur_nm: float = 30.0

    def pupils(self, z_nm: Floats) -> Iterator[Pupils]:
        """Six at each z: two polarizations for each of three dipoles."""
        mask, _, frequency = pupil_of(self)
        y, x = np.meshgrid(frequency, frequency, indexing="ij") * np.array(self.wavelength_nm)
        sine = np.minimum(np.hypot(y, x), self.numerical_aperture)  # times the index
        oil, water = self.refractive_index, self.sample_index
        in_oil, in_water = (np.sqrt(n**2 - sine**2 + 0j) for n in (oil, water))  # n cos θ
        cos, sin = np.cos(np.arctan2(y, x)), np.sin(np.arctan2(y, x))
        p = np.array([in_water * cos, in_water * sin, -sine]) * oil
        p /= water**2 * in_oil + oil**2 * in_water
        s = np.array([-sin, cos, 0 * sine]) / (in_oil + in_water)
        fields = np.concatenate([cos * p - sin * s, sin * p + cos * s]) * np.sqrt(in_oil) * mask
        wave, depth = 2 * np.pi / self.wavelength_nm, self.depth_nm or 0.0

        def seen(height: float, stage: float) -> Pupils:
            path = stage * in_oil.real - height * in_water.real
            return np.asarray(np.exp(wave * (1j * path - max(height, 0) * in_water.imag)))

        # The user focuses until a spot at that depth is brightest.
        stages = np.linspace(1, 1.6, 61) * depth
        stage = max(stages, key=lambda at: abs(np.sum(abs(mask) * seen(depth, at))))
        fields /= np.linalg.norm(fields * seen(depth, stage))
        for z in z_nm:
            at = (0, -z) if self.depth_nm is None else (depth + z, stage)
            yield fields * seen(at[0], at[1] + self.focus_nm)
