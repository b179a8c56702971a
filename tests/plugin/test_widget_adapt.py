from dataclasses import replace

import napari_psfit as psfit
from napari_psfit.plugin.controllers.adapt import AdaptController
from napari_psfit.plugin.views.adapt import AdaptPanel
from napari_psfit.simulate.optics import ASTIGMATIC
from napari_psfit.simulate.recordings import record_beads, record_scene


def test_the_psf_in_use_is_adapted_and_the_optics_are_remembered(user, viewer, qtbot, tmp_path):
    user.page.preview.setChecked(False)
    page, panel = user.widget.refine, user.widget.refine.adapt
    beads = viewer.add_image(record_beads(ASTIGMATIC, 2, (48, 64), z_step_nm=50)[0])
    user.click(panel.adapt)
    assert "no measured PSF" in user.message
    user.fill(page.psf_form, stack=beads, z_step_nm="50", pixel_size_nm="108")
    user.click(page.calibrate_psf, tmp_path / "psf.h5")
    assert psfit.read_calibration(tmp_path / "psf.h5").pixel_size_nm == 108

    optics = replace(ASTIGMATIC, coma=0.4)
    scene = record_scene(optics, (120, 64, 80), per_um2=0.08, photons=6000, depth_nm=400)
    user.session.choose_movie(viewer.add_image(scene.movie))
    user.fill(panel.form, numerical_aperture="1,35", sample_index="1.518", depth_nm="0")
    user.click(panel.adapt, tmp_path / "deep.h5")
    assert "“Wavelength”" in user.message
    user.fill(panel.form, wavelength_nm="680")
    user.click(panel.adapt, tmp_path / "deep.h5")
    assert "z is stretched" in user.message
    assert user.session.draft.values["z_calibration"] == str(tmp_path / "deep.h5")

    qtbot.addWidget(later := AdaptPanel())
    AdaptController(user.session, later, None)
    assert (later.form["numerical_aperture"], later.form["depth_nm"]) == ("1,35", "")
