import json
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import tifffile
from depth_scenes import molecules, rms, z_errors
from matching import coverage

import napari_psfit as psfit
from napari_psfit.calibration.fringes import Fringes
from napari_psfit.calibration.registration import moved, register
from napari_psfit.pipeline.ipalm import ipalm_job
from napari_psfit.progress import Progress, Stopped, watching
from napari_psfit.settings import Settings
from napari_psfit.simulate import SAMPLE_CAMERA
from napari_psfit.simulate import depth as simulate_3d
from napari_psfit.simulate.depth import FRAME_SHAPE, PERIOD_NM, bead_truth, record_ipalm
from napari_psfit.simulate.specimen import cell_image

TRUTH = molecules(80)


@pytest.fixture(scope="module")
def movies():
    return record_ipalm(TRUTH, 80, coherence=0.9, seed=1)


def check_z(locs, truth):
    rows = z_errors(locs, truth)
    is_right = abs(rows["dz"]) < PERIOD_NM / 2
    assert len(rows) > 0.98 * max(len(truth), len(locs))
    assert is_right.mean() > 0.99
    assert 0.85 < rms(rows["dz"][is_right]) / rms(rows["z_err_nm"][is_right]) < 1.2


def test_calibration_finds_the_true_fringes(ipalm):
    assert ipalm.period_nm == pytest.approx(291.2, abs=0.05)
    assert ipalm.fringes.offsets == pytest.approx(simulate_3d.SHARES, abs=0.003)
    depths = ipalm.fringes.modulations / ipalm.fringes.offsets
    assert depths == pytest.approx(simulate_3d.CONTRASTS, abs=0.01)
    assert ipalm.fringes.phases == pytest.approx(simulate_3d.PHASES, abs=0.04)
    assert np.sign(np.linalg.det(ipalm.transforms[:, :, :2])).tolist() == [1, -1, 1]


def test_z_is_unwrapped_and_its_error_honest(ipalm, movies):
    locs = psfit.localize_ipalm(movies, ipalm, camera=SAMPLE_CAMERA)
    check_z(locs, TRUTH)
    assert 0.63 < coverage(locs, TRUTH) < 0.73
    assert locs["coherence"].median() == pytest.approx(0.9, abs=0.01)
    assert locs["z_doubtful"].mean() < 0.02
    assert json.loads(json.dumps(locs.attrs))["history"][-1]["step"] == "ipalm"


def test_unknown_unlike_cameras_and_turned_astigmatism():
    cameras = [
        SAMPLE_CAMERA,
        replace(SAMPLE_CAMERA, offset=400, photons_per_adu=0.2, emccd=True),
        replace(SAMPLE_CAMERA, offset=50, photons_per_adu=1.1),
    ]
    scans = record_ipalm(bead_truth(), 101, cameras=cameras, angle=0.5)
    movies = record_ipalm(TRUTH, 80, cameras=cameras, angle=0.5, seed=1)
    movies[1, :, 30, 40] = 9000
    calibration = psfit.calibrate_ipalm(list(scans), z_step_nm=10)
    locs = psfit.localize_ipalm(list(movies), calibration)
    check_z(locs, TRUTH)
    assert "photons_per_adu" in locs.attrs["estimated"]


def test_a_neighbour_does_not_lend_its_z(ipalm):
    first = molecules(25, reach=200, photons=4000)
    second = first.assign(y=first["y"] + 5, z_nm=np.roll(first["z_nm"], 1))
    truth = pd.concat([first, second])
    check_z(psfit.localize_ipalm(record_ipalm(truth, 25), ipalm, camera=SAMPLE_CAMERA), truth)


def test_wrong_periods_are_mostly_marked_and_far_spots_rejected(ipalm):
    truth = molecules(100, reach=330, photons=600)
    locs = psfit.localize_ipalm(record_ipalm(truth, 100), ipalm, camera=SAMPLE_CAMERA)
    rows = z_errors(locs, truth)
    is_wrong = abs(rows["dz"]) > PERIOD_NM / 2
    assert rows["z_doubtful"][is_wrong].mean() > 0.6 > 0.2 > rows["z_doubtful"][~is_wrong].mean()
    far = molecules(5, photons=8000).assign(z_nm=600.0)
    with pytest.warns(psfit.PsfitWarning, match="calibrate over more depth"):
        locs = psfit.localize_ipalm(record_ipalm(far, 5), ipalm, camera=SAMPLE_CAMERA)
    assert len(locs) == 0
    assert locs.attrs["rejected"]["outside_z_range"] >= len(far)


def test_a_part_gives_the_same_rows_and_darkness_none(ipalm, movies):
    whole = psfit.localize_ipalm(movies[:, :12], ipalm, camera=SAMPLE_CAMERA)
    part = psfit.localize_ipalm(movies[:, :12], ipalm, camera=SAMPLE_CAMERA, frames=(5, 9))
    pd.testing.assert_frame_equal(part, whole.query("5 <= frame < 9").reset_index(drop=True))
    empty = psfit.localize_ipalm(movies[:, :2] * 0, ipalm)
    assert empty.empty
    assert list(empty) == list(whole)


def test_a_run_reports_its_progress_can_be_stopped_and_goes_to_a_cluster(ipalm, movies):
    with watching(progress := Progress()):
        whole = psfit.localize_ipalm(movies[:, :6], ipalm, camera=SAMPLE_CAMERA)
    assert (progress.done, progress.unit) == (6, "frames")
    progress.is_stopped = True
    with watching(progress), pytest.raises(Stopped):
        psfit.localize_ipalm(movies[:, :6], ipalm, camera=SAMPLE_CAMERA)
    job = ipalm_job(movies[:, :6], ipalm, Settings(camera=SAMPLE_CAMERA))
    sent = pickle.loads(pickle.dumps(job))
    pd.testing.assert_frame_equal(job.table([sent.run(range(2)), sent.run(range(2, 6))]), whole)


def test_a_cells_glow_is_learnt_and_leaves_z_alone(ipalm):
    truth, rng = molecules(40), np.random.default_rng(0)
    glow = [rng.poisson(cell_image(FRAME_SHAPE, 25, rng), (40, *FRAME_SHAPE)) for _ in range(3)]
    movies = record_ipalm(truth, 40) + np.array(glow, np.uint16) * 2  # counts a photon
    locs = psfit.localize_ipalm(movies, ipalm, camera=SAMPLE_CAMERA)
    rows = z_errors(locs, truth)
    assert locs.attrs["background"] == "temporal"
    assert len(rows) > 0.98 * max(len(truth), len(locs))
    assert rows["dz"].abs().median() < 0.8 * rows["z_err_nm"].median()


def test_a_linked_blink_has_the_z_of_all_its_photons(ipalm):
    first = molecules(20, reach=200, photons=1000)
    first = first[first["frame"] % 5 == 0]
    truth = pd.concat([first.assign(frame=first["frame"] + k) for k in range(4)])
    movies, options = record_ipalm(truth, 20), {"camera": SAMPLE_CAMERA, "background": "local"}
    single, linked = (
        z_errors(psfit.localize_ipalm(movies, ipalm, link_frames=links, **options), first)
        for links in (False, True)
    )
    assert len(linked) > 0.95 * len(first)
    assert linked["dz"].abs().median() < 0.7 * single["dz"].abs().median()


def test_the_period_sets_the_scale_and_a_wrong_one_is_noticed(scans, movies, ipalm):
    with pytest.warns(psfit.PsfitWarning, match="repeat every 291 nm"):
        longer = psfit.calibrate_ipalm(scans, z_step_nm=20, period_nm=330, camera=SAMPLE_CAMERA)
    z = [psfit.localize_ipalm(movies[:, :3], each)["z_nm"].to_numpy() for each in (longer, ipalm)]
    assert z[0] == pytest.approx(z[1] * 330 / PERIOD_NM, abs=0.1)


def test_the_sample_data_go_together():
    calibration = psfit.calibrate_ipalm(simulate_3d.ipalm_beads(), z_step_nm=simulate_3d.Z_STEP_NM)
    movies, truth = simulate_3d.ipalm_movies(30)
    rows = z_errors(psfit.localize_ipalm(movies, calibration), truth)
    assert len(rows) > 0.9 * len(truth)
    assert rows["dz"].abs().median() < 3


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda s: list(s[:2]), "three cameras"),
        (lambda s: s[0], "three cameras"),
        (lambda s: [s[0], s[1], s[2, :40]], "51, 51, 40 frames"),
        (lambda s: [s[0], s[1], s[2] * 0], "camera 3 .* cannot be matched"),
        (lambda s: s[:, :, :32], "cannot be matched"),
        (lambda s: [s[0], s[1], s[1]], "three different phases"),
        (lambda s: s[:, 19:32], "less than one fringe"),
    ],
    ids=["two", "one", "lengths", "dark", "few-beads", "twice", "short"],
)
def test_unusable_scans_are_refused_with_the_reason(scans, change, reason):
    with pytest.raises(psfit.PsfitError, match=reason):
        psfit.calibrate_ipalm(change(scans), z_step_nm=20)


def test_scans_without_fringes_are_refused():
    with pytest.raises(psfit.PsfitError, match="do not oscillate"):
        psfit.calibrate_ipalm(record_ipalm(bead_truth(51), 51, coherence=0), z_step_nm=10)


def test_movies_must_suit_the_calibration(ipalm, astigmatism, movies):
    with pytest.raises(psfit.PsfitError, match="same part of the chip"):
        psfit.localize_ipalm(movies[:, :2, :60], ipalm)
    with pytest.raises(psfit.PsfitError, match="for astigmatism, not for ipalm"):
        psfit.localize_ipalm(movies, astigmatism)
    with pytest.raises(psfit.PsfitError, match="localize_ipalm"):
        psfit.localize(movies[0], z_calibration=ipalm)


def test_cameras_in_another_order_are_noticed(ipalm, movies):
    with pytest.warns(psfit.PsfitWarning, match="order"):
        psfit.localize_ipalm(movies[[0, 2, 1], :10], ipalm)
    # As if the cameras lay exactly over one another, so that only their phases are exchanged.
    exchanged = Fringes(*(values[[0, 2, 1]] for values in ipalm.fringes))
    with pytest.warns(psfit.PsfitWarning, match="order"):
        psfit.localize_ipalm(movies[:, :10], replace(ipalm, fringes=exchanged))


@pytest.mark.parametrize(
    "linear", [[[1, 0], [0, -1]], [[0, 1], [1, 0]], [[-0.9, 0.5], [-0.5, -0.9]]]
)
def test_registration_takes_any_turn_and_beads_without_a_partner(linear):
    rng = np.random.default_rng(0)
    true = np.c_[np.array(linear) + rng.normal(0, 0.003, (2, 2)), [310, -40]]
    here = rng.uniform(0, 512, (40, 2))
    there = moved(true, here[2:]) + rng.normal(0, 0.02, (38, 2))
    found, left = register(here, np.r_[rng.uniform(0, 512, (3, 2)), there], "camera 2")
    assert moved(found, here) == pytest.approx(moved(true, here), abs=0.04)
    assert left < 0.04


def test_a_symmetric_pattern_of_beads_is_refused():
    square = np.array([[10.0, 10], [10, 60], [60, 10], [60, 60]])
    with pytest.raises(psfit.PsfitError, match="more than one way"):
        register(square, square + 2, "camera 2")


@pytest.mark.parametrize(
    ("name", "offsets", "modulations", "degrees"),
    [
        ("image1", [114.35, 177.24, 99.94], [91.29, 102.10, 86.69], [-53.24, -159.36, 82.48]),
        ("image5", [168.64, 251.90, 157.44], [141.36, 190.63, 138.91], [147.52, 29.56, -85.75]),
    ],
)
def test_real_peakselector_tables_are_reproduced(shared_data, name, offsets, modulations, degrees):
    table = pd.read_csv(shared_data / "ipalm" / f"{name}.txt", sep="\t")
    amplitudes = table[[f"Amplitude L{k}" for k in (1, 2, 3)]].to_numpy()
    fringes = Fringes(np.array(offsets), np.array(modulations), np.radians(degrees))
    solution = fringes.solve(amplitudes, amplitudes)
    assert np.median(abs(solution.brightness - table["Zeta0"])) < 1e-4
    assert np.median(abs(solution.coherence - table["36 Coherence"])) < 1e-4
    # PeakSelector has taken the stage's drift out of its z, so the two differ by a smooth trend.
    table["turn"] = solution.phase - 2 * np.pi * table["Z Position"] / 291.23
    turn = np.exp(1j * table.sort_values("Frame Number")["turn"].to_numpy())
    trend = np.convolve(turn, np.ones(21), "same")
    assert np.median(abs(np.angle(turn / trend))) * 291.23 / (2 * np.pi) < 1


def test_a_table_is_the_recipe_for_another_cells_three_movies(ipalm, movies, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ipalm.save("ipalm.yaml")
    files = {cell: [f"{cell}_cam{k}.tif" for k in (1, 2, 3)] for cell in "ab"}
    for k, movie in enumerate(movies):
        tifffile.imwrite(files["a"][k], movie[:20])
        tifffile.imwrite(files["b"][k], movie[20:40])
    cameras = [replace(SAMPLE_CAMERA, read_noise=noise) for noise in (1.1, 1.2, 1.3)]
    done = {
        cell: psfit.merge(psfit.localize_ipalm(own, "ipalm.yaml", camera=cameras))
        for cell, own in files.items()
    }
    psfit.write_localizations(done["a"], "a.hdf5")
    summary = psfit.run_recipe("a.hdf5", ["b_cam2.tif"], output="out", calibration="ipalm.yaml")
    (final,) = tmp_path.glob("out/*/final.hdf5")
    pd.testing.assert_frame_equal(psfit.read_localizations(final), done["b"])
    assert list(summary["localizations"]) == [len(done["b"])]
