"""Counting, averaging, colocalizing and tracking, as commands and in recipes."""

import numpy as np
import pandas as pd
import pytest
from blinking_tables import blinking_at, in_a_cell, moving_table, origami_table
from click.testing import CliRunner

import napari_psfit as psfit
from napari_psfit.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(line, **tables):
        for name, table in tables.items():
            psfit.write_localizations(table, f"{name}.parquet")
        result = CliRunner().invoke(main, line.split(), catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result.output

    return run


def test_origami_are_counted_split_and_averaged(run, tmp_path):
    locs, sites = origami_table(16)
    run("kinetics a.parquet -o n.csv --known-sites 9 --known 0 --known 3 --save-plot n.png", a=locs)
    assert pd.read_csv("n.csv")["sites"][[0, 3]].mean() == pytest.approx(9)
    assert "region 2: " in run("kinetics a.parquet --trace 2 -o trace.png")
    run("clusters a.parquet -o b.parquet --sites --min-count 3 --save-sites sites.csv")
    assert len(pd.read_csv("sites.csv")) == pytest.approx(len(sites), rel=0.05)
    assert "16 particles" in run("average a.parquet -o c.csv --save-plot c.png --measure m.csv")
    assert pd.read_csv("m.csv")["count"].sum() == len(locs)
    assert {path.stem for path in tmp_path.glob("*.png")} == {"n", "trace", "c"}


def test_two_colours(run):
    rng = np.random.default_rng(0)
    places = in_a_cell(400, rng)
    green, red = blinking_at(places, rng), blinking_at(places + np.array([0, 40]), rng)
    assert "have a partner" in run(
        "colocalize g.parquet --second r.parquet -o n.csv", g=green, r=red
    )
    assert pd.read_csv("n.csv").set_index("distance_nm")["fit"][:80].idxmax() in (38, 42)


def test_a_recipe_takes_cells_to_their_coefficients(run, tmp_path):
    cells = {f"cell{k}": moving_table([d], seed=k) for k, d in enumerate([0.1, 1])}
    run("track cell0.parquet -o tracks.parquet --save-plot links.png", **cells)
    run(
        "diffusion tracks.parquet --frame-time-s 0.01 -o d.png --save-tracks t.csv --save-map m.csv"
    )
    assert pd.read_csv("m.csv")["d_um2_s"].median() == pytest.approx(0.1, rel=0.15)
    (tmp_path / "recipe.yaml").write_text(RECIPE)
    summary = psfit.run_recipe("recipe.yaml", [f"{name}.parquet" for name in cells], output="out")
    np.testing.assert_allclose(summary["diffusion_d_um2_s"], [0.1, 1], rtol=0.1)


RECIPE = """format: psfit-recipe
version: 1
steps:
- track
- diffusion: {frame_time_s: 0.01}
"""
