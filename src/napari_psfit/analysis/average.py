"""Averaging picked particles without a template.

Two halves of the particles are aligned apart. Alignment makes a pattern even out of noise, but not
the same one twice, so only if the halves agree are the particles turned.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter

from napari_psfit.analysis.columns import (
    Floats,
    Ints,
    has_errors,
    has_values,
    like,
    nm_per_pixel,
    numbers,
    variances,
    warn,
)
from napari_psfit.analysis.groups import BY, group_column, groups_of
from napari_psfit.analysis.operation import Extra, Option, operation
from napari_psfit.analysis.plots import PLOT_SUFFIXES, new_figure
from napari_psfit.analysis.poses import Particles, moved
from napari_psfit.base.errors import PsfitError, check_integer
from napari_psfit.base.table import record_step, require_columns

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOTION = ["turn", "y_shift", "x_shift", "z_shift_nm", "match"]
_PURPOSE = "Averaging"
_FEWEST = 4
_STARTS, _START_PARTICLES = 4, 24
_COARSE, _FINEST = 12, 60  # blurs in a particle's radius
_ROUND = 64  # a symmetry that stands for a circle's


def _last_step(locs: pd.DataFrame) -> dict[str, float | str]:
    return dict([step for step in locs.attrs["history"] if step.get("step") == "average"][-1])


def _motions(locs: pd.DataFrame) -> pd.DataFrame:
    groups = locs.groupby(str(_last_step(locs)["by"]), observed=True)
    table = groups[[name for name in MOTION if name in locs]].first()
    return table.assign(count=groups.size()).reset_index()


def _plot(locs: pd.DataFrame) -> Figure:
    figure, size = new_figure(None, (8, 4)), nm_per_pixel(locs)
    left, right = figure.subplots(1, 2, width_ratios=(3, 2))
    y, x = ((locs[axis] - locs[axis].mean()) * size for axis in "yx")
    reach = 1.1 * float(np.quantile(np.hypot(y, x), 0.99))
    counts = gaussian_filter(np.histogram2d(y, x, 200, [(-reach, reach)] * 2)[0], 0.7)
    left.imshow(counts, "inferno", extent=(-reach, reach, reach, -reach))
    left.set(xlabel="x (nm)", ylabel="y (nm)")
    right.hist(_motions(locs)["match"], 30)
    right.set(xlabel="Match with the others", ylabel="Particles")
    return figure


def _described(made: pd.DataFrame, _: pd.DataFrame) -> str:
    words = "Averaged {particles:,} particles, whose two halves agree by {agreement:.2f}"
    return words.format(**_last_step(made))


@operation(
    "Average particles",
    {
        "by": BY,
        "symmetry": Option("Symmetry (fold)", "Assume this symmetry about z. 1 assumes none."),
        "use_z": Option("In 3D", "Whether z is aligned too, if it is there."),
    },
    ending="_average",
    describe=_described,
    figures=lambda made: {k: float(_last_step(made)[k]) for k in ("particles", "agreement")},
    extras=(
        Extra("average", "The average's picture.", _plot, PLOT_SUFFIXES, "--save-plot", opens=True),
        Extra("particles", "Each particle's motion.", _motions, flag="--measure", needs="match"),
    ),
)
def average(
    locs: pd.DataFrame, *, by: str | None = None, symmetry: int = 1, use_z: bool = True
) -> pd.DataFrame:
    """Move and turn picked particles onto each other, with no template.

    Parameters
    ----------
    locs
        A table with ``y``, ``x`` and groups, each of which is one copy of a rigid structure.
    by
        The column of the groups. By default ``region``, ``cluster`` or Picasso's ``group``.
    symmetry
        Assume that the structure looks the same after a turn by 1/`symmetry` of a circle.
    use_z
        Whether ``z_nm`` is used and aligned, where the table has it. Particles turn only about z.

    Returns
    -------
    pandas.DataFrame
        The groups' rows, around one place near the origin. Each was turned about the origin by
        ``turn``, in radians from y towards x, and then moved by ``y_shift``, ``x_shift`` and
        ``z_shift_nm``. ``match`` is how well its particle fits the others, where 1 is usual.
        If independent halves of the particles agree on no structure, they are only centred, with
        a warning. ``attrs["history"]`` records their ``agreement``, which is at most 1.

    Examples
    --------
    >>> particle = average(select(locs, picks, similar=True, action="number"))
    >>> render(particle[particle["match"] > 0.8], zoom=100).save("average.png")
    """
    require_columns(locs, ("y", "x"), _PURPOSE)
    by, symmetry = group_column(locs, by, _PURPOSE), check_integer("symmetry", symmetry, 1, _ROUND)
    axes = ["y", "x", "z_nm"] if use_z and has_values(locs, "z_nm") else ["y", "x"]
    is_used = groups_of(locs[by])[0] >= 0
    is_placed = np.isfinite([numbers(locs, axis) for axis in axes]).all(axis=0)
    if lost := np.count_nonzero(is_used & ~is_placed):
        warn(f"{lost:,} rows have no position, and are left out.")
    own = locs[is_used & is_placed]
    owner, names = groups_of(own[by])
    if len(names) < _FEWEST:
        raise PsfitError(
            f"Averaging takes at least {_FEWEST} particles, and there are {len(names)}."
        )
    size = nm_per_pixel(locs)
    units = np.array([size, size, 1])
    place = np.zeros((len(own), 3))
    place[:, : len(axes)] = np.column_stack([numbers(own, axis) for axis in axes])
    place *= units
    centres = pd.DataFrame(place).groupby(owner).mean().to_numpy()
    local = place - centres[owner]
    reach = np.quantile(np.abs([np.hypot(*local.T[:2])] * 2 + [local[:, 2]]), 0.98, axis=1)
    if not reach[0] > 0:
        raise PsfitError(f"The groups of {by!r} have no extent: each must hold a whole particle.")
    poses, scores, agreement = _aligned(local, owner, _blurs(own, reach, size), reach, symmetry)
    # As a motion of the table's own coordinates, which leaves the average at positive ones.
    side = int(np.ceil(4 * reach[0] / size)) + 2
    poses[:, 1:] = moved(-centres, poses) + np.array([side / 2, side / 2, 0]) * units
    changed = dict(zip(axes, (moved(place, poses[owner]) / units).T, strict=False))
    if has_errors(own):
        cos2, (yy, xx) = np.cos(poses[owner, 0]) ** 2, (numbers(own, f"{a}_err") ** 2 for a in "yx")
        changed |= {
            "y_err": np.sqrt(xx + (yy - xx) * cos2),
            "x_err": np.sqrt(yy + (xx - yy) * cos2),
        }
    motion = np.column_stack([poses[:, 0], poses[:, 1:] / units, scores / np.median(scores)])
    result = own.assign(
        **{name: like(own[name], values) for name, values in changed.items()},
        **dict(zip(MOTION, motion[owner].T, strict=True)),
    ).drop(columns=["z_shift_nm"] * (len(axes) == 2))
    details = {"by": by, "particles": len(names), "agreement": round(agreement, 3), "axes": axes}
    record_step(result, locs, "average", **details)
    if shape := result.attrs.get("movie_shape"):  # or a picture of it would be nearly all empty
        result.attrs["movie_shape"] = [*shape[:-2], side + 1, side + 1]
    return result


def _blurs(locs: pd.DataFrame, reach: Floats, pixel_nm: float) -> list[Floats]:
    """From one that shows a particle's outline, down to about the rows' precision."""
    lateral = np.sqrt(np.median(variances(locs, "x_err"))) * pixel_nm if has_errors(locs) else 0
    axial = np.sqrt(np.median(variances(locs, "z_err_nm"))) if has_values(locs, "z_err_nm") else 0
    finest = np.clip(0.6 * lateral, reach[0] / _FINEST, reach[0] / _COARSE)
    count = int(np.ceil(np.log2(reach[0] / _COARSE / finest))) + 1
    first = np.array([reach[0] / _COARSE, reach[0] / _COARSE, max(reach[2] / 2.5, 1e-3)])
    depth = np.clip(0.6 * axial, first[2] / 5, first[2])
    return list(np.geomspace(first, [finest, finest, depth], max(count, 2)))


def _aligned(
    place: Floats, owner: Ints, blurs: list[Floats], reach: Floats, symmetry: int
) -> tuple[Floats, Floats, float]:
    """Each particle's pose and score, and how well the two halves agree."""
    rng, count = np.random.default_rng(0), owner.max() + 1
    coarse, *finer = (Particles.of(place, owner, blur, reach, symmetry) for blur in blurs)
    poses, halves = np.zeros((count, 4)), np.array_split(rng.permutation(count), 2)
    for half in halves:
        _from_scratch(coarse.only(half), poses, rng)
    agreement = _join(coarse, poses, halves)
    # Chance patterns of many particles are more alike than those of few, but true ones still more.
    needed = np.interp(np.log10(count), [1.3, 2.3], [0.6, 0.85])
    if agreement < needed:
        warn(
            f"Two halves of the particles agree on no structure around their centres (by "
            f"{agreement:.2f}, where {needed:.2f} is needed), so they are centred and not turned. "
            "They may be round, unlike each other, or too few."
        )
        poses[:] = 0
        round_ones = Particles.of(place, owner, blurs[0] * [2, 2, 1], reach, _ROUND)
        return poses, round_ones.settle(poses, 1, turns=None, widely=False), agreement
    scores = coarse.settle(poses, 2, turns=True, widely=True)
    for particles in finer:
        scores = particles.settle(poses, 2, turns=False, widely=False)
    # The long axis goes along x. Under a symmetry, no side may collect the bright spots.
    lateral = moved(place, poses[owner])[:, :2] @ [1, 1j]
    turn = (np.pi - np.angle(np.mean((lateral - lateral.mean()) ** 2))) / 2
    turns = turn + 2 * np.pi * rng.integers(symmetry, size=count) / symmetry
    poses[:, 1:] = moved(poses[:, 1:], np.outer(turns, [1, 0, 0, 0]))
    poses[:, 0] = (poses[:, 0] + turns + np.pi) % (2 * np.pi) - np.pi
    return poses, scores, agreement


def _from_scratch(particles: Particles, poses: Floats, rng: np.random.Generator) -> None:
    """Grow a template from each of several particles, and align all to the best of those."""
    members, points = np.unique(particles.owner, return_counts=True)
    richest = members[np.argsort(-points, kind="stable")[:_START_PARTICLES]]
    few, trials = particles.only(richest), []
    for _ in range(_STARTS):
        order, trial, done = rng.permutation(richest), np.zeros_like(poses), 1
        while done < len(order):
            more = order[done : done + done // 2 + 1]
            few.only(more).fit(few.only(order[:done]).image(trial), trial, turns=True, widely=True)
            done += len(more)
        trials.append((few.settle(trial, 2, turns=True, widely=True).sum(), trial))
    best = max(trials, key=lambda trial: trial[0])[1]
    particles.fit(few.image(best), poses, turns=True, widely=True)
    particles.settle(poses, 2, turns=True, widely=True)


def _join(particles: Particles, poses: Floats, halves: list[Ints]) -> float:
    """Move the second half as one onto the first, and correlate the detail of their images."""
    first, second = (particles.only(half) for half in halves)
    place = moved(second.place, poses[second.owner])
    shape = particles.blur / 2, particles.reach, particles.symmetry
    whole, pose = Particles.of(place, np.zeros(len(place), np.int64), *shape), np.zeros((1, 4))
    whole = Particles(whole.place, whole.weight**2, whole.owner, particles.blur, *shape[1:])
    whole.fit(first.image(poses), pose, turns=True, widely=True)
    whole.fit(first.image(poses), pose, turns=False, widely=False)
    poses[halves[1], 1:] = moved(poses[halves[1], 1:], pose)
    poses[halves[1], 0] += pose[0, 0]
    one, other = (_detail(half.image(poses)) for half in (first, second))
    return float(np.sum(one * other) / (np.sqrt(np.sum(one**2) * np.sum(other**2)) + 1e-300))


def _detail(image: Floats) -> Floats:
    """`image` without its outline, and without what a turn would leave as it is."""
    image = image - gaussian_filter(image, 4, axes=(1, 2))
    offset = np.arange(image.shape[1]) - image.shape[1] // 2
    ring = np.rint(2 * np.hypot(offset[:, None], offset)).astype(np.int64)
    count = np.maximum(np.bincount(ring.ravel()), 1)
    return np.array([z - (np.bincount(ring.ravel(), z.ravel()) / count)[ring] for z in image])
