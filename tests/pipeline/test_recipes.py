"""Recipes on many tables: their files, their results, resuming, and the page in a browser."""

import os
import shutil
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from blinking_tables import blinking_table, curved_drift, drifted
from click.testing import CliRunner
from PIL import Image

import napari_psfit as psfit
from napari_psfit.analysis.region import as_regions, save_regions
from napari_psfit.cli import main
from napari_psfit.pipeline.recipe import load_recipe

HEAD = "format: psfit-recipe\nversion: 1\n"
BOX = [(2, 2), (2, 20), (20, 20), (20, 2)]


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def cell(name, molecules=1500, seed=0):
    locs = blinking_table(molecules, "clusters", frames=300, side=24, seed=seed)
    locs = locs.assign(y=locs.y + 4, x=locs.x + 4)
    psfit.write_localizations(locs, name)
    return locs


def recipe(steps):
    Path("recipe.yaml").write_text(f"{HEAD}steps:\n{steps}", encoding="utf-8")
    return "recipe.yaml"


def test_a_table_is_a_recipe_and_its_figures_are_true():
    def by_hand(locs):
        steady = psfit.merge(psfit.correct_drift(locs), max_gap=0)
        return psfit.find_clusters(psfit.filter_rows(steady, photons=(600, None)), min_count=5)

    drift = curved_drift(600)
    for seed, name in enumerate(["a.hdf5", "b.hdf5"]):
        locs = blinking_table(8000, "clusters", frames=600, side=40, seed=seed)
        psfit.write_localizations(drifted(locs.assign(y=locs.y + 5, x=locs.x + 5), drift), name)
    done = by_hand(psfit.read_localizations("a.hdf5"))
    done.attrs["history"].insert(1, {"step": "edit", "deleted": 1})
    psfit.write_localizations(done, "done.csv")
    psfit.write_localizations(psfit.correct_drift(psfit.read_localizations("b.hdf5")), "half.hdf5")
    with pytest.warns(psfit.PsfitWarning, match="leaves out the points edited by hand"):
        summary = psfit.run_recipe("done.csv", ["b.hdf5", "half.hdf5"], output="out")

    expected = by_hand(psfit.read_localizations("b.hdf5")).reset_index(drop=True)
    for name in ("b", "half"):  # which had been through the first step, and is not again
        pd.testing.assert_frame_equal(psfit.read_localizations(f"out/{name}/final.hdf5"), expected)
    row = summary.iloc[0]
    assert (row.localizations, row.clusters) == (len(expected), expected.cluster.max() + 1)
    assert row.drift_nm == pytest.approx(100 * np.hypot(*np.ptp(drift[:, :2], axis=0)), rel=0.1)
    assert row.nena_nm == pytest.approx(10, rel=0.15)
    with pytest.warns(psfit.PsfitWarning, match="NeNA"):
        assert row.resolution_nm == psfit.resolution(expected).frc_nm
    clusters = pd.read_csv("out/clusters.csv").groupby("input")["count"].sum()
    assert clusters.to_dict() == dict.fromkeys(["b", "half"], (expected.cluster >= 0).sum())
    assert list(pd.read_csv("out/summary.csv")["localizations"]) == list(summary["localizations"])


def test_the_filter_of_an_earlier_release_is_read_back():
    locs, query = (
        cell("a.hdf5"),
        "100.0 * ((x_err**2 + y_err**2) / 2)**0.5 <= 12.0 and 5.0 <= frame",
    )
    locs.attrs["history"] = [{"step": "merge", "radius_nm": None, "max_gap": 2}]
    locs.attrs["history"].append({"step": "filter", "query": query})
    psfit.write_localizations(locs, "old.hdf5")
    assert [step.options for step in load_recipe("old.hdf5").steps] == [
        {"max_gap": 2},
        {"uncertainty_nm": [None, 12], "frame": [5, None]},
    ]


def test_drawn_regions_are_each_cells_own_and_a_batch_resumes(tmp_path):
    first, second = cell("a.hdf5"), cell("b.hdf5", seed=1)
    Path("bad.csv").write_text("no table")
    psfit.write_localizations(psfit.select(first, BOX), "done.hdf5")
    corner = np.array(BOX) / 2
    save_regions(as_regions(corner, first), "a_regions.json", 100)

    def run(*more, status=1):
        words = ["run", "done.hdf5", "a.hdf5", "bad.csv", "b.hdf5", "-o", "out", *more]
        result = CliRunner().invoke(main, words, catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result.output

    assert "2 done, 0 skipped, 1 failed" in run()
    summary = pd.read_csv("out/summary.csv").set_index("input")
    assert list(summary.localizations[["a", "b"]]) == [
        len(psfit.select(first, corner)),
        len(second),
    ]
    assert "no b_regions.json" in summary.warnings["b"]
    assert "bad.csv" in summary.error["bad"]
    save_regions(as_regions(BOX, second), "b_regions.yaml", 100)
    assert "1 done, 1 skipped" in run()
    assert len(psfit.read_localizations("out/b/final.hdf5")) == len(psfit.select(second, BOX))
    cell("a.hdf5", seed=2)
    assert "another input: choose another output, or use --overwrite" in run()
    assert "results of another recipe" in run("--format", "csv")
    assert "2 done" in run("--overwrite")


def test_reports_have_their_own_rows_and_channels_their_own_figures():
    green, red = cell("a_green.hdf5"), cell("a_red.hdf5", seed=1)
    steps = """
    - resolution:
      where: {frame: [null, 149]}
    - merge: {max_gap: 0}
      only_channel: 1
    """
    summary = psfit.run_recipe(recipe(steps), "a_red.hdf5", output="o", channels=["green", "red"])
    (row,) = summary.itertuples()
    counts = len(green), len(psfit.merge(red, max_gap=0))
    assert (row.localizations_green, row.localizations_red, row.localizations) == (
        *counts,
        sum(counts),
    )
    assert row.resolution_frc_nm_red == psfit.resolution(red[red.frame < 150]).frc_nm


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("steps: [merge]", "'format: psfit-recipe' is missing"),
        ("format: psfit-recipe\nversion: 2", "upgrade"),
        (HEAD + "step: [merge]", "no 'step' in a recipe"),
        (HEAD + "steps: merge", "steps must be a list"),
        (HEAD + "steps: [merge, marge]", "step 2: .*did you mean 'merge'"),
        (HEAD + "steps: [write_localizations]", "no operation"),
        (HEAD + "steps:\n- merge:\n  max_gap: 2", "indented below it"),
        (HEAD + "steps:\n- merge: {gap: 2}", "options radius_nm, max_gap"),
        (HEAD + "steps:\n- !!python/object/apply:os.mkdir [made]", "write one operation"),
        (HEAD + "localize: {treshold: 5}", "did you mean 'threshold'"),
    ],
)
def test_a_bad_recipe_is_refused_before_any_work(text, words):
    Path("recipe.yaml").write_text(text)
    with pytest.raises(psfit.PsfitError, match=words):
        psfit.run_recipe("recipe.yaml", ["a.hdf5"], output="out")
    assert [path.name for path in Path().iterdir()] == ["recipe.yaml"]


def test_a_blank_option_is_its_default():
    (step,) = load_recipe(recipe("- find_clusters:\n    use_z:\n    min_count: 4")).steps
    assert step.options == {"min_count": 4}


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.headings, self.states = set(), [], []
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.states += [dict(attrs)["class"]] if tag == "section" else []

    def handle_data(self, data):
        self.headings += [data] if self.lasttag == "h2" and data.strip() else []


def test_the_page_shows_the_bad_cell_in_a_browser_and_names_stay_text(tmp_path):
    browser = shutil.which("chromium") or shutil.which("google-chrome")
    if browser is None and not (os.environ.get("CI") and sys.platform == "linux"):
        pytest.skip("needs Chromium")
    odd = "<i onclick=go()>&amp; #1" if os.name == "posix" else "&amp; #1"
    names = ["=1+1", odd, "zelle ä", "d", "dim"]
    for seed, name in enumerate(names):
        cell(f"{name}.hdf5", 300 if name == "dim" else 1500, seed)
    summary = psfit.run_recipe(recipe("- merge"), [f"{name}.hdf5" for name in names], output="out")
    assert list(summary["input"]) == names
    assert list(pd.read_csv("out/summary.csv")["input"]) == ["'=1+1", *names[1:]]

    shown = subprocess.run(
        [
            *(browser, "--headless", "--no-sandbox", "--disable-background-networking"),
            *(f"--user-data-dir={tmp_path / 'profile'}", "--window-size=1300,1400"),
            *("--screenshot=page.png", "--dump-dom", (tmp_path / "out/index.html").as_uri()),
        ],
        capture_output=True,
        check=True,
    )
    page = Page(shown.stdout.decode())
    assert page.headings == names
    assert not page.tags & {"i", "script"}
    assert page.states == ["fine"] * 4 + ["doubtful"]
    with Image.open("page.png") as image:
        is_black = np.asarray(image.convert("RGB")).max(axis=2) < 12
    assert is_black.sum() > 0.7 * len(names) * 280**2  # each picture is there, mostly dark
