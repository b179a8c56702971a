"""How well a PSF suits molecules that it was not learnt from."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from napari_psfit.analysis.columns import Floats
from napari_psfit.calibration.diffraction import Images
from napari_psfit.calibration.pupil.molecules import PHOTONS, Linearised, Molecules, Z

_GROUPS = 7  # by depth
_CLEAR = 3.0  # standard errors
_LEAST_GAIN = 1.0  # of deviance a molecule: less cannot move its fit by a standard error


def trust(chi_squares: Floats) -> Floats:
    """A weight for each molecule, which falls for those that fit far worse than most: pairs."""
    low, middle = np.quantile(chi_squares, [0.16, 0.5])
    return np.asarray(np.clip(2 - (chi_squares - middle) / (2 * (middle - low) + 1e-9), 0, 1))


class Fitted:
    """`molecules` with the parameters that a PSF gives them, and what it then expects."""

    def __init__(self, molecules: Molecules, values: Floats, fit: Linearised) -> None:
        self.molecules, self.z_nm, self.deviance = molecules, values[:, Z], fit.deviance
        cameras = molecules.photons.shape[1]
        self._photons, levels = values[:, PHOTONS:].reshape(-1, 2, cameras, 1).swapaxes(0, 1)
        self.light, self._under = fit.light, molecules.floor + levels
        self.trust = trust(fit.deviance / np.count_nonzero(molecules.usable, axis=(1, 2)))

    def beats(self, other: Fitted) -> bool:
        """Whether it is clearly the better fit, on the molecules that either takes for single."""
        gains = (other.deviance - self.deviance)[np.maximum(self.trust, other.trust) > 0.5]
        gains = np.clip(gains, *np.quantile(gains, [0.02, 0.98]))
        return bool(gains.mean() > max(_CLEAR * gains.std() / np.sqrt(len(gains)), _LEAST_GAIN))

    def misfit(self) -> tuple[float, float]:
        """The share by which the images differ from the PSF, and by how many standard errors.

        It comes from the products of the residuals of molecules at like depths. Noise, neighbours
        and a wrong gain drop out of those, and only what the molecules have in common stays.
        """
        scale = np.sqrt(self.molecules.usable / self.light) * self.trust[:, None, None]
        residuals = (self.molecules.photons - self.light) * scale
        spots = (self.light - self._under) * scale
        common = size = variance = 0.0
        for rows in self.groups():
            left, whole = (each[rows].reshape(len(rows), -1) for each in (residuals, spots))
            products = np.triu(left @ left.T, 1)
            common, variance = common + products.sum(), variance + np.square(products).sum()
            size += np.triu(whole @ whole.T, 1).sum()
        return float(np.sqrt(max(common, 0) / (size + 1e-9))), float(
            common / np.sqrt(variance + 1e-9)
        )

    def groups(self) -> list[NDArray[np.intp]]:
        """The single molecules, in equal groups of rising z."""
        order = np.argsort(self.z_nm, kind="stable")
        order = order[self.trust[order] > 0.5]
        return np.array_split(order, min(_GROUPS, len(order)))

    def mean_images(self, light: Images, groups: list[NDArray[np.intp]]) -> Images:
        """(cameras, groups, y, x): `light`, less the background, as a share of the photons."""
        is_usable, side = self.molecules.usable > 0, self.molecules.side
        spots = (light - self._under) * is_usable
        totals = self._photons * is_usable + 1e-9
        means = [spots[rows].sum(axis=0) / totals[rows].sum(axis=0) for rows in groups]
        return np.stack(means, axis=1, dtype=np.float32).reshape(-1, len(groups), side, side)
