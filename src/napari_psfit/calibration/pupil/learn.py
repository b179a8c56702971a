"""The change of the pupil that best explains the molecules.

It is found by Gauss-Newton steps on their Poisson likelihood. Each molecule's own parameters are
taken out by a Schur complement, which leaves a small matrix for it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from napari_psfit.analysis.columns import Floats
from napari_psfit.calibration.grid import POLYNOMIALS, polynomials
from napari_psfit.calibration.pupil.judge import trust
from napari_psfit.calibration.pupil.molecules import (
    Molecules,
    Sampled,
    Z,
    fit_each,
    linearised,
    own_steps,
    stepped,
)
from napari_psfit.calibration.pupil.sample import (
    BLUR,
    DEPTH,
    REMAINDER,
    TERMS,
    VARYING,
    ZERNIKE,
    BeadOptics,
    InSample,
    first_amounts,
    in_sample,
)
from napari_psfit.progress import checkpoint

DEEPEST_NM = 50_000.0

_DEPTHS_NM = (200, 700, 1500, 3000, 5000, 8000, 12_000)  # that are tried if none is given
_SEARCHED = 100  # molecules, by which a first depth is chosen
_DEPTH_PRIOR_NM, _PHASE_PRIOR = 5000.0, 0.1  # standard deviations, the latter in radians RMS
_BLUR_PRIOR_NM = 30.0  # about what a bead of 100 nm adds
_LONGEST_PHASE, _LONGEST_DEPTH_NM = 0.25, 1000.0  # of one step
# The model's own small errors do not average out, so against the prior the molecules count as at
# most so many. Otherwise a depth twice too large is made up for by spherical aberration.
_INDEPENDENT = 12
_MOST_STEPS = 8
_FOLDS = 5


class Learnt(NamedTuple):
    """The table of amounts and the degree of its polynomials.

    Also the standard error of z's scale, and the lowest and highest z of the molecules.
    """

    amounts: Floats
    degree: int = 0
    scale_error: float = np.nan
    extent_nm: tuple[float, float] = (0.0, 0.0)


def first_guess(
    optics: Sequence[BeadOptics], molecules: Molecules, depth_nm: float | None
) -> Learnt:
    """The best of some depths, on either side: the beads do not show which way is up."""
    sizes = _DEPTHS_NM if depth_nm is None else max(depth_nm, 100) * np.array([0.3, 0.6, 1, 1.7])
    trials = [first_amounts(sign * size) for size in sizes for sign in (1, -1)]
    few = molecules.take(slice(_SEARCHED))
    deviances = np.array(
        [fit_each(_at_middle(optics, each), few, 3)[1].deviance for each in trials]
    )
    return Learnt(trials[int(np.log(deviances).sum(axis=1).argmin())])


def learn(optics: Sequence[BeadOptics], molecules: Molecules, start: Learnt) -> Learnt:
    """Improve on `start`, and let it vary over the field if unseen molecules bear that out."""
    amounts, degree = start.amounts, start.degree
    values = fit_each(_at_middle(optics, amounts), molecules, 2)[0]
    where = polynomials(molecules.places[:, 0], optics[0].frame_shape)
    for number in range(_MOST_STEPS):
        checkpoint()
        psfs = in_sample(optics, amounts)
        equations = _Equations(psfs, molecules, values, where, amounts)
        if number:
            degree = max(degree, equations.supported_degree())
        change, gain = equations.change(degree)
        excess = max(
            np.linalg.norm(where @ change[ZERNIKE].T, axis=1).mean() / _LONGEST_PHASE,
            abs(change[DEPTH, 0]) / max(_LONGEST_DEPTH_NM, abs(amounts[DEPTH, 0]) / 3),
        )
        change /= max(excess, 1)
        amounts = amounts + change
        amounts[DEPTH, 0] = np.clip(amounts[DEPTH, 0], -DEEPEST_NM, DEEPEST_NM)
        values = stepped(psfs, values, equations.own_steps(change))
        if number and gain < np.count_nonzero(_free(degree)) / 4:  # well within the noise
            break
    z = values[equations.trust > 0.5, Z] - in_sample(optics, amounts)[0].focus_nm
    low, high = np.quantile(z, [0.005, 0.995])
    return Learnt(amounts, degree, equations.scale_error(degree, values[:, Z]), (low, high))


def _at_middle(optics: Sequence[BeadOptics], amounts: Floats) -> list[Sampled]:
    return [psf.sampled() for psf in in_sample(optics, amounts)]


def _free(degree: int) -> NDArray[np.bool_]:
    is_free = np.zeros((TERMS, POLYNOMIALS[-1]), bool)
    is_free[:, 0] = is_free[VARYING, : POLYNOMIALS[degree]] = True
    return is_free


class _Equations:
    """The normal equations for a change of the `amounts`, molecule by molecule."""

    def __init__(
        self,
        psfs: Sequence[InSample],
        molecules: Molecules,
        values: Floats,
        where: Floats,
        amounts: Floats,
    ) -> None:
        own, self._where = values.shape[1], where
        products = linearised(psfs, molecules, values).products
        self._own = own_steps(products, own)
        left = products[:, own:, own:] - products[:, own:, :own] @ self._own
        pixels = np.count_nonzero(molecules.usable, axis=(1, 2))
        self.trust = trust(left[:, -1, -1] / pixels)
        left *= self.trust[:, None, None]
        self._fisher, self._gradient = left[:, :-1, :-1], left[:, :-1, -1]
        spread = np.full(amounts.shape, _PHASE_PRIOR)
        spread[DEPTH], spread[REMAINDER], spread[BLUR] = _DEPTH_PRIOR_NM, 1, _BLUR_PRIOR_NM**2
        self._precision = spread**-2 * max(len(values) / _INDEPENDENT, 1)
        self._pull = self._precision * (first_amounts(amounts[DEPTH, 0]) - amounts)

    def change(
        self, degree: int, chosen: NDArray[np.bool_] | slice = slice(None)
    ) -> tuple[Floats, float]:
        """The best for the `chosen` molecules, and by how much it should lower their deviance."""
        is_free = _free(degree)
        matrix, gradients = self._system(is_free, chosen)
        gradient, change = gradients.sum(axis=0) + self._pull[is_free], np.zeros(is_free.shape)
        change[is_free] = np.linalg.solve(matrix, gradient)
        return change, float(gradient @ change[is_free])

    def own_steps(self, change: Floats) -> Floats:
        """Of the molecules' parameters, that go with this `change`."""
        taken = np.einsum("nij,nj->ni", self._own[:, :, :-1], self._where @ change.T)
        return np.asarray(self._own[:, :, -1] - taken)

    def supported_degree(self) -> int:
        """The highest that beats the lower ones by three standard errors, in cross-validation."""
        folds, gains = np.arange(len(self._where)) % _FOLDS, np.zeros((3, len(self._where)))
        for degree, fold in np.ndindex(len(POLYNOMIALS), _FOLDS):
            is_out = folds == fold
            moved = self._where[is_out] @ self.change(degree, ~is_out)[0].T
            back = np.einsum("nij,nj->ni", self._fisher[is_out], moved)
            gains[degree, is_out] = np.sum(moved * (2 * self._gradient[is_out] - back), axis=1)
        best = 0
        for degree in range(1, len(POLYNOMIALS)):
            more = gains[degree] - gains[best]
            best = degree if more.mean() > 3 * more.std() / np.sqrt(len(more)) else best
        return best

    def scale_error(self, degree: int, z_nm: Floats) -> float:
        """The standard error of the slope that the change gives the molecules' z."""
        is_free = _free(degree)
        terms, powers = np.nonzero(is_free)
        lever = self.trust * (z_nm - np.average(z_nm, weights=self.trust))
        slopes = lever @ (self._own[:, Z, terms] * self._where[:, powers]) / (lever @ z_nm + 1e-9)
        matrix, gradients = self._system(is_free, slice(None))
        response = np.linalg.solve(matrix, slopes)
        # By the likelihood, or by the molecules' own scatter if that says more.
        return float(np.sqrt(max(slopes @ response, np.sum(np.square(gradients @ response)))))

    def _system(
        self, is_free: NDArray[np.bool_], chosen: NDArray[np.bool_] | slice
    ) -> tuple[Floats, Floats]:
        """The precision of the free amounts, and each molecule's gradient by them."""
        terms, powers = np.nonzero(is_free)
        where = self._where[chosen]
        pairs = (where[:, :, None] * where[:, None]).reshape(len(where), -1)
        whole = self._fisher[chosen].reshape(len(where), -1).T @ pairs
        whole = whole.reshape(TERMS, TERMS, *[where.shape[1]] * 2)
        matrix = whole[terms[:, None], terms, powers[:, None], powers]
        gradients = self._gradient[chosen][:, terms] * where[:, powers]
        return matrix + np.diag(self._precision[is_free]), gradients
