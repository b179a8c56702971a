"""`write_localizations` of many tables, and the unfinished work that it keeps."""

import h5py
import numpy as np
import pandas as pd
import pytest
from table_samples import assert_identical, fitted_table, quietly

import napari_psfit as psfit
from napari_psfit.io import long_table
from napari_psfit.io.tables import journal


def uneven_parts():
    """Only the last shows what its columns need: float64, gaps, another text, a larger frame."""
    first = fitted_table(30).astype({"photons": float}).assign(dye="Cy3", count=1, score=0.5)
    last = first.assign(dye="Cy5", count=np.nan, photons=1 / 3, score=np.inf, x=first["x"] + 70)
    last.attrs["rejected"] = {"too wide": 9}
    return [first.iloc[:0], first, first.iloc[:0].astype({"frame": float}), last]


@pytest.mark.parametrize("name", ["run.csv", "run.hdf5", "run.parquet"])
def test_parts_make_the_file_of_the_whole(tmp_path, monkeypatch, name):
    parts = uneven_parts()
    whole = pd.concat(filter(len, parts), ignore_index=True)
    whole.attrs = parts[-1].attrs
    one, many = (tmp_path / folder / name for folder in ("one", "many"))
    for path in (one, many):
        path.parent.mkdir()
    psfit.write_localizations(whole, one)
    for module in (long_table, journal):
        monkeypatch.setattr(module, "PART_ROWS", 7)
    psfit.write_localizations(iter(parts), many)
    assert_identical(psfit.read_localizations(many), psfit.read_localizations(one))
    assert {p.name for p in many.parent.iterdir()} == {p.name for p in one.parent.iterdir()}
    if name == "run.csv":
        assert many.read_bytes() == one.read_bytes()
    elif name == "run.parquet":
        pd.testing.assert_frame_equal(pd.read_parquet(many), whole)
    else:
        with h5py.File(many) as file:
            np.testing.assert_array_equal(file["locs"]["x"], whole["x"])
        assert "Width: 12" in many.with_suffix(".yaml").read_text()


def test_rows_outlast_a_source_that_breaks_off_and_a_write_that_is_cut(tmp_path):
    def parts():
        yield from (fitted_table(5, seed=seed) for seed in range(3))
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        psfit.write_localizations(parts(), tmp_path / "run.csv")
    (kept,) = tmp_path.iterdir()
    assert kept.name == "run.csv.unfinished"
    assert kept.name in caught.value.__notes__[0]
    with pytest.warns(psfit.PsfitWarning, match="unfinished work: it has 15 rows"):
        rows = psfit.read_localizations(kept)
    assert_identical(rows[10:].reset_index(drop=True), fitted_table(5, seed=2))
    content = kept.read_bytes()
    for damaged in (content[:-1], content[:-200], content[:-4] + b"\7" * 4):
        kept.write_bytes(damaged)
        assert_identical(quietly(psfit.read_localizations, kept), rows[:10])


def with_size(locs, size):
    locs.attrs["pixel_size_nm"] = size
    return locs


@pytest.mark.parametrize(
    ("parts", "told"),
    [
        ([], "no table to write"),
        ([fitted_table(), "run.csv"], "needs a table"),
        ([fitted_table(), fitted_table().assign(z_nm=0)], "Table 2 differs.*'z_nm'"),
        ([fitted_table(), with_size(fitted_table(), 99)], "pixel_size_nm, 99.0 for 108"),
        ([fitted_table(), fitted_table().assign(x=np.nan)], "no x in 50"),
    ],
)
def test_tables_that_do_not_go_together(tmp_path, parts, told):
    with pytest.raises(psfit.PsfitError, match=told):
        psfit.write_localizations(parts, tmp_path / "run.parquet")
    assert not list(tmp_path.iterdir())


def test_unfinished_work_has_one_writer_and_replaces_nothing_else(tmp_path):
    with journal.journal_of(tmp_path / "run.csv"), pytest.raises(psfit.PsfitError, match="Another"):
        psfit.write_localizations([fitted_table()], tmp_path / "run.csv")
    (tmp_path / "run.csv.unfinished").write_text("my notes")
    with pytest.raises(psfit.PsfitError, match="holds something else"):
        psfit.write_localizations([fitted_table()], tmp_path / "run.csv")
    assert (tmp_path / "run.csv.unfinished").read_text() == "my notes"
