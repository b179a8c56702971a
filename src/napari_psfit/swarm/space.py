"""The space in which the swarm of `minimize` flies."""

from __future__ import annotations

from typing import Any

import numpy as np

from napari_psfit.swarm.bounds import Floats, spans_decades


class Space:
    """The parameters as they are, or the logarithm of those whose bounds span decades.

    On a linear scale, a minimum in the lowest decades lies so near the wall that the particles
    overshoot it, and all come to rest on the wall.

    Attributes
    ----------
    bounds
        Of the parameters, (dimensions, 2).
    signs
        0 for a parameter that is searched as it is, and else its sign.
    """

    def __init__(self, bounds: Floats) -> None:
        self.bounds = bounds
        self.signs = tuple(map(int, np.sign(bounds[:, 0]) * spans_decades(bounds)))
        self._logarithmic = [axis for axis, sign in enumerate(self.signs) if sign]

    @property
    def walls(self) -> Floats:
        """The bounds of the positions."""
        return np.ascontiguousarray(np.sort(self.positions(self.bounds.T).T, axis=1))

    def positions(self, parameters: Floats) -> Floats:
        """The positions for `parameters`, which have the dimensions on their last axis."""
        positions = parameters.copy()
        positions[..., self._logarithmic] = np.log(np.abs(parameters[..., self._logarithmic]))
        return positions

    def to_parameters(self, positions: Any, xp: Any) -> Any:
        """Change `positions`, an array of `xp` with the dimensions on its first axis, in place."""
        for axis in self._logarithmic:
            positions[axis] = xp.clip(
                self.signs[axis] * xp.exp(positions[axis]), *self.bounds[axis]
            )
        return positions
