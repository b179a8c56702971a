"""Diffusion coefficients by maximum likelihood, for a mixture of states.

Along one axis, a step over g frames has the variance 2D(g − 2R) plus those of its two ends' errors.
With the next step it has the covariance 2DR less the variance of the row between them. R, the blur,
is 1/6 if the light is on throughout a frame. R and a factor on the errors are fitted too, so as in
the covariance estimator (Vestergaard et al., 2014), neither biases D. Lengths are in µm, and times
in frames.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import softmax

from napari_psfit.analysis.columns import Floats, Ints
from napari_psfit.compute.jit import kernel
from napari_psfit.progress import checkpoint

MOST_STATES = 4
_PIECE = 10  # steps of a track that have one state: a molecule may change its state
_MOST_STEPS = 60_000  # more would add time, and less than 1% of precision
_BLUR, _BLUR_SD = 1 / 6, 0.08  # what tracks of two rows, which cannot tell, are left with
_RAREST, _CLOSEST = 0.05, 2.5  # a state's share, and the ratio of two states' coefficients


@dataclass(frozen=True)
class Jumps:
    """The steps of all tracks in order. `errors` are (n, 2): the variances of their two ends."""

    step: Floats  # (n, 2)
    frames: Floats
    errors: Floats
    track: Ints

    @property
    def piece_starts(self) -> Ints:
        """Where each piece of a track starts, and the last ends."""
        first = np.flatnonzero(np.diff(self.track, prepend=-1))
        place = np.arange(len(self.track)) - first.repeat(np.diff(first, append=len(self.track)))
        return np.append(np.flatnonzero(place % _PIECE == 0), len(self.track))

    def sample(self) -> Jumps:
        kept = self.track % (len(self.track) // _MOST_STEPS + 1) == 0
        return Jumps(self.step[kept], self.frames[kept], self.errors[kept], self.track[kept])


@dataclass(frozen=True)
class States:
    """`values` are R, the log of the errors' factor, each state's log D, and its log odds."""

    values: Floats

    @property
    def count(self) -> int:
        return (len(self.values) - 1) // 2

    @property
    def blur(self) -> float:
        return float(self.values[0])

    @property
    def error_factor(self) -> float:
        """On the variances."""
        return float(np.exp(self.values[1]))

    @property
    def coefficients(self) -> Floats:
        return np.exp(self.values[2 : 2 + self.count])

    @property
    def prior(self) -> Floats:
        """Each state's share of the pieces."""
        return np.asarray(softmax(np.append(0, self.values[2 + self.count :])))

    def weigh(self, jumps: Jumps, starts: Ints) -> tuple[Floats, Floats]:
        """Each piece's log likelihood, and its chance of each state."""
        errors = jumps.errors * self.error_factor
        each = _log_likelihoods(
            jumps.step, jumps.frames, errors, starts, self.coefficients, self.blur
        )
        top = each.max(axis=0)
        each = np.exp(each - top) * self.prior[:, None]
        return top + np.log(each.sum(axis=0)), (each / each.sum(axis=0)).T

    def shares(self, jumps: Jumps, starts: Ints) -> Floats:
        """Each state's share of the steps."""
        return np.asarray(np.diff(starts) @ self.weigh(jumps, starts)[1] / starts[-1])


def fit_states(jumps: Jumps, count: int | None, error_sd: float) -> tuple[States, Floats]:
    """The states, and the covariance of their values.

    Without a `count`, there are as many as the Bayesian information criterion supports.
    `error_sd` is how far the log of the errors' factor may be from 0.
    """
    starts, priors = jumps.piece_starts, np.array([_BLUR_SD, error_sd])
    squares = np.add.reduceat(np.sum(jumps.step**2, axis=1) / jumps.frames, starts[:-1])
    rough = np.maximum(squares / np.diff(starts) / 4, 1e-9)
    low, high = np.log(jumps.errors.mean() / 1000), np.log(10 * rough.max() + jumps.errors.mean())

    def cost(values: Floats) -> float:
        checkpoint()
        prior = np.sum(((values[:2] - [_BLUR, 0]) / priors) ** 2) / 2
        return float(prior - States(values).weigh(jumps, starts)[0].sum()) / len(rough)

    def fitted(count: int) -> tuple[States, float]:
        guess = np.log(np.quantile(rough, (np.arange(count) + 0.5) / count))
        start = np.r_[_BLUR, 0, guess + 0.3 * np.arange(count), np.zeros(count - 1)]
        bounds = [(-0.1, 0.25), (-7, 7), *[(low, high)] * count, *[(-12, 12)] * (count - 1)]
        found = minimize(cost, start, method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-8})
        return States(found.x), 2 * found.fun * len(rough) + len(start) * np.log(len(rough))

    best, criterion = fitted(count or 1)
    for more in range(2, MOST_STATES + 1) if count is None else ():
        states, value = fitted(more)
        # With enough steps, any flaw of the model would pass for one more state.
        seen = np.sort(states.coefficients) + np.median(jumps.errors) * states.error_factor
        is_distinct = np.min(seen[1:] / seen[:-1]) > _CLOSEST
        if value >= criterion or not is_distinct or states.shares(jumps, starts).min() < _RAREST:
            break
        best, criterion = states, value
    nudged = best.values + 1e-5 * np.eye(len(best.values))
    scores = [States(one).weigh(jumps, starts)[0] - best.weigh(jumps, starts)[0] for one in nudged]
    prior = np.r_[priors**-2, np.full(len(nudged) - 2, 0.1)]
    return best, np.linalg.inv(np.inner(scores, scores) / 1e-10 + np.diag(prior))


@kernel
def _log_likelihoods(
    step: Floats, frames: Floats, errors: Floats, starts: Ints, coefficients: Floats, blur: float
) -> Floats:
    """(states, pieces), by the LDL factors of each piece's tridiagonal covariance."""
    result = np.empty((len(coefficients), len(starts) - 1))
    for k, d in enumerate(coefficients):
        for piece in range(len(starts) - 1):
            y = x = squares = 0.0
            pivot = determinant = 1.0
            for i in range(starts[piece], starts[piece + 1]):
                shared = 2 * d * blur - errors[i, 0] if i > starts[piece] else 0.0
                y, x = step[i, 0] - shared / pivot * y, step[i, 1] - shared / pivot * x
                variance = 2 * d * (frames[i] - 2 * blur) + errors[i, 0] + errors[i, 1]
                pivot = variance - shared * shared / pivot
                squares += (y * y + x * x) / pivot
                determinant *= pivot
            result[k, piece] = -squares / 2 - np.log(determinant)
    return result
