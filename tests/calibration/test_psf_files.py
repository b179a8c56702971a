import json
import pickle
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from click.testing import CliRunner
from psf_checks import errors, spots_of
from scipy.io import savemat

import napari_psfit as psfit
from napari_psfit.cli import main
from napari_psfit.simulate.optics import ASTIGMATIC

DATA = Path(__file__).with_name("data")
# Of record_beads(ASTIGMATIC, depth_nm=400, z_step_nm=100, photons=100_000), by
# picasso spline-calibrate beads.tif -s 100 -b 9 -g 20000 -bl 100 -se 0.5 -ga 1 -px 108 -mf 0.8
PICASSO = DATA / "picasso-0.11.3_spline_calib.hdf5"
NEAR_FOCUS = range(-200, 201, 100)


def test_a_file_gives_the_same_psf_and_plot(measured_psf, tmp_path):
    measured_psf.save(tmp_path / "psf.h5")
    again = psfit.read_calibration(tmp_path / "psf.h5")
    assert again == measured_psf == pickle.loads(pickle.dumps(measured_psf))
    assert str(again) == str(measured_psf)
    drawn = [
        [line.get_xydata().tolist() for axes in each.plot().axes for line in axes.lines]
        for each in (again, measured_psf)
    ]
    assert len(drawn[0]) >= 6
    assert drawn[0] == drawn[1]
    with pytest.raises(psfit.PsfitError, match=r"\.h5 or \.hdf5"):
        measured_psf.save(tmp_path / "psf.yaml")
    with pytest.raises(psfit.PsfitError, match="for psf, not for ipalm: give it to localize"):
        psfit.localize_ipalm([], tmp_path / "psf.h5")


def test_a_version_1_file_keeps_its_meaning():
    miss = errors(psfit.read_calibration(DATA / "psf-1.h5"), spots_of(ASTIGMATIC), NEAR_FOCUS)
    assert miss["z"].abs().max() < 3


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"version": 3}, "upgrade napari-psfit"),
        ({"format": "other"}, "not a napari-psfit calibration"),
        ({"fineness": 3}, "fineness"),
        ({"box": 12}, "box must be odd"),
        ({"z_range_nm": [-9000, 0]}, "z_range_nm"),
        ({"verdicts": []}, "report"),
        ({"volume": lambda volume: volume[:, 1:]}, "square"),
        ({"volume": lambda volume: volume * np.nan}, "shares"),
        ({"z_nm": lambda z: z[::-1]}, "rising"),
    ],
)
def test_a_damaged_or_newer_file_is_refused(tmp_path, change, reason):
    path = shutil.copy(DATA / "psf-1.h5", tmp_path)
    with h5py.File(path, "r+") as file:
        ((name, value),) = change.items()
        if callable(value):
            file[name] = value(file.pop(name)[()])
        else:
            file.attrs["psfit_calibration"] = json.dumps(
                json.loads(file.attrs["psfit_calibration"]) | change
            )
    with pytest.raises(psfit.PsfitError, match=reason):
        psfit.read_calibration(path)


@pytest.mark.parametrize("name", ["psf.h5", "beads_3dcal.mat"])
@pytest.mark.parametrize("length", [0, 100, 5000])
def test_a_file_cut_short_is_refused(tmp_path, name, length):
    (tmp_path / name).write_bytes((DATA / "psf-1.h5").read_bytes()[:length])
    with pytest.raises(psfit.PsfitError, match=name):
        psfit.read_calibration(tmp_path / name)


def test_picassos_spline_gives_the_z_of_the_beads_that_it_was_made_from(tmp_path):
    psf = psfit.read_calibration(PICASSO)
    miss = errors(psf, spots_of(ASTIGMATIC), NEAR_FOCUS, z_scale=0.8)
    assert miss["z"].abs().max() < 10
    assert miss[["y", "x"]].abs().max(axis=None) < 0.05
    assert (psf.pixel_size_nm, len(psf.plot().axes)) == (108, 4)
    psf.save(tmp_path / "psf.h5")
    assert psfit.read_calibration(tmp_path / "psf.h5") == psf


@pytest.mark.parametrize("is_emccd", [False, True])
@pytest.mark.parametrize("is_hdf5", [False, True])
def test_smaps_spline_is_read_as_it_is_described(tmp_path, is_emccd, is_hdf5):
    z = -(np.arange(20) - 11) * 50.0
    knots = ASTIGMATIC.spots(8, 8, z, 17)[:, :, :: -1 if is_emccd else 1]
    terms = np.zeros((16, 16, 20, 64), np.float32)
    terms[..., 0] = np.moveaxis(knots[:, :-1, :-1], 0, -1)
    path, scalars = tmp_path / "beads_3dcal.mat", {"dz": 50.0, "z0": 11.0, "x0": 9.0}
    if is_hdf5:
        with h5py.File(path, "w", userblock_size=512) as file:
            stored = file.create_dataset("#refs#/a", data=terms.T)
            file.create_dataset("SXY/cspline/coeff", data=[[stored.ref]], dtype=h5py.ref_dtype)
            file.update({f"SXY/cspline/{name}": [[value]] for name, value in scalars.items()})
            file["SXY/EMon"] = [[np.uint8(is_emccd)]]
    else:
        cell = np.empty((1, 1), object)
        cell[0, 0] = terms
        savemat(path, {"SXY": {"cspline": {"coeff": cell, **scalars}, "EMon": is_emccd}})
    with pytest.warns(psfit.PsfitWarning, match="untried on a real file"):
        psf = psfit.read_calibration(path)
    expected = ASTIGMATIC.spots(7, 7, psf.z_nm, 15)
    assert psf.volume == pytest.approx(expected / expected.sum(axis=(1, 2)).max(), abs=1e-5)


def test_the_command(bead_stack, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("one.tif", bead_stack[::2])
    tifffile.imwrite("two.tif", bead_stack[1::2])
    words = "calibrate psf one.tif two.tif --z-step-nm 40 --pixel-size-nm 108 -o psf.h5"
    assert "6 of 6 beads" in CliRunner().invoke(main, f"{words} --plot psf.png").output
    assert Path("psf.png").read_bytes().startswith(b"\x89PNG")
    psf = psfit.read_calibration("psf.h5")
    assert errors(psf, spots_of(ASTIGMATIC))["z"].abs().max() < 3
    with pytest.warns(psfit.PsfitWarning, match="pixels of 108 nm"):
        psf.check_pixel_size(160)
    assert "--overwrite" in CliRunner().invoke(main, words).output
