import errno
import os
import subprocess
import sys
from pathlib import Path

import pytest
from table_samples import fitted_table

import napari_psfit as psfit
from napari_psfit.io.atomic import atomic_path, check_writable
from napari_psfit.io.tables import check_output

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs links and modes")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("name", ["run.csv", "run.hdf5"])
def test_a_disk_that_fills_leaves_the_old_pair(tmp_path, name):
    resource = pytest.importorskip("resource")
    psfit.write_localizations(fitted_table(), tmp_path / name)
    old, long = contents(tmp_path), fitted_table(40_000)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2**20, limits[1]))  # writes past it fail
    try:
        with pytest.raises(psfit.PsfitError, match=rf"Cannot write .*{name}.*has room"):
            psfit.write_localizations(long, tmp_path / name)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert contents(tmp_path) == old


def test_a_kill_leaves_the_old_file(tmp_path):
    (tmp_path / "run.csv").write_text("old")
    script = (
        "import os; from napari_psfit.io.atomic import atomic_path\n"
        "with atomic_path('run.csv') as draft: draft.write_text('half'); os._exit(9)"
    )
    assert subprocess.run([sys.executable, "-c", script], cwd=tmp_path).returncode == 9
    assert (tmp_path / "run.csv").read_text() == "old"


@pytest.mark.parametrize("existing", [True, False])
def test_a_csv_that_a_spreadsheet_holds_keeps_its_side_file(tmp_path, monkeypatch, existing):
    if existing:
        psfit.write_localizations(fitted_table(), tmp_path / "run.csv")
    old, replace = contents(tmp_path), Path.replace

    def as_on_windows(draft, target):
        if target.name == "run.csv":
            raise PermissionError(errno.EACCES, "in use")
        return replace(draft, target)

    monkeypatch.setattr(Path, "replace", as_on_windows)
    with pytest.raises(psfit.PsfitError, match="close any program"):
        psfit.write_localizations(fitted_table(seed=1), tmp_path / "run.csv")
    assert contents(tmp_path) == old


@posix_only
def test_links_and_permissions_survive(tmp_path):
    real, link = tmp_path / "real.txt", tmp_path / "link.txt"
    real.touch(0o640)
    link.symlink_to(real)
    with atomic_path(link) as draft:
        draft.write_text("new")
    assert (link.is_symlink(), real.read_text(), real.stat().st_mode & 0o777) == (
        True,
        "new",
        0o640,
    )


@pytest.mark.parametrize(
    ("name", "told"),
    [
        ("old.csv", "already exists: pass overwrite=True"),
        ("folder.csv", "is a folder"),
        ("nowhere/run.csv", "no folder"),
        ("run.xlsx", r"end it in \.csv"),
        ("n" * 300 + ".csv", "Cannot write"),
    ],
    ids=lambda value: value[-12:],
)
def test_outputs_are_checked_before_the_work(tmp_path, name, told):
    (tmp_path / "old.csv").touch()
    (tmp_path / "folder.csv").mkdir()
    with pytest.raises(psfit.PsfitError, match=told):
        check_output(tmp_path / name, overwrite=False)


def test_a_long_name_is_refused_where_only_creating_it_tells(tmp_path, monkeypatch):
    """As on Windows, which reports such a file as missing."""

    def missing(path, **_):
        if path == tmp_path:
            return os.stat(path)  # noqa: PTH116
        raise FileNotFoundError(path)

    with monkeypatch.context() as patch:
        patch.setattr(type(tmp_path), "stat", missing)
        patch.setattr(type(tmp_path), "lstat", missing)
        with pytest.raises(psfit.PsfitError, match="Cannot write"):
            check_writable(tmp_path / ("n" * 252 + ".csv"))
    assert not contents(tmp_path)


def test_checking_leaves_nothing_behind(tmp_path):
    assert check_writable(str(tmp_path / "run.csv")) == tmp_path / "run.csv"
    assert not contents(tmp_path)
