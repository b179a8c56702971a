import numpy as np
import pandas as pd
import pytest

import napari_psfit as psfit


@pytest.fixture
def locs():
    table = pd.DataFrame(
        {
            "x": [1.0, 2, 3, 4],
            "x_err": [0.1, 0.2, np.nan, 0.3],
            "y_err": [0.1, 0.1, 0.1, 0.1],
            "locs": [0, 1, 2, 3],
            "it's odd": [5, 6, 7, 8],
            "name": list("abcd"),
        }
    )
    table.attrs["pixel_size_nm"] = 130.0
    return table


@pytest.mark.parametrize(
    ("limits", "rows"),
    [
        ({"x_err": (None, 0.2)}, [0, 1]),
        ({"x_err": (None, None)}, [0, 1, 2, 3]),
        ({"x_nm": (260, 400)}, [1, 2]),
        ({"uncertainty_nm": (14, 21)}, [1]),
        ({"locs": (1, np.inf), "it's odd": [None, 7]}, [1, 2]),
    ],
)
def test_rows_within_the_limits_are_kept(locs, limits, rows):
    kept = psfit.filter_rows(locs, **limits)
    pd.testing.assert_frame_equal(kept, locs.loc[rows])
    assert list(kept.attrs["history"][-1]["options"]) == list(limits)
    assert "history" not in locs.attrs


@pytest.mark.parametrize(
    ("limits", "words"),
    [
        ({"photons": (1, 2)}, "'photons', which this table lacks"),
        ({"x": 3}, r"\(low, high\)"),
        ({"x": (3, 1)}, "swap them"),
        ({"x": (np.nan, 1)}, "low limit of x"),
        ({"name": (0, 1)}, "not numbers"),
    ],
)
def test_bad_limits_are_refused(locs, limits, words):
    with pytest.raises(psfit.PsfitError, match=words):
        psfit.filter_rows(locs, **limits)
