"""Scoring a table against the truth."""

import numpy as np
from scipy.spatial import KDTree


def match(found, truth, radius=1.0):
    """Row numbers of one-to-one pairs within `radius` pixels in the same frame, nearest first."""
    trees = [KDTree(t[["frame", "y", "x"]].to_numpy(float) * [1e3, 1, 1]) for t in (found, truth)]
    near = trees[0].sparse_distance_matrix(trees[1], radius, output_type="ndarray")
    pairs, used_found, used_truth = [], set(), set()
    for i, j, _ in np.sort(near, order="v").tolist():
        if i not in used_found and j not in used_truth:
            used_found.add(i)
            used_truth.add(j)
            pairs.append((i, j))
    return np.array(pairs, int).reshape(-1, 2).T


def errors(found, truth, radius=1.0):
    """The matched rows of `found`, with their distances from the truth as dy and dx."""
    i, j = match(found, truth, radius)
    rows, true = found.iloc[i], truth.iloc[j]
    return rows.assign(dy=rows["y"] - true["y"].to_numpy(), dx=rows["x"] - true["x"].to_numpy())


def score(found, truth, radius=1.0):
    """The Jaccard index, and the lateral RMSE of the matches in pixels."""
    rows = errors(found, truth, radius)
    jaccard = len(rows) / (len(found) + len(truth) - len(rows))
    return jaccard, float(np.sqrt((rows["dy"] ** 2 + rows["dx"] ** 2).mean()))


def coverage(found, truth):
    """How often the true x lies within ±x_err."""
    rows = errors(found, truth)
    return float((rows["dx"].abs() <= rows["x_err"]).mean())
