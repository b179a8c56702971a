import gc
import importlib.util
import os
import shutil
import sys
import tempfile
from functools import partial
from pathlib import Path

import pytest

from napari_psfit.progress import compiling

pytest_plugins = ["cuda_harness.fixtures"]

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"

# The order in which the test processes are given files. Each family of kernels is compiled by one
# of them, while the others run tests that need none of it and later load it. Then come
# the longest files, so that no process is left alone with one at the end.
FIRST = (
    "tests/pipeline/test_localize.py",  # compiles for a Gaussian
    "tests/compute/test_lanes.py",  # compiles the same for another CPU
    "tests/find/test_measured.py",  # compiles for a measured PSF
    "tests/io/",
    "tests/analysis/",
    "tests/compute/",
    "tests/plugin/test_window_faults.py",
    "tests/fit/",
    "tests/test_docs.py",
    "tests/find/",
    "tests/plugin/",
)


def pytest_configure(config):
    config.option.loadscopereorder = False  # or xdist would start with the files of most tests
    if not os.environ.get("PSFIT_HARNESS_CACHE"):  # the test processes inherit it, and so share it
        os.environ["PSFIT_HARNESS_CACHE"] = folder = tempfile.mkdtemp(prefix="psfit-harness-")
        config.add_cleanup(partial(shutil.rmtree, folder, ignore_errors=True))


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(config, items):
    for item in items:
        if "shared_data" in item.fixturenames:
            item.add_marker("public_data")
    if hasattr(config, "workerinput"):
        items.sort(key=lambda item: [not item.nodeid.startswith(start) for start in FIRST])


@pytest.fixture(scope="module", autouse=True)
def _short_collections():
    """Spare later collections what has lasted: napari makes one for each layer that it removes."""
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="session")
def shared_data():
    """The folder of public test data, which lies beside the checkout."""
    if not SHARED_DATA.is_dir():
        lack = pytest.fail if os.environ.get("CI") else pytest.skip
        lack("the public test data is not in ../shared/data: see CONTRIBUTING.md")
    return SHARED_DATA


@pytest.fixture
def new_kernel(tmp_path, monkeypatch):
    """Imports a kernel with one step, as if of the package. Its first call ever compiles."""
    path = tmp_path / "fresh.py"
    path.write_text(
        "from napari_psfit.compute.jit import kernel, step\n"
        "@step\ndef twice(x):\n    return 2 * x\n"
        "@kernel\ndef work(x):\n    return twice(x)\n"
    )
    monkeypatch.setattr(compiling, "tally", compiling._Tally())

    def load(name="napari_psfit.fresh"):
        spec = importlib.util.spec_from_file_location(name, path)
        monkeypatch.setitem(sys.modules, name, module := importlib.util.module_from_spec(spec))
        spec.loader.exec_module(module)
        return module.work

    return load
