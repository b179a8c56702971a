"""A ring fitted to each group of rows, and in 3D the distance between two rings."""

from __future__ import annotations

import numpy as np
import pandas as pd

from napari_psfit.analysis.columns import Floats, Ints, has_values, numbers, warn

_FEWEST = 10
_WIDEST = 0.33  # of the radius: a filled disc has 0.35, and a Gaussian spot 0.52
_BARELY = 0.85  # of that: rings so blurred are near to being refused
_EVIDENCE = 5.0  # log likelihood by which a ring must beat a Gaussian spot
_EVIDENCE_OF_TWO = 3.0  # and two layers in z must beat one
_SECTORS = 24
_FEWEST_ARCS = 5  # of 30°, that hold rows
_STEPS = 30
_SUREST = 0.999  # that a row is on the ring, by its y and x alone


class _Groups:
    """Sums and least squares over all groups at once."""

    def __init__(self, group: Ints, count: int) -> None:
        self.of, self.count = group, count

    def total(self, values: Floats) -> Floats:
        return np.asarray(np.bincount(self.of, values, self.count), float)

    def mean(self, values: Floats, weight: Floats) -> Floats:
        return self.total(weight * values) / self.total(weight)

    def quantiles(self, values: Floats, shares: Floats) -> Floats:
        """(shares, groups), which mean nothing for an empty group."""
        size = np.bincount(self.of, minlength=self.count)
        ordered = np.append(values[np.lexsort((values, self.of))], np.nan)
        ranks = np.rint(np.outer(shares, size - 1)).astype(int)
        return np.asarray(ordered[np.cumsum(size) - size + ranks])

    def inverse(self, design: Floats, weight: Floats) -> Floats:
        """Of each group's normal matrix, where `design` is (terms, rows)."""
        normal = np.transpose([[self.total(weight * a * b) for a in design] for b in design])
        return np.linalg.pinv(np.nan_to_num(normal, posinf=0, neginf=0), hermitian=True)

    def solve(self, design: Floats, values: Floats, weight: Floats) -> Floats:
        right = [self.total(weight * term * values) for term in design]
        return np.asarray(np.einsum("gij,jg->ig", self.inverse(design, weight), right))


def fit_rings(
    locs: pd.DataFrame, rows: Ints, group: Ints, areas: Floats, pixel_nm: float
) -> pd.DataFrame:
    """A row for each of `areas`, in pixels, with NaN for one whose `rows` form no ring."""
    groups, y, x = _Groups(group, len(areas)), numbers(locs, "y")[rows], numbers(locs, "x")[rows]
    with np.errstate(all="ignore"):  # an empty group, or one with no ring, ends as NaN
        lengths, on_ring = _ring(groups, y * pixel_nm, x * pixel_nm, areas * pixel_nm**2)
        if has_values(locs, "z_nm"):
            z = numbers(locs, "z_nm")[rows]
            used = np.isfinite(z) & (on_ring > 0.1)
            lengths |= _two_rings(_Groups(group[used], len(areas)), z[used], on_ring[used])
    table = pd.DataFrame(lengths)
    table = table.where(table["ring_radius_nm"].notna())
    blur = (table["ring_sd_nm"] / table["ring_radius_nm"]).dropna()
    if len(blur) >= _FEWEST and (blur > _BARELY * _WIDEST).mean() > 0.5:
        warn(
            f"The rings are barely resolved, and {len(blur):,} of {len(table):,} regions show one. "
            "Those are the larger ones, so their mean radius is too large."
        )
    return table


def _ring(groups: _Groups, y: Floats, x: Floats, areas: Floats) -> tuple[dict[str, Floats], Floats]:
    """A circle with Gaussian scatter on an even background, and each row's chance to be on it."""
    of, one = groups.of, np.ones(len(y))
    y, x = y - groups.mean(y, one)[of], x - groups.mean(x, one)[of]
    centre, on_ring = np.zeros((2, groups.count)), one
    for done in range(_STEPS):
        dy, dx = y - centre[0, of], x - centre[1, of]
        distance = np.hypot(dy, dx) + 1e-9
        design = np.array([dy / distance, dx / distance, one])
        *step, mean_distance = solution = groups.solve(design, distance, on_ring)
        centre += step
        miss = distance - np.sum(design * solution[:, of], axis=0)
        rows = groups.total(on_ring)
        radius, width = _rice(mean_distance, groups.total(on_ring * miss**2) / (rows - 3))
        share = np.minimum(rows / groups.total(one), 0.9 if done < 5 else 0.999)
        ring = share[of] * _blurred_circle(distance, radius[of], width[of])
        density = ring + ((1 - share) / areas)[of]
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
    radius = np.where(is_ring, radius, np.nan)
    return {"ring_radius_nm": radius, "ring_radius_err_nm": error, "ring_sd_nm": width}, on_ring


def _rice(mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
    """The radius and the scatter on one axis that give these moments of the distance.

    Scatter along the ring moves a row outwards. The series holds while the ring has a hole.
    """
    scatter = variance * (1 + np.minimum(variance / mean**2, 0.3) / 2) + 1e-12
    return np.sqrt(np.maximum(mean**2 + variance - 2 * scatter, 0)), np.sqrt(scatter)


def _blurred_circle(distance: Floats, radius: Floats, width: Floats) -> Floats:
    """The density in the plane, at `distance` from the centre."""
    from scipy.special import i0e

    across = np.exp(-(((distance - radius) / width) ** 2) / 2)
    return np.asarray(across * i0e(distance * radius / width**2) / (2 * np.pi * width**2))


def _two_rings(groups: _Groups, z: Floats, on_ring: Floats) -> dict[str, Floats]:
    """The distance of two layers in z, or NaN unless they beat one and have a dip between them."""
    of, prior = groups.of, np.minimum(on_ring, _SUREST)
    # The background lies at any depth, so the fits start without the outermost rows.
    levels = groups.quantiles(z, np.array([0, 0.1, 0.25, 0.75, 0.9, 1]))[:, of]
    depth, fits = levels[-1] - levels[0], []
    for bottom, top in levels[[1, -2]], levels[[2, -3]]:
        weight = on_ring * (z >= bottom) * (z <= top)
        fits.append(_layers(groups, z, prior, depth, weight, 1.0 * (z > (bottom + top) / 2)))
    single = _layers(groups, z, prior, depth, weight, np.full(len(z), 0.5))[0]
    likelihood, distance, error = np.where(
        fits[0][0] >= np.nan_to_num(fits[1][0], nan=-np.inf), *fits
    )
    are_two = (likelihood - single > _EVIDENCE_OF_TWO) & np.isfinite(distance)
    return {
        "ring_distance_nm": np.where(are_two, distance, np.nan),
        "ring_distance_err_nm": np.where(are_two, error, np.nan),
    }


def _layers(
    groups: _Groups, z: Floats, prior: Floats, depth: Floats, weight: Floats, upper: Floats
) -> Floats:
    """Two Gaussians of one width, on a background that is even over `depth`, by EM.

    It starts from each row's chance to be in a layer, `weight`, and then in the `upper` one.
    Returns each group's log likelihood, and the layers' distance and its error.
    """
    of = groups.of
    for _ in range(2 * _STEPS):
        low, high = (z - groups.mean(z, weight * part)[of] for part in (1 - upper, upper))
        share = groups.mean(upper, weight)
        variance = groups.mean(upper * high**2 + (1 - upper) * low**2, weight)
        below, above = (
            (part / np.sqrt(2 * np.pi * variance))[of] * np.exp(-(miss**2) / (2 * variance[of]))
            for part, miss in ((1 - share, low), (share, high))
        )
        density = prior * (below + above) + (1 - prior) / depth
        upper, weight = above / (below + above + 1e-300), prior * (below + above) / density
    distance = groups.mean(low - high, weight)
    spread = (upper * high**2 + (1 - upper) * low**2) / variance[of] - 1
    # The scores of the distance, the middle, the width and the share give the error.
    pulls = upper * high / variance[of], (1 - upper) * low / variance[of]
    scores = np.array([(pulls[0] - pulls[1]) / 2, pulls[0] + pulls[1], spread, upper - share[of]])
    error = np.sqrt(groups.inverse(scores, weight)[:, 0, 0])
    lesser = np.minimum(share, 1 - share)
    has_dip = (distance**2 > 4 * variance) & (lesser > 0.1)
    has_dip &= lesser * groups.total(weight) > _FEWEST / 2  # a few strays are no layer
    return np.array([groups.total(np.log(density)), np.where(has_dip, distance, np.nan), error])
