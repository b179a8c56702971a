"""The scale of z inside a sample, with the beads' PSF and with the adapted one."""

import time
from dataclasses import replace

import numpy as np

import napari_psfit as psfit
from napari_psfit.simulate.recordings import record_beads, record_scene
from napari_psfit.simulate.vectorial import Vectorial

PLAIN = Vectorial(coma=0.08, spherical=0.1)
ASTIGMATIC = replace(PLAIN, astigmatism=0.8)
CASES = {
    "Astigmatic, NA 1.35": (ASTIGMATIC, (700, 5000)),
    "Astigmatic, NA 1.49": (replace(ASTIGMATIC, numerical_aperture=1.49), (400, 2000)),
    "Double helix, NA 1.35": (replace(PLAIN, helix_zones=4, reach_nm=2400), (2000,)),
}


def slope(psf, optics):
    """Of the fitted z of noiseless molecules against the truth."""
    z, middle = np.linspace(-400, 400, 17), psf.box // 2
    rois = 3000 * optics.spots(middle + 0.2, middle - 0.3, z, psf.box) + 30
    return np.polyfit(z, psfit.fit_rois(rois, z_calibration=psf)["z_nm"], 1)[0]


def main():
    print("| PSF | Depth | Beads' PSF | Adapted | CPU time |\n|---|---|---|---|---|")
    for name, (optics, depths) in CASES.items():
        beads = psfit.calibrate_psf(record_beads(optics)[0], z_step_nm=20, focal_shift=0.78)
        for depth in depths:
            inside = replace(optics, depth_nm=depth)
            scene = record_scene(inside, (300, 96, 96), per_um2=0.1, photons=4000, depth_nm=400)
            start = time.process_time()
            adapted = psfit.adapt_psf(
                beads,
                scene.movie,
                numerical_aperture=optics.numerical_aperture,
                wavelength_nm=optics.wavelength_nm,
                camera=scene.camera,
            )
            seconds = time.process_time() - start
            slopes = " | ".join(f"{slope(each, inside):.2f}" for each in (beads, adapted))
            print(f"| {name} | {depth / 1000:g} µm | {slopes} | {seconds:.0f} s |", flush=True)


if __name__ == "__main__":
    main()
