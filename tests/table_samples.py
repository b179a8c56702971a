"""Tables and files that the tests of table formats share."""

import warnings

import numpy as np
import pandas as pd

import napari_psfit as psfit
from napari_psfit.base.table import FIT_COLUMNS


def fitted_table(rows=50, *, dtype=np.float32, seed=0):
    """A table as `localize` gives it, from frames of 40 rows by 60 columns."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({name: rng.uniform(0.05, 2, rows) for name in FIT_COLUMNS})
    table["y"], table["x"] = rng.uniform(0, 39, rows), rng.uniform(0, 59, rows)
    table["photons"] *= 3000
    table = table.astype(dtype)
    table.insert(0, "frame", np.sort(rng.integers(0, 20, rows)))
    table["n_emitters"] = rng.integers(1, 4, rows, np.int8)
    table.attrs = {
        "pixel_size_nm": 108.0,
        "movie_shape": [20, 40, 60],
        "settings": {"box": 7, "region": None, "camera": {"offset": 100.0, "emccd": False}},
        "rejected": {"too wide": 3},
    }
    return table


def read_text(folder, content, **options):
    """The table in a file with this text or these bytes."""
    path = folder / "table.txt"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return psfit.read_localizations(path, **options)


def quietly(function, *args, **options):
    """Call `function`, which may warn."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", psfit.PsfitWarning)
        return function(*args, **options)


def assert_identical(table, expected):
    pd.testing.assert_frame_equal(table, expected, check_exact=True)
    assert table.attrs == expected.attrs
