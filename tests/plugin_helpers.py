"""Tables and checks that the plugin's tests share."""

import numpy as np
import pandas as pd

from napari_psfit.plugin.layers.scatter import scatter_of
from napari_psfit.plugin.points import table_of


def random_table(rows=200, *, z=False, dtype=np.float32, shape=(20, 40, 60), seed=0):
    rng = np.random.default_rng(seed)
    columns = {
        "y": rng.uniform(0, shape[1] - 1, rows),
        "x": rng.uniform(0, shape[2] - 1, rows),
        "photons": rng.uniform(200, 3000, rows),
        "sigma_y": rng.uniform(1, 1.5, rows),
        "sigma_x": rng.uniform(1, 1.5, rows),
        "y_err": rng.uniform(0.03, 0.2, rows),
        "x_err": rng.uniform(0.03, 0.2, rows),
        "chi2": rng.uniform(0.7, 1.4, rows),
    }
    if z:
        columns["z_nm"] = rng.uniform(-300, 300, rows)
    table = pd.DataFrame(columns).astype(dtype)
    table.insert(0, "frame", np.sort(rng.integers(0, shape[0], rows)))
    table.attrs = {"pixel_size_nm": 100.0, "movie_shape": list(shape)}
    return table


def saved(layer):
    """The table that napari's Save would write."""
    return table_of(*layer.as_layer_data_tuple()[:2])


def settled(qtbot, layer):
    """The layer's Scatter, once it has drawn."""
    scatter = scatter_of(layer)
    qtbot.waitUntil(lambda: not scatter.busy)
    return scatter


def run_script(source, **names):
    exec(source, names)
    return names["locs"]


def assert_same_table(table, expected):
    pd.testing.assert_frame_equal(table, expected, check_exact=True)
    assert table.attrs == expected.attrs
