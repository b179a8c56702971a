"""The emitters of some frames, as one array with a row for each, and the rules for finding them."""

from typing import Any, NamedTuple

import numpy as np

from napari_psfit.fit.emitters import FITTED, SHAPE

# A row starts with the joint fit's columns, in the frame's pixels, and goes on:
(
    FRAME,
    STATE,
    VISITS,  # how often it has been the reason for a window
    PEAK,  # the detected peak that it comes from, or below 0
    PENALTY,  # the deviance that one more emitter must explain here
    ALONE,  # the chance that a molecule here has no neighbour
    ANCHOR,  # what other frames say of its first `TIED` parameters: their means,
) = range(FITTED, FITTED + 7)
TIED = SHAPE + 1
PRECISION = ANCHOR + TIED  # and their precisions, which are 0 if nothing is known
COLUMNS = PRECISION + TIED

DROPPED, SETTLED, OPEN = range(3)


class Rules(NamedTuple):
    """How a crowd is taken apart. Lengths are in pixels, and penalties in deviance."""

    most: float  # emitters in one fit
    has_depth: float
    tile: float  # the side of a tile, and how far a window knows of other emitters
    span: float  # the most that the members of a window lie apart, on either axis
    reach: float  # the least and
    longest_reach: float  # the most from a member to the window's edge
    coupled: float  # within it, a neighbour's uncertainty adds to an emitter's errors
    touching: float  # and within this, its light does
    moved: float  # a change of place that neighbours must be fitted again for
    anchored_penalty: float  # in place of `PENALTY`, for an emitter that is expected where it is
    misfit: float  # of the squared signal-to-noise ratio of a lone spot, which adds to the penalty
    area: float  # pixels whose noise a lone spot's photons have
    faintest: float  # of a neighbour's photons; less is taken for that neighbour's rings
    poor_fit: float  # standard deviations of chi-square that call for a search beside a lone spot
    iterations: float  # of that search
    level_weight: float  # pixels' worth of belief that the background is right, and the level 0
    patience: float  # visits as a seed, after which it is only fitted

    @property
    def record(self) -> Any:
        """As a kernel takes them: it hands on one pointer, where a tuple would be copied."""
        return np.array(self, np.float64).view([(name, np.float64) for name in self._fields])[0]
