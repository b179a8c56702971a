import json

import numpy as np
import pandas as pd
import pytest
import tifffile
from blinking_tables import blinking_table, curved_drift, drifted, remaining_nm
from click.testing import CliRunner

import napari_psfit as psfit
from napari_psfit.cli import main


def run(line, status=0):
    result = CliRunner().invoke(main, line.split(), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


@pytest.fixture
def still(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    locs = blinking_table(8000, "clusters", frames=600, side=40, z=True)
    locs = locs.assign(y=locs.y + 5, x=locs.x + 5)
    locs.attrs["movie_shape"] = [600, 52, 50]
    psfit.write_localizations(drifted(locs, curved_drift(600)), "raw.hdf5")
    return locs


def test_from_raw_table_to_picture(still, tmp_path):
    assert "nm in z" in run("drift raw.hdf5 -o a.csv --save-curve d.csv --save-curve d.svg")
    corrected = psfit.read_localizations("a.csv")
    assert remaining_nm(corrected, still) < 3
    np.testing.assert_allclose(pd.read_csv("d.csv"), psfit.drift_curve(corrected).table, atol=1e-3)
    assert "<svg" in (tmp_path / "d.svg").read_text(encoding="utf-8")
    run("drift raw.hdf5 -o b.hdf5 --curve a.csv")
    np.testing.assert_allclose(psfit.read_localizations("b.hdf5").x, corrected.x, atol=1e-3)

    assert "NeNA precision" in run("resolution b.hdf5 -o r.json")
    assert json.loads((tmp_path / "r.json").read_text())["nena_nm"] == pytest.approx(10, rel=0.1)

    run("merge b.hdf5 -o m.hdf5 --max-gap 0")
    merged = psfit.read_localizations("m.hdf5")
    assert [step["step"] for step in merged.attrs["history"]] == ["correct_drift", "merge"]

    run("render m.hdf5 -o m.tif --bin-nm 20 --region -1 52 0 50")
    image = tifffile.imread("m.tif")
    assert image.shape == (265, 250)
    assert image.sum() == pytest.approx(len(merged))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("merge raw.hdf5 -o raw.hdf5", "--overwrite"),
        ("render raw.hdf5 -o a.jpg", ".png, .tif, .tiff or .gif"),
        ("merge raw.hdf5 b.csv -o a.csv", "give -o a folder"),
        ("drift raw.hdf5 -o out --save-curve a.png", "for one table"),
        ("render nothing.csv -o a.png", "nothing.csv"),
        ("resolution raw.hdf5 -o no/r.png", "no folder"),
        ("drift raw.hdf5 -o a.csv --save-curve a.csv --overwrite", "table in use"),
        ("drift raw.hdf5 -o a.csv --fiducial 3 4", "y=3, x=4"),
        ("drift raw.hdf5 -o a.csv --curve raw.hdf5", "'y_drift'"),
    ],
)
def test_refusals_write_nothing(still, tmp_path, line, message):
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert message in run(line, status=1)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_many_tables_go_on_past_a_bad_one_and_resume(still, tmp_path):
    psfit.write_localizations(still, "other.csv")
    (tmp_path / "bad.csv").write_text("no table")
    assert "2 done, 0 skipped, 1 failed" in run("drift raw.hdf5 bad.csv other.csv -o out", 1)
    steady = "out/raw_drift.hdf5 out/other_drift.csv"
    expected = psfit.correct_drift(psfit.read_localizations("raw.hdf5"))
    pd.testing.assert_frame_equal(psfit.read_localizations("out/raw_drift.hdf5"), expected)
    for line, change in (
        ("drift raw.hdf5 other.csv -o out", "--segment-frames 50"),
        (f"merge {steady} -o out --format hdf5", "--max-gap 3"),
        (f"render {steady} -o out", "--zoom 2"),
        (f"render {steady} -o out --format tif --color-by frame", "--pixel-size-nm 70"),
    ):
        run(line)
        assert "0 done, 2 skipped" in run(line)
        assert "made with other options" in run(f"{line} {change}", 1)
    assert (tmp_path / "out/other_drift_merged.hdf5").exists()
    run("drift raw.hdf5 -o out --segment-frames 50 --overwrite")
    assert "raw_drift.png' already exists and was made from another" in run(
        f"render {steady} -o out", 1
    )
    assert "both an input and an output" in run("drift raw.hdf5 out/raw_drift.hdf5 -o out", 1)


def test_measuring_commands_give_the_functions_results(still):
    locs, box = psfit.read_localizations("raw.hdf5"), [(5, 5), (5, 30), (25, 30)]
    corners = " ".join(f"--corner {y} {x}" for y, x in box)
    run(f"select raw.hdf5 -o in.hdf5 {corners}")
    assert list(psfit.read_localizations("in.hdf5").x) == list(psfit.select(locs, box).x)
    run(f"select raw.hdf5 -o regions.csv {corners} --action measure")
    measured = psfit.select(locs, box, action="measure")
    pd.testing.assert_frame_equal(pd.read_csv("regions.csv"), measured)
    assert "--regions FILE" in run("select raw.hdf5 -o none.csv", 2)

    cut = psfit.profile(locs, (5, 5), (45, 45), width_nm=500)
    assert str(cut) in run("profile raw.hdf5 --start 5 5 --stop 45 45 --width-nm 500 -o cut.svg")

    words = run("clusters raw.hdf5 -o c.hdf5 --no-use-z --min-neighbours 12 --measure c.csv")
    dense = psfit.find_clusters(locs, use_z=False, neighbours=True).query("neighbours >= 12")
    assert "suggested by the data" in words
    assert list(psfit.read_localizations("c.hdf5").cluster) == list(dense.cluster)
    assert pd.read_csv("c.csv")["count"].sum() == (dense.cluster >= 0).sum() > 0


def test_every_command_takes_many_tables_and_resumes(still, tmp_path):
    psfit.write_localizations(still, "other.csv")
    for line in (
        "filter --keep uncertainty_nm=:12 --keep frame=100:",
        "convert --format parquet",
        "clusters --radius-nm 30",
        "select --corner 5 5 --corner 5 30 --corner 25 30 --action measure",
        "resolution",
        "profile --start 5 5 --stop 45 45 --format svg",
    ):
        assert "2 done" in run(f"{line} raw.hdf5 other.csv -o out")
        assert "2 skipped" in run(f"{line} raw.hdf5 other.csv -o out")
    assert "other options" in run("profile --start 5 5 --stop 9 9 --format svg raw.hdf5 -o out", 1)
    error_nm = 100 * np.hypot(still.x_err, still.y_err) / np.sqrt(2)
    kept = psfit.read_localizations("out/other_filtered.csv")
    assert 0 < len(kept) == ((error_nm <= 12) & (still.frame >= 100)).sum() < len(still)
    assert run("resolution raw.hdf5 other.csv").count("FRC resolution") == 2
    assert "COLUMN=LOW:HIGH" in run("filter raw.hdf5 -o no.csv --keep photons>5", 1)
