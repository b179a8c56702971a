"""The manual's examples run, and its lists are complete. MkDocs checks the site's own links."""

import re
import runpy
import shlex
from pathlib import Path

import click
import pytest
import tifffile
import yaml
from blinking_tables import FLAG_NM, moving_table, origami_table

import napari_psfit as psfit
from napari_psfit.cli import main
from napari_psfit.find.rows import REASONS
from napari_psfit.pipeline import chunks, ipalm
from napari_psfit.simulate import SAMPLE_CAMERA, sample_movie
from napari_psfit.simulate import depth as simulate_3d

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"(<!-- not run: .+ -->\n+)?^```python\n([\s\S]*?)^```", re.MULTILINE)


def examples(page):
    return [code for skip, code in EXAMPLE.findall(page.read_text("utf-8")) if not skip]


@pytest.fixture(scope="module")
def movie():
    return sample_movie(300)[0]


@pytest.mark.parametrize("page", [p for p in PAGES if examples(p)], ids=lambda page: page.name)
def test_examples_run(page, movie, tmp_path, monkeypatch):
    from napari.components import ViewerModel
    from npe2 import PluginManager

    PluginManager.instance().discover()
    monkeypatch.chdir(tmp_path)
    metadata = {"axes": "TYX", "PhysicalSizeX": 0.108, "PhysicalSizeY": 0.108}
    tifffile.imwrite("run.ome.tif", movie, metadata=metadata)
    names = {"psfit": psfit, "viewer": ViewerModel()}
    for code in examples(page):
        exec(compile(code, str(page), "exec"), names)


@pytest.mark.parametrize("name", ["README.md", "CONTRIBUTING.md"])
def test_links_outside_the_site_lead_somewhere(name):
    page = ROOT / name
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


def test_every_command_in_the_manual_is_understood():
    text = "\n".join(page.read_text("utf-8") for page in PAGES)
    blocks = "".join(re.findall(r"^```sh\n([\s\S]*?)^```", text, re.MULTILINE))
    lines = [line for line in blocks.replace("\\\n", " ").splitlines() if line.startswith("psfit ")]
    assert len(lines) > 20
    for line in lines:
        command, words = main, shlex.split(line, comments=True)[1:]
        while isinstance(command, click.Group):
            command = command.get_command(click.Context(command), words.pop(0))
        command.make_context(line, words)


def test_the_reference_has_every_public_name():
    listed = re.findall(r"^::: napari_psfit\.(\w+)", read("python.md"), re.MULTILINE)
    assert sorted(listed) == sorted(set(psfit.__all__) - {"__version__"})


def read(page):
    return (ROOT / "docs" / page).read_text("utf-8")


def listed_under(header):
    """The names in the first column of the tables of columns.md that start with `header`."""
    tables = re.findall(rf"^\| {header} \|.*\n((?:\|.*\n)+)", read("columns.md"), re.MULTILINE)
    firsts = [row.split("|")[1] for table in tables for row in table.splitlines()]
    return set(re.findall(r"`(\w+)`", " ".join(firsts)))


@pytest.fixture(scope="module")
def tables(movie):
    """One from each function and setting that adds columns."""
    few = {"frames": (0, 2), "camera": SAMPLE_CAMERA}
    scans = simulate_3d.ipalm_beads()
    cameras, _ = simulate_3d.ipalm_movies(20)
    both = psfit.localize_channels(list(cameras[:2]), psfit.calibrate_channels(list(scans[:2])))
    plain = psfit.localize(movie, camera=SAMPLE_CAMERA)
    deep = plain.assign(z_nm=10 * plain["x"], z_err_nm=10.0)
    square = [(5, 5), (5, 60), (60, 60), (60, 5)]
    return [
        plain,
        psfit.localize(movie, model="rotated", link_frames=True, **few),
        psfit.localize(movie, method="classic", **few),
        psfit.localize_ipalm(cameras, psfit.calibrate_ipalm(scans, z_step_nm=10)),
        psfit.assign_dyes(both, boundaries=[0.5]),
        psfit.fit_rois(movie[:2, :11, :11]),
        psfit.merge(psfit.correct_drift(deep)),
        psfit.find_clusters(psfit.select(deep, square, action="number"), neighbours=True),
        psfit.find_clusters(deep, measure=True),
        psfit.average(psfit.find_clusters(origami_table(10, design=FLAG_NM)[0], sites=True)),
        psfit.track(moving_table([0.1], frames=50).drop(columns=["molecule", "d_um2_s"])),
        psfit.select(deep, square, action="measure"),
    ]


def test_the_columns_are_those_listed(tables):
    assert listed_under("Column") == {name for table in tables for name in table.columns}


def test_the_metadata_are_listed(tables):
    assert set(tables[0].attrs) <= listed_under("Key")


def test_the_reasons_for_rejection_are_those_listed():
    assert listed_under("Reason") == {*REASONS, *ipalm.REASONS, chunks.LEFT_OUT} - {"ok"}


def test_the_citation_is_of_this_version():
    assert (
        yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))["version"] == psfit.__version__
    )


def test_the_readmes_links_work_on_an_index_once_there_is_an_address():
    hook = runpy.run_path(str(ROOT / "scripts" / "index_readme.py"))["ReadmeHook"](str(ROOT), {})
    without, given = {}, {"urls": {"Repository": "https://example.org/us/psfit/"}}
    hook.update(without)
    hook.update(given)
    assert without["readme"]["text"] == PAGES[0].read_text("utf-8")
    links = re.findall(r"\]\(([^)]+)\)", given["readme"]["text"])
    assert all(link.startswith("https://") for link in links)
    assert "https://napari.org" in links
    assert "https://example.org/us/psfit/raw/HEAD/docs/images/widget.png" in links
    assert "https://example.org/us/psfit/blob/HEAD/docs/3d.md" in links
