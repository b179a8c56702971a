"""A ring fitted to each group of rows, and in 3D the distance between two rings."""

from __future__ import annotations

import numpy as np
import pandas as pd

from napari_psfit.analysis.columns import Floats, Ints, has_values, numbers

_FEWEST = 10
_WIDEST = 0.33  # of the radius: a filled disc has 0.35, and a Gaussian spot 0.52
_EVIDENCE = 5.0  # log likelihood by which a ring must beat a Gaussian spot
_SECTORS = 24
_FEWEST_ARCS = 5  # of 30°, that hold rows
_STEPS = 30


class _Groups:
    """Sums and least squares over all groups at once."""

    def __init__(self, group: Ints, count: int) -> None:
        self.of, self.count = group, count

    def total(self, values: Floats) -> Floats:
        return np.asarray(np.bincount(self.of, values, self.count), float)

    def mean(self, values: Floats, weight: Floats) -> Floats:
        return self.total(weight * values) / self.total(weight)

    def inverse(self, design: Floats, weight: Floats) -> Floats:
        """Of each group's normal matrix, where `design` is (terms, rows)."""
        normal = np.transpose([[self.total(weight * a * b) for a in design] for b in design])
        return np.linalg.pinv(np.nan_to_num(normal, posinf=0, neginf=0), hermitian=True)

    def solve(self, design: Floats, values: Floats, weight: Floats) -> Floats:
        right = [self.total(weight * term * values) for term in design]
        return np.asarray(np.einsum("gij,jg->ig", self.inverse(design, weight), right))


def fit_rings(
    locs: pd.DataFrame, rows: Ints, group: Ints, count: int, pixel_nm: float
) -> pd.DataFrame:
    """A row for each of `count` groups, with NaN for one whose `rows` form no ring."""
    groups, y, x = _Groups(group, count), numbers(locs, "y")[rows], numbers(locs, "x")[rows]
    with np.errstate(all="ignore"):  # an empty group, or one with no ring, ends as NaN
        lengths, on_ring = _ring(groups, y * pixel_nm, x * pixel_nm)
        if has_values(locs, "z_nm"):
            z = numbers(locs, "z_nm")[rows]
            lengths |= _two_rings(groups, np.nan_to_num(z), on_ring * np.isfinite(z))
    table = pd.DataFrame(lengths)
    return table.where(table["ring_radius_nm"].notna())


def _ring(groups: _Groups, y: Floats, x: Floats) -> tuple[dict[str, Floats], Floats]:
    """A circle with Gaussian scatter on an even background, and each row's chance to be on it."""
    of, one = groups.of, np.ones(len(y))
    y, x = y - groups.mean(y, one)[of], x - groups.mean(x, one)[of]
    centre, on_ring = np.zeros((2, groups.count)), one
    outermost = np.zeros(groups.count)
    np.fmax.at(outermost, of, y**2 + x**2)
    for done in range(_STEPS):
        dy, dx = y - centre[0, of], x - centre[1, of]
        distance = np.hypot(dy, dx) + 1e-9
        design = np.array([dy / distance, dx / distance, one])
        *step, radius = solution = groups.solve(design, distance, on_ring)
        centre += step
        miss = distance - np.sum(design * solution[:, of], axis=0)
        rows = groups.total(on_ring)
        width = np.sqrt(groups.total(on_ring * miss**2) / (rows - 3)) + 1e-6
        share = np.minimum(rows / groups.total(one), 0.9 if done < 5 else 0.999)
        ring = (share / width / radius / (2 * np.pi) ** 1.5)[of] * np.exp(
            -((miss / width[of]) ** 2) / 2
        )
        density = ring + ((1 - share) / np.pi / outermost)[of]
        on_ring = np.nan_to_num(ring / density)
    # The blinks of one label share its place, so neighbours along the ring count as one.
    inverse = groups.inverse(design, on_ring)[:, 2]
    influence = np.sum(inverse[of].T * design, axis=0) * on_ring * miss
    sector = np.minimum((np.arctan2(dy, dx) / np.pi + 1) / 2 * _SECTORS, _SECTORS - 1)
    cell = of * _SECTORS + np.nan_to_num(sector).astype(np.int64)
    sums = np.bincount(cell, influence, groups.count * _SECTORS).reshape(-1, _SECTORS)
    error = np.sqrt(np.fmax(np.sum(sums**2, axis=1), inverse[:, 2] * width**2))
    one_sided = np.hypot(*(groups.mean(term, on_ring) for term in design[:2]))
    is_ring = (rows >= _FEWEST) & (share > 0.6) & (width < _WIDEST * radius) & (one_sided < 0.8)
    # Any three spots lie on a circle.
    arcs = np.bincount(cell // 2, on_ring, groups.count * _SECTORS // 2).reshape(-1, _SECTORS // 2)
    is_ring &= np.sum(arcs > 0.02 * rows[:, None], axis=1) >= _FEWEST_ARCS
    spot = -groups.total(one) * (1 + np.log(np.pi * groups.mean(y**2 + x**2, one)))
    is_ring &= groups.total(np.log(density)) - spot > _EVIDENCE
    # Scatter along the ring also moves a row outwards.
    radius = np.where(is_ring, np.sqrt(radius**2 - width**2), np.nan)
    return {"ring_radius_nm": radius, "ring_radius_err_nm": error, "ring_sd_nm": width}, on_ring


def _two_rings(groups: _Groups, z: Floats, weight: Floats) -> dict[str, Floats]:
    """Two Gaussians of one width in z. Their distance is NaN unless there is a dip between them."""
    of = groups.of
    upper = np.asarray(z > groups.mean(z, weight)[of], float)
    for _ in range(2 * _STEPS):
        low, high = (z - groups.mean(z, weight * part)[of] for part in (1 - upper, upper))
        share = groups.mean(upper, weight)
        variance = groups.mean(upper * high**2 + (1 - upper) * low**2, weight)
        odds = np.log(share / (1 - share))[of] + (low**2 - high**2) / (2 * variance[of])
        upper = 1 / (1 + np.exp(-odds))
    distance = groups.mean(low - high, weight)
    spread = (upper * high**2 + (1 - upper) * low**2) / variance[of] - 1
    # The scores of the distance, the middle, the width and the share give the error.
    pulls = upper * high / variance[of], (1 - upper) * low / variance[of]
    scores = np.array([(pulls[0] - pulls[1]) / 2, pulls[0] + pulls[1], spread, upper - share[of]])
    error = np.sqrt(groups.inverse(scores, weight)[:, 0, 0])
    are_two = (distance**2 > 4 * variance) & (np.abs(share - 0.5) < 0.4)
    return {
        "ring_distance_nm": np.where(are_two, distance, np.nan),
        "ring_distance_err_nm": np.where(are_two, error, np.nan),
    }
