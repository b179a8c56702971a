"""The manual's examples run, and its links lead somewhere."""

import re
from pathlib import Path

import pytest
import tifffile

import napari_psfit as psfit
from napari_psfit.simulate import sample_movie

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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []
