"""Programs written for a release keep working, and its files keep their meaning."""

import json
import shutil

import pandas as pd
import pytest
from click.testing import CliRunner
from released import BATCHES, RELEASES, calibrated_values, promises

import napari_psfit as psfit
from napari_psfit.cli import main
from napari_psfit.io.settings_file import load_settings
from napari_psfit.simulate import SAMPLE_CAMERA


def releases_with(name):
    return sorted(path.parent.name for path in RELEASES.glob(f"*/{name}"))


def each_release_with(argument, names):
    pairs = [(release, name) for name in names for release in releases_with(name)]
    return pytest.mark.parametrize(("release", argument), pairs, indirect=["release"])


@pytest.fixture(params=releases_with("promises.txt"))
def release(request, tmp_path, monkeypatch):
    """A copy of a release's files, as the current folder."""
    folder = shutil.copytree(RELEASES / request.param, tmp_path / request.param)
    monkeypatch.chdir(folder)
    return folder


def test_all_that_programs_could_read_or_pass_is_still_there(release):
    promised = (release / "promises.txt").read_text("utf-8").splitlines()
    offered = set(promises(release))
    assert [line for line in promised if line not in offered] == []


@each_release_with("name", ["table.csv", "table.hdf5", "table.parquet"])
def test_tables_keep_their_values_settings_and_history(release, name):
    locs, written = psfit.read_localizations(name), pd.read_json("table.json", orient="split")
    for column, values in written.items():
        assert locs[column].tolist() == pytest.approx(values.tolist(), rel=1e-4, abs=1e-4), column
    assert locs.attrs["version"] == release.name.partition("+")[0]
    assert locs.attrs["settings"]["threshold"] == 6
    assert locs.attrs["history"][-1]["step"] == "merge"


def test_the_settings_file_keeps_its_meaning(release):
    settings = load_settings("settings.yaml")
    assert (settings.camera, settings.threshold, settings.seed) == (SAMPLE_CAMERA, 6, 3)
    assert (release / "astigmatism.yaml").samefile(settings.z_calibration)


def test_the_calibration_gives_the_z_that_it_gave(release):
    written = psfit.read_localizations("deep/one_locs.hdf5")
    again = psfit.add_z(written.drop(columns="z_nm").assign(angle=0.0), "astigmatism.yaml")
    assert again["z_nm"].tolist() == pytest.approx(written["z_nm"].tolist(), abs=0.01)


@each_release_with("name", ["calibrated.json"])
def test_psfs_maps_and_regions_keep_their_meaning(release, name):
    now = calibrated_values()
    for key, values in json.loads((release / name).read_text()).items():
        assert now[key] == pytest.approx(values, rel=1e-6, abs=1e-9), key


@each_release_with("batch", BATCHES)
def test_a_finished_batch_stays_finished(release, batch):
    before = {path: path.read_bytes() for path in (release / batch).iterdir()}
    result = CliRunner().invoke(main, BATCHES[batch].split())
    assert result.exit_code == 0, result.output
    assert {path: path.read_bytes() for path in (release / batch).iterdir()} == before
    changed = CliRunner().invoke(main, [*BATCHES[batch].split(), "--max-emitters", "2"])
    assert "made with other settings" in changed.output
