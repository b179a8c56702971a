import numpy as np
import pandas as pd
import pytest

import napari_psfit as psfit
from napari_psfit import simulate

START, ALONG, ACROSS = np.array([10.0, 20.0]), np.array([0.6, 0.8]), np.array([0.8, -0.6])
STOP = START + 5 * ALONG  # 400 nm on


def slab(along_nm, seed=0):
    """Rows at these distances along the line, and strewn 300 nm to each side, on 80 nm pixels."""
    across = np.random.default_rng(seed + 99).uniform(-300, 300, len(along_nm))
    points = START + (np.outer(along_nm, ALONG) + np.outer(across, ACROSS)) / 80
    locs = pd.DataFrame(points, columns=["y", "x"]).assign(z_nm=along_nm * 2.0, across=across)
    locs.attrs["pixel_size_nm"] = 80
    return locs


def lines(rng, count, *shapes, level=0):
    peaks = [rng.normal(centre, sigma, count) for centre, sigma in shapes]
    return np.concatenate([*peaks, rng.uniform(0, 400, level)])


def test_peaks_distances_widths_and_side_view(tmp_path):
    locs = slab(lines(np.random.default_rng(0), 9000, (100, 8), (135, 10), (300, 20), level=9000))
    cut = psfit.profile(locs, START, STOP, width_nm=200)
    np.testing.assert_allclose(cut.peaks_nm, [100, 135, 300], atol=1)
    np.testing.assert_allclose(cut.distances_nm, [35, 165], atol=1)
    np.testing.assert_allclose(cut.fwhm_nm, 2.355 * np.array([8, 10, 20]), rtol=0.05)
    assert list(cut.rows.index) == list(locs.index[abs(locs.across) < 100])
    np.testing.assert_allclose(cut.rows.z_nm, 2 * cut.rows.distance_nm)
    assert cut.table["count"].sum() == len(cut.rows) == pytest.approx(cut.table.fit.sum(), rel=1e-3)
    other = psfit.profile(locs, START, STOP, bin_nm=50)
    assert (len(other.table), list(other.peaks_nm)) == (8, list(cut.peaks_nm))

    _, side = cut.plot().axes
    assert (side.get_ylabel(), side.yaxis_inverted()) == ("z (nm)", False)
    cut.save(tmp_path / "cut.csv")
    written = pd.read_csv(tmp_path / "cut.csv")
    pd.testing.assert_frame_equal(written[cut.table.columns], cut.table)
    np.testing.assert_allclose(written.fwhm_nm.dropna(), cut.fwhm_nm)


def test_each_of_many_peaks_is_labelled():
    shapes = [(centre, 4) for centre in range(25, 400, 50)]
    cut = psfit.profile(slab(lines(np.random.default_rng(0), 900, *shapes)), START, STOP)
    labelled = [float(text.get_text().split(",")[0]) for text in cut.plot().axes[0].texts]
    assert labelled == pytest.approx(range(25, 400, 50), abs=1)


def test_errors_are_honest_at_few_rows():
    pulls = []
    for seed in range(60):
        rows = lines(np.random.default_rng(seed), 120, (150, 7), (225, 7), level=30)
        cut = psfit.profile(slab(rows, seed), START, STOP)
        pulls.append((cut.peaks_nm - (150, 225)) / cut.peaks_err_nm)
    assert np.std(pulls) == pytest.approx(1, abs=0.2)
    assert abs(np.mean(pulls)) < 0.3


@pytest.mark.parametrize("count", [0, 3, 300, 100_000])
def test_noise_has_no_peaks(count):
    for seed in range(10):
        locs = slab(np.random.default_rng(seed).uniform(0, 400, count), seed)
        cut = psfit.profile(locs, START, STOP)
        assert "no peaks" in str(cut)
    assert cut.plot().axes


def test_heavy_tails_make_no_second_peak():
    rows = lines(np.random.default_rng(0), 100_000, (200, 6), (200, 18))
    assert psfit.profile(slab(rows), START, STOP).peaks_nm == pytest.approx([200], abs=0.3)


def test_the_samples_double_lines_are_measured_within_2_nm():
    movie, _ = simulate.sample_movie()
    locs = psfit.localize(movie[:, 60:], camera=simulate.SAMPLE_CAMERA)
    for track, gap_nm in enumerate((0.7 * 108, 1.2 * 108)):
        gaps = []
        for crest in range(3):  # where the wave runs level
            x = 6 + 116 * (0.25 + crest / 2 - 0.2 * track) / 1.5
            y = 11 + 13 * track + 4 * (-1) ** crest
            gaps += list(psfit.profile(locs, (y - 2, x), (y + 2, x), width_nm=400).distances_nm)
        assert gaps == pytest.approx([gap_nm] * 3, abs=2)


@pytest.mark.parametrize(
    ("ends", "options", "words"),
    [
        ((START, START), {}, "no length"),
        ((START, 3), {}, "stop must be"),
        (((1, np.nan), STOP), {}, "part of start"),
        ((START, STOP), {"width_nm": 0}, "width_nm"),
        ((START, STOP), {"bin_nm": -1}, "bin_nm"),
    ],
)
def test_bad_lines_are_named(ends, options, words):
    with pytest.raises(psfit.PsfitError, match=words):
        psfit.profile(slab(np.ones(3)), *ends, **options)


def test_a_ring_is_said_not_to_be_two_gaussians():
    rng = np.random.default_rng(0)
    angle, noise = rng.uniform(0, 2 * np.pi, 1000), rng.normal(0, 0.05, 1000)
    for x, is_ring in ((0.535 * np.cos(angle), True), (0.535 * np.sign(np.cos(angle)), False)):
        locs = pd.DataFrame({"y": 0.535 * np.sin(angle), "x": x + noise})
        locs.attrs["pixel_size_nm"] = 100.0
        assert ("do not fit" in str(psfit.profile(locs, (0, -1.5), (0, 1.5)))) == is_ring
