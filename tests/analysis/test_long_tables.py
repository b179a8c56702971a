"""Tables that go from file to file in parts, against the same tables in one piece."""

import numpy as np
import pandas as pd
import pytest
import tifffile
from blinking_tables import blinking_table, curved_drift, drifted, remaining_nm
from click.testing import CliRunner
from table_samples import assert_identical

import napari_psfit as psfit
from napari_psfit.analysis import placed, structure
from napari_psfit.base import memory
from napari_psfit.cli import main
from napari_psfit.io import long_table, paging
from napari_psfit.io.tables import parquet, picasso, thunderstorm

FRAMES = 600


@pytest.fixture(scope="module")
def locs():
    """Blinks with gaps in two channels, some errors unknown, and a bead that is always on."""
    blinks = blinking_table(12_000, frames=FRAMES, side=40, on_frames=4, z=True)
    blinks = blinks.sample(frac=0.9, random_state=0)
    rng = np.random.default_rng(0)
    bead = blinks[:FRAMES].assign(frame=range(FRAMES), molecule=-2, z_nm=0.0)
    bead = bead.assign(y=rng.normal(1, 0.01, FRAMES), x=rng.normal(1, 0.01, FRAMES))
    locs = pd.concat([blinks, bead]).sort_values("frame", ignore_index=True)
    errors = np.where(rng.random(len(locs)) < 0.05, np.nan, rng.uniform(0.08, 0.12, len(locs)))
    return locs.assign(x_err=errors, channel=np.where(locs["molecule"] % 2, "red", "green"))


@pytest.fixture
def in_parts(monkeypatch):
    def cut():
        monkeypatch.setattr(placed, "_PART_ROWS", (1500, 1500))
        for module in (long_table, parquet, picasso, thunderstorm):
            monkeypatch.setattr(module, "PART_ROWS", 2100)

    return cut


def run(*words, status=0):
    result = CliRunner().invoke(main, list(map(str, words)))
    assert result.exit_code == status, result.output
    return result.output


@pytest.mark.filterwarnings("ignore::napari_psfit.PsfitWarning")
@pytest.mark.parametrize(
    ("suffix", "words", "call"),
    [
        ("parquet", "merge --max-gap 3", lambda t: psfit.merge(t, max_gap=3)),
        ("hdf5", "drift --fiducials", lambda t: psfit.correct_drift(t, fiducials=True)),
        ("parquet", "drift", psfit.correct_drift),
        ("csv", "filter --keep x_err_nm=:10", lambda t: psfit.filter_rows(t, x_err_nm=(None, 10))),
    ],
)
def test_parts_give_the_table_of_one_piece(tmp_path, locs, in_parts, suffix, words, call):
    source, made = tmp_path / f"in.{suffix}", tmp_path / "out.parquet"
    psfit.write_localizations(drifted(locs, curved_drift(FRAMES, 100)), source)
    expected = call(psfit.read_localizations(source)).reset_index(drop=True)
    in_parts()
    run(*words.split(), source, "-o", made)
    assert_identical(psfit.read_localizations(made), expected)


def test_a_table_may_take_the_place_of_its_input(tmp_path, locs):
    path, curve = tmp_path / "in.parquet", tmp_path / "drift.csv"
    psfit.write_localizations(drifted(locs, drift := curved_drift(FRAMES, 100)), path)
    run("drift", path, "--fiducials", "-o", path, "--overwrite", "--save-curve", curve)
    assert np.std(pd.read_csv(curve)["x"] - drift[:, 1]) < 0.01


def test_rows_out_of_order_are_merged_in_parts_too(tmp_path, locs, in_parts):
    mixed = locs.sort_values("channel", kind="stable")
    psfit.write_localizations(mixed, tmp_path / "in.parquet")
    expected = psfit.merge(mixed)
    assert expected["n_frames"].max() == FRAMES
    in_parts()
    run("merge", tmp_path / "in.parquet", "-o", tmp_path / "out.parquet")
    assert_identical(psfit.read_localizations(tmp_path / "out.parquet"), expected)


def test_drift_from_a_share_of_the_rows(monkeypatch):
    locs = blinking_table(60_000, frames=FRAMES, side=64)
    monkeypatch.setattr(structure, "_MAX_ROWS", 25_000)
    monkeypatch.setattr(placed, "_SAMPLE_ROWS", 1000)
    assert remaining_nm(psfit.correct_drift(drifted(locs, curved_drift(FRAMES))), locs) < 3


@pytest.mark.parametrize("options", [{}, {"blur_nm": 30, "tilt_deg": 60, "color_by": "frame"}])
def test_pictures_of_parts(tmp_path, locs, in_parts, options):
    psfit.write_localizations(locs, tmp_path / "in.parquet")
    expected = psfit.render(locs, composite=False, **options)
    in_parts()
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
    run("render", tmp_path / "in.parquet", "-o", tmp_path / "out.tif", "--no-composite", *flags)
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "out.tif"), expected)


@pytest.mark.filterwarnings("ignore::napari_psfit.PsfitWarning")
@pytest.mark.parametrize("suffix", ["parquet", "hdf5", "csv"])
def test_only_what_needs_the_whole_table_asks_for_its_memory(tmp_path, locs, monkeypatch, suffix):
    path = tmp_path / f"in.{suffix}"
    psfit.write_localizations(locs.drop(columns="channel"), path)
    monkeypatch.setattr(memory, "ALWAYS_FREE", 0)
    monkeypatch.setattr(memory, "free_bytes", lambda: locs.memory_usage().sum() // 2)
    assert "of memory, and" in run("clusters", path, "-o", tmp_path / "clusters.csv", status=1)
    assert "Merged" in run("merge", path, "-o", tmp_path / "merged.parquet")


def test_free_memory_is_some_of_the_machine():
    import psutil

    assert 0 < memory.free_bytes() <= psutil.virtual_memory().total + psutil.swap_memory().total


def test_earlier_tables_leave_memory_and_stay_the_same(tmp_path, locs, monkeypatch):
    monkeypatch.setattr(paging, "user_cache_path", lambda *_, **__: tmp_path)
    monkeypatch.setattr(paging, "KEPT_BYTES", 1.5 * locs.select_dtypes("number").size * 8)
    earlier = [locs.copy() for _ in range(3)]
    paged = list(paging.paged_out(locs, earlier))
    assert paged[0] is earlier[0]
    for table, before in zip(paged[1:], earlier[1:], strict=True):
        assert_identical(table, before)
        assert not np.shares_memory(table["x"], before["x"])
    assert all(a is b for a, b in zip(paging.paged_out(locs, paged), paged, strict=True))
    assert not list(tmp_path.iterdir())
