from dataclasses import replace

import napari_psfit as psfit
from napari_psfit.simulate.optics import ASTIGMATIC
from napari_psfit.simulate.recordings import record_beads, record_scene


def test_the_psf_in_use_is_adapted_and_the_optics_are_remembered(
    user, viewer, open_widget, tmp_path
):
    user.page.preview.setChecked(False)
    page = user.widget.refine
    beads = viewer.add_image(record_beads(ASTIGMATIC, 2, (48, 64), z_step_nm=50)[0])
    user.click(page.adapt)
    assert "no measured PSF" in user.message
    user.fill(page.beads["PSF"], layer0=beads, z_step_nm="50", pixel_size_nm="108")
    user.click(page.calibrate["PSF"], tmp_path / "psf.h5")
    assert psfit.read_calibration(tmp_path / "psf.h5").pixel_size_nm == 108

    optics = replace(ASTIGMATIC, coma=0.4)
    scene = record_scene(optics, (120, 64, 80), per_um2=0.08, photons=6000, depth_nm=400)
    user.session.choose_movie(viewer.add_image(scene.movie))
    user.fill(page.optics, numerical_aperture="1,35", sample_index="1.518", depth_nm="0")
    user.click(page.adapt, tmp_path / "deep.h5")
    assert "“Wavelength”" in user.message
    user.fill(page.optics, wavelength_nm="680")
    user.click(page.adapt, tmp_path / "deep.h5")
    assert "z is stretched" in user.message
    assert user.session.draft.values["z_calibration"] == str(tmp_path / "deep.h5")

    later = open_widget().widget.refine.optics
    assert (later["numerical_aperture"], later["depth_nm"]) == ("1,35", "")
