"""Turning and moving particles onto the density of all the others.

A particle is a few weighted points. Its pose is the one at which they are likeliest under a
template: the blurred sum of other particles, never itself. Lengths are in nanometres.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter

from napari_psfit.analysis.columns import Floats, Ints
from napari_psfit.compute.jit import kernel
from napari_psfit.progress import checkpoint

_FOLDS = 6
_BINS_A_BLUR = 2.0
_FLOOR = 0.05  # of the template's usual height: what a point that fits nothing still gets


def moved(place: Floats, poses: Floats) -> Floats:
    """Each (y, x, z) of `place` after its pose: a turn about z, then a shift on each axis."""
    turned = (place[:, 0] + 1j * place[:, 1]) * np.exp(1j * poses[:, 0])
    return np.asarray(np.column_stack([turned.real, turned.imag, place[:, 2]]) + poses[:, 1:])


@dataclass(frozen=True)
class Particles:
    """Points in the order of their `owner`, seen through a `blur` of (y, x, z).

    `reach` is how far they lie from their centres. In 2D, z and its reach are 0.
    """

    place: Floats
    weight: Floats
    owner: Ints
    blur: Floats
    reach: Floats
    symmetry: int

    @classmethod
    def of(
        cls, place: Floats, owner: Ints, blur: Floats, reach: Floats, symmetry: int
    ) -> Particles:
        """The rows of each cell of a grid become one point.

        Its weight is the root of their number, as a site that blinks often is still one site.
        """
        cells = pd.DataFrame(place).groupby([owner, *np.floor(place / (2.5 * blur)).T])
        means, weight = cells.mean(), np.sqrt(cells.size().to_numpy())
        owner = means.index.get_level_values(0).to_numpy()
        weight /= np.bincount(owner, weight)[owner]
        return cls(np.ascontiguousarray(means), weight, owner, blur, reach, symmetry)

    @property
    def bin(self) -> Floats:
        return self.blur / _BINS_A_BLUR

    @property
    def half(self) -> Ints:
        """Bins from the template's middle to its edge."""
        return np.asarray(np.ceil(1.5 * self.reach / self.bin), np.int64)

    def only(self, chosen: Ints) -> Particles:
        kept = np.isin(self.owner, chosen)
        return replace(
            self, place=self.place[kept], weight=self.weight[kept], owner=self.owner[kept]
        )

    def image(self, poses: Floats) -> Floats:
        """The blurred density, with z as its first axis, of these particles at their `poses`."""
        shape, counts = 2 * self.half + 1, np.zeros(np.prod(2 * self.half + 1))
        place = moved(self.place, poses[self.owner])
        for turn in np.arange(self.symmetry) * 2 * np.pi / self.symmetry:
            cell = np.rint(moved(place, np.array([[turn, 0, 0, 0]])) / self.bin) + self.half
            inside = ((cell >= 0) & (cell < shape)).all(axis=1)
            flat = cell[inside] @ [shape[1], 1, shape[0] * shape[1]]
            counts += np.bincount(flat.astype(np.int64), self.weight[inside], len(counts))
        blur = _BINS_A_BLUR * np.roll(self.half > 0, 1)
        return np.asarray(gaussian_filter(counts.reshape(np.roll(shape, 1)), blur, mode="constant"))

    def fit(self, image: Floats, poses: Floats, *, turns: bool | None, widely: bool) -> Floats:
        """Move these particles' `poses` to their best on `image`, and return their scores.

        `turns` says whether to try the whole circle or only small turns, and None means no turn.
        """
        checkpoint()
        usual = np.sum(image**2) / max(image.sum(), 1e-300)
        template = np.log1p(image / (_FLOOR * usual + 1e-300)).astype(np.float32)
        step = self.bin[0] / self.reach[0]
        count = int(np.ceil(np.pi / step / self.symmetry / 1.5))
        angles = np.arange(-count, count) * np.pi / count / self.symmetry
        angles = np.zeros(1) if turns is None else angles if turns else step * np.arange(-3.0, 4)
        shifts = np.minimum(self.half // 3 if widely else np.array([3, 3, 2]), self.half)
        starts = np.flatnonzero(np.diff(self.owner, prepend=-1, append=-1))
        own = self.owner[starts[:-1]]
        found = poses[own] * [1, *[not widely] * 3]
        scores = _search(template, self.place, self.weight, starts, found, angles, shifts, self.bin)
        poses[own] = found
        return scores

    def settle(self, poses: Floats, rounds: int, *, turns: bool | None, widely: bool) -> Floats:
        """Fit each particle to the others, a few at a time. Returns all the scores, by owner."""
        members, scores = np.unique(self.owner), np.zeros(len(poses))
        folds = [members[k::_FOLDS] for k in range(min(_FOLDS, len(members)))]
        parts = [self.only(fold) for fold in folds]
        for _ in range(rounds):
            if widely:  # keeps the template within reach of particles that start in its middle
                poses[members, 1:] -= poses[members, 1:].mean(axis=0)
            images = [part.image(poses) for part in parts]
            for k, (fold, part) in enumerate(zip(folds, parts, strict=True)):
                others = np.sum(images[:k] + images[k + 1 :], axis=0)
                scores[fold] = part.fit(others, poses, turns=turns, widely=widely)
                images[k] = part.image(poses)
        return scores


@kernel
def _search(
    template: NDArray[np.float32],
    place: Floats,
    weight: Floats,
    starts: Ints,
    poses: Floats,
    angles: Floats,
    shifts: Ints,
    size: Floats,
) -> Floats:
    """Try each of `angles`, with all shifts of up to `shifts` bins, around each of `poses`."""
    depth, side, flat = template.shape[0], template.shape[1], template.ravel()
    deep, wide = 2 * shifts[2] + 1, 2 * shifts[0] + 1
    run = (wide - 1) * side + wide  # with the bins between a window's lines, it is one fast loop
    scores, total = np.zeros(len(poses)), np.empty((deep, run), np.float32)
    for k in range(len(poses)):
        first, y0, x0, z0 = poses[k, 0], poses[k, 1], poses[k, 2], poses[k, 3]
        for angle in angles:
            total[:] = 0
            cos, sin = np.cos(first + angle), np.sin(first + angle)
            for i in range(starts[k], starts[k + 1]):
                y, x = place[i, 0] * cos - place[i, 1] * sin, place[i, 0] * sin + place[i, 1] * cos
                top = round((y + y0) / size[0]) + side // 2 - shifts[0]
                left = round((x + x0) / size[1]) + side // 2 - shifts[0]
                front = round((place[i, 2] + z0) / size[2]) + depth // 2 - shifts[2]
                if min(top, left) < 0 or max(top, left) > side - wide:
                    continue
                share = np.float32(weight[i])
                for a in range(max(-front, 0), min(depth - front, deep)):
                    into, window = total[a], flat[((front + a) * side + top) * side + left :]
                    for j in range(run):
                        into[j] += share * window[j]
            for a in range(deep):
                for b in range(wide):
                    for c in range(wide):
                        if total[a, b * side + c] > scores[k]:
                            scores[k], poses[k, 0] = total[a, b * side + c], first + angle
                            poses[k, 1] = y0 + (b - shifts[0]) * size[0]
                            poses[k, 2] = x0 + (c - shifts[0]) * size[1]
                            poses[k, 3] = z0 + (a - shifts[2]) * size[2]
    return scores
