import subprocess
import sys
from functools import partial
from importlib import resources

import pytest
from npe2 import PluginManifest

from napari_psfit import simulate
from napari_psfit.io.movies import as_stack
from napari_psfit.simulate import depth as simulate_3d
from napari_psfit.simulate import motion, recordings, views

SAMPLES = {"blinking": 1, "astigmatism": 2, "double_helix": 2, "ipalm": 6}
SAMPLES |= {"two_colours": 2, "two_dyes": 2, "biplane": 4, "moving": 1}


def test_npe2_accepts_the_manifest_and_all_that_it_names():
    manifest = resources.files("napari_psfit") / "napari.yaml"
    command = [sys.executable, "-m", "npe2", "validate", "--imports", str(manifest)]
    done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    assert "'PSFIT' valid!" in done.stdout, done.stdout + done.stderr


@pytest.mark.parametrize(("key", "count"), SAMPLES.items())
def test_samples_open_with_their_camera_and_scale(viewer, monkeypatch, key, count):
    for module, name in (
        (simulate, "sample_movie"),
        (simulate_3d, "astigmatic_movie"),
        (simulate_3d, "ipalm_movies"),
        (recordings, "double_helix_sample"),
        (motion, "moving_sample"),
    ):
        short = getattr(module, name)(5)
        monkeypatch.setattr(module, name, lambda short=short: short)
    monkeypatch.setattr(views, "sample", partial(views.sample, frames=5))
    offered = PluginManifest.from_distribution("napari-psfit").contributions.sample_data
    assert [sample.key for sample in offered] == list(SAMPLES)
    layers = viewer.open_sample("napari-psfit", key)
    assert len(layers) == count
    for layer in layers:
        assert as_stack(layer).camera == simulate.SAMPLE_CAMERA
        assert (layer.scale[-1], str(layer.units[-1])) == (108, "nanometer")
