"""The self-check passes on a sound card in any order of threads, and notices a wrong kernel."""

import numpy as np
import pytest
from cuda_harness.simulator import KERNEL
from cuda_harness.sources import SOURCES

from napari_psfit.find import selfcheck
from napari_psfit.find.selfcheck import Kind, check_of
from napari_psfit.fit import selfcheck as of_fits
from napari_psfit.fit.devices import open_devices
from napari_psfit.swarm.selfcheck import curves_disagreement, minimum_disagreement

KINDS = {
    "default": Kind(),
    "apart and turned, under haze": Kind(model="rotated", is_joint=False, is_hazy=True),
    "classic": Kind(method="classic"),
    "linked on two cameras with a measured PSF": Kind(is_linked=True, has_depth=True, cameras=2),
}


def run(batch):
    with open_devices("cuda") as devices:
        return devices.run(batch)


@pytest.mark.gpu
@pytest.mark.parametrize("gpu_device", ["card"], indirect=True)
@pytest.mark.parametrize("name", KINDS)
def test_a_real_card_passes(gpu_device, name):
    assert check_of(KINDS[name])(run) is None


@pytest.mark.parametrize(
    "kind", [*KINDS.values(), Kind(model="round"), Kind(has_angle=True, model="rotated", cameras=3)]
)
def test_the_known_scenes_have_their_molecules(kind):
    finder, frames = selfcheck.known_finder(kind)
    expected = 6 if kind.is_joint and kind.method == "hybrid" else 4
    more = len(selfcheck._molecules(finder, frames, None)) - expected * len(frames)
    assert 0 <= more <= kind.is_linked  # a guest needs so little evidence that noise can be one


@pytest.mark.cuda
def test_the_checks_pass_and_between_them_run_every_kernel(simulate_cards):
    card = simulate_cards(reverse=True).cards[0]
    others = of_fits.disagreement, of_fits.classic_disagreement
    for check in (
        *map(check_of, KINDS.values()),
        *others,
        curves_disagreement,
        minimum_disagreement,
    ):
        assert check(run) is None
    every = {name for source in SOURCES.values() for _, name in KERNEL.findall(source)}
    assert every - set(card.launches) == {"counts_to_photons_alone"}  # which stands in for another


@pytest.mark.cuda
@pytest.mark.parametrize("sanitize", [True, "races"])
@pytest.mark.parametrize("name", [*KINDS][1::2])
def test_the_sanitizers_find_nothing(simulate_cards, name, sanitize):
    simulate_cards(sanitize=sanitize)
    assert check_of(KINDS[name])(run) is None


@pytest.mark.cuda
@pytest.mark.parametrize(
    ("kernel", "what"),
    [
        ("merge_tables", "sorted rows"),
        ("filter_line", "backgrounds"),
        ("follow", "backgrounds"),
        ("cut_boxes", "molecules"),
        ("add_light", "molecules"),
        ("describe_gaussians", "molecules"),
        ("find_error_factors", "molecules"),
    ],
)
def test_a_kernel_that_is_wrong_by_a_third_is_noticed(simulate_cards, kernel, what):
    def spoil(name, written):
        if name == kernel:
            floats = [each for each in written if each.dtype == np.float32]
            floats[0 if kernel == "cut_boxes" else -1][...] *= 0.66

    simulate_cards().cards[0].after_launch = spoil
    assert f"known {what}" in check_of(Kind())(run)
