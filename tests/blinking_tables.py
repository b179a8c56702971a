"""Tables of blinking molecules with known truth, for the analysis tests and benchmarks."""

import numpy as np
import pandas as pd

PIXEL_NM = 100.0


def structure(kind, count, side, rng):
    """(count, 3) molecules: y and x in pixels, z in nm."""
    if kind == "uniform":
        return rng.uniform([0, 0, -300], [side, side, 300], (count, 3))
    if kind == "clusters":  # of 100 molecules, 15 nm in radius
        centres = structure("uniform", max(count // 100, 1), side, rng)
        return rng.choice(centres, count) + rng.normal(0, [0.15, 0.15, 15], (count, 3))
    ends = structure("uniform", 80, side, rng).reshape(2, 40, 3)  # filaments, 25 nm thick
    line, along = rng.integers(0, 40, count), rng.random((count, 1))
    centre = ends[0, line] * along + ends[1, line] * (1 - along)
    return centre + rng.normal(0, [0.08, 0.08, 8], (count, 3))


def blinking_table(
    rows, kind="filaments", *, frames=5000, side=128, precision_nm=10, on_frames=2, z=False, seed=0
):
    """Each molecule is on once, for `on_frames` on average. Its number is in ``molecule``."""
    rng = np.random.default_rng(seed)
    lasts = rng.geometric(1 / on_frames, int(1.2 * rows / on_frames) + 10)
    molecule = np.repeat(np.arange(len(lasts)), lasts)[:rows]
    age = np.arange(len(molecule)) - (np.cumsum(lasts) - lasts)[molecule]
    frame = (rng.integers(0, frames, len(lasts))[molecule] + age) % frames
    order = np.argsort(frame, kind="stable")
    molecule, error = molecule[order], precision_nm / PIXEL_NM
    y, x, z_nm = structure(kind, molecule.max() + 1, side, rng)[molecule].T
    table = pd.DataFrame({"frame": frame[order], "molecule": molecule})
    table = table.assign(y=rng.normal(y, error), x=rng.normal(x, error), y_err=error, x_err=error)
    if z:
        table = table.assign(z_nm=rng.normal(z_nm, 2 * precision_nm), z_err_nm=2.0 * precision_nm)
    table["photons"] = 1000.0
    table.attrs = {"pixel_size_nm": PIXEL_NM, "movie_shape": [frames, side, side]}
    return table


def curved_drift(frames, size_nm=300):
    """(frames, 3) of a drift that spans about `size_nm` on each axis: pixels, pixels and nm."""
    t = np.linspace(0, 1, frames)
    y, x = 1 - np.exp(-3 * t), 0.5 * np.sin(2.5 * np.pi * t) - 0.1 * t
    return np.transpose([y / PIXEL_NM, x / PIXEL_NM, -(t**2)]) * size_nm


def drifted(table, drift):
    """`table` as it is seen on a stage that moves by `drift`."""
    moves = dict(zip(["y", "x", "z_nm"], drift[table["frame"]].T, strict=True))
    return table.assign(**{name: table[name] + moves[name] for name in moves if name in table})


def remaining_nm(corrected, still, axes=("y", "x")):
    """RMS distance from the table that never drifted, apart from a shift of the whole."""
    units = {"y": PIXEL_NM, "x": PIXEL_NM, "z_nm": 1}
    return np.sqrt(sum(np.var((corrected[a] - still[a]).to_numpy() * units[a]) for a in axes))


FLAG_NM = np.array(
    [[0, 0, 0], [0, 20, 0], [0, 40, 0], [0, 60, 30], [20, 0, 30], [40, 0, 60], [20, 25, 60]]
)
GRID_NM = 20.0 * (np.mgrid[:3, :4].reshape(2, -1).T - [1, 1.5])


def origami_table(count, *, frames=6000, dark=1000, on=4, design=GRID_NM, error_nm=3, seed=0):
    """DNA-PAINT of `count` turned copies of `design`, (sites, 2 or 3) in nm, a fifth unlabelled.

    Returns the table, with each row's ``region`` and ``site``, and a table of the sites.
    """
    rng, side = np.random.default_rng(seed), int(np.ceil(np.sqrt(count)))
    region, which = np.nonzero(rng.random((count, len(design))) < 0.8)
    centre = (
        5 + 5 * np.transpose(np.divmod(np.arange(count), side)) + rng.normal(0, 0.5, (count, 2))
    )
    turn = np.exp(2j * np.pi * rng.random(count))
    place = (centre @ [1, 1j])[region] + (design[which, :2] @ [1, 1j]) * turn[region] / PIXEL_NM
    sites = pd.DataFrame({"region": region, "y": place.real, "x": place.imag, "which": which})
    if design.shape[1] == 3:
        sites["z_nm"] = design[which, 2] + rng.normal(0, 40, count)[region]
    shape = len(sites), int(3 * frames / dark) + 10
    lasts = rng.geometric(1 / on, shape)
    starts = np.cumsum(rng.geometric(1 / dark, shape) + lasts, axis=1) - lasts
    site, event = np.nonzero(starts < frames)
    lasts, starts = lasts[site, event], starts[site, event]
    frame = np.arange(lasts.sum()) - np.repeat(np.cumsum(lasts) - lasts - starts, lasts)
    table = sites.drop(columns="which").iloc[site.repeat(lasts)].reset_index(names="site")
    table = table.assign(frame=frame)[(frame < frames) & (rng.random(len(frame)) < 0.95)]
    table = table.sort_values("frame", ignore_index=True)
    for axis, name, error in [
        ("y", "y_err", error_nm / PIXEL_NM),
        ("x", "x_err", error_nm / PIXEL_NM),
        ("z_nm", "z_err_nm", 2.0 * error_nm),
    ]:
        if axis in table:
            table[axis], table[name] = rng.normal(table[axis], error), error
    table.attrs = {"pixel_size_nm": PIXEL_NM, "frames": [0, frames]}
    return table, sites


def blinking_at(place_nm, rng, *, blinks=1.0, error_nm=8, frames=5000):
    """A table of molecules at (n, 2) places, each with `blinks` blinks on average, of 2 frames."""
    molecule = np.arange(len(place_nm)).repeat(rng.geometric(1 / blinks, len(place_nm)))
    frame = (rng.integers(0, frames, len(molecule))[:, None] + np.arange(2)).ravel()
    y, x = rng.normal(place_nm[molecule.repeat(2)], error_nm).T / PIXEL_NM
    error = error_nm / PIXEL_NM
    table = pd.DataFrame({"frame": frame, "y": y, "x": x, "y_err": error, "x_err": error})
    table.attrs = {"pixel_size_nm": PIXEL_NM}
    return table


def in_a_cell(count, rng, *, cluster=1, spread_nm=40):
    """(n, 2) places in nm, in clusters of `cluster`, in a bent cell of 20 by 10 µm with a hole."""
    centres = rng.uniform(-1, 1, (3 * count // cluster, 2))
    radius = np.hypot(*centres.T)
    y, x = centres[(radius < 1) & (radius > 0.3)][: count // cluster].T
    centres = np.column_stack([5000 * (y + x**2), 10_000 * x]) + 15_000
    return rng.normal(centres.repeat(cluster, axis=0), spread_nm * (cluster > 1))


def moving_table(coefficients, *, per_um2=0.1, frames=600, side=64, error_nm=15, seed=0):
    """Each diffusing molecule's mean place in each frame, with noise; 3% of the rows are missed."""
    from napari_psfit.simulate import SAMPLE_CAMERA
    from napari_psfit.simulate.motion import diffusing_molecules

    rng, size = np.random.default_rng(seed), SAMPLE_CAMERA.pixel_size_nm
    per_frame = per_um2 * (side * size / 1000) ** 2
    truth = diffusing_molecules((frames, side, side), per_frame, coefficients, seed=seed)
    table = truth.groupby(["frame", "molecule"], as_index=False).mean()
    error = error_nm / size * rng.lognormal(0, 0.25, len(table))
    table = table.assign(y=rng.normal(table.y, error), x=rng.normal(table.x, error))
    table = table.assign(y_err=error, x_err=error)[rng.random(len(table)) < 0.97]
    table.attrs = {"pixel_size_nm": size}
    return table.reset_index(drop=True)


def link_jaccard(table, column="track"):
    """Of the links between consecutive rows of a track, against those of ``molecule``."""

    def links(name):
        before = table.assign(row=range(len(table))).groupby(name)["row"].shift()
        return {pair for pair in enumerate(before) if pair[1] >= 0}

    found, true = links(column), links("molecule")
    return len(found & true) / len(found | true)
