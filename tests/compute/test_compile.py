"""The kernels compile for real cards. tests/swarm does the same for its own."""

from importlib import util

import numpy as np
import pytest
from cuda_harness import nvrtc, real_cupy
from cuda_harness.fixtures import need
from cuda_harness.sources import BETWEEN_FITS

from napari_psfit.compute.cuda.card import NVRTC_OPTIONS, TO_PHOTONS
from napari_psfit.compute.cuda.source import kernel_source
from napari_psfit.find.cuda.crowd import crowd_source
from napari_psfit.find.cuda.scan import scan_source
from napari_psfit.find.scene.psf import Traits
from napari_psfit.fit.cuda.groups import groups_source
from napari_psfit.fit.cuda.hybrid import hybrid_source
from napari_psfit.fit.models.gaussian import Gaussian
from napari_psfit.fit.selfcheck import known_psf

pytestmark = pytest.mark.cuda


@pytest.fixture
def _real_cupy():
    need(None if util.find_spec("cupy") else "CuPy is not installed")


@pytest.mark.parametrize(
    "source",
    [hybrid_source(11), hybrid_source(11, is_round=True)],
    ids=["elliptical", "round"],
)
def test_fit_kernels_keep_to_registers_and_float32(check_compiles, source):
    (figures,) = check_compiles(source).kernels.values()
    assert figures.stack_bytes == 0
    assert 32 < figures.registers <= 255


@pytest.mark.parametrize(
    "source",
    [groups_source(known_psf()), crowd_source(Traits().gaussian()), crowd_source(known_psf())],
    ids=["measured groups", "Gaussian crowds", "measured crowds"],
)
def test_joint_kernels_spill_nothing_and_keep_to_float32(check_compiles, source):
    for figures in check_compiles(source).kernels.values():
        assert figures.stack_bytes < 512  # the arguments of the functions that are not inlined
        assert figures.shared_bytes < 24 * 1024


@pytest.mark.parametrize("target", [(12, 61), (13, 120)])
def test_the_kernels_between_the_fits_spill_nothing_and_keep_to_float32(target):
    need(None if nvrtc.library(target[0]) else "NVRTC is not installed")
    for name, source in {**BETWEEN_FITS, "the widest scan": scan_source(63)}.items():
        compiled = nvrtc.compile_source(source, *target)
        assert not compiled.warnings, name
        assert not compiled.uses_doubles, name
        assert not any(kernel.spilled_bytes for kernel in compiled.kernels.values()), name


@pytest.mark.parametrize("target", [(12, 61), (13, 120)])
@pytest.mark.parametrize("box", [5, 21])
def test_the_smallest_and_largest_variants_compile(box, target):
    need(None if nvrtc.library(target[0]) else "NVRTC is not installed")
    for source in (
        hybrid_source(box, has_shift_map=True),
        groups_source(Gaussian(size=1, widest=box / 2, shape_terms=1 + box // 10)),
    ):
        compiled = nvrtc.compile_source(source, *target)
        assert not compiled.warnings
        assert not compiled.uses_doubles


@pytest.mark.usefixtures("_real_cupy")
@pytest.mark.parametrize("target", nvrtc.TARGETS)
def test_the_elementwise_kernel_compiles_as_cupy_writes_it(monkeypatch, target):
    need(None if nvrtc.library(target[0]) else "NVRTC is not installed")
    number, floats = np.float32(0), np.zeros(1, np.float32)
    for counts, pixel in [(np.zeros(1, np.uint16), number), (floats, floats)]:
        code = real_cupy.elementwise_code(TO_PHOTONS, [counts, pixel, pixel, number, floats])
        source, options = real_cupy.as_cupy_compiles(monkeypatch, code, headers=True)
        compiled = nvrtc.compile_source(source, *target, options)
        assert compiled.kernels[TO_PHOTONS["name"]].spilled_bytes == 0
        assert not compiled.uses_doubles


@pytest.mark.usefixtures("_real_cupy")
def test_cupys_own_compiler_takes_the_fit_kernel(monkeypatch):
    from cupy.cuda import compiler

    target = ("-arch=sm_86", "cubin")  # CuPy would ask the card
    monkeypatch.setattr(compiler, "_get_arch_for_options_for_nvrtc", lambda arch: target)
    code = hybrid_source(11)
    source, options = real_cupy.as_cupy_compiles(monkeypatch, code, NVRTC_OPTIONS, headers=False)
    cubin, _ = compiler.compile_using_nvrtc(source, options)
    assert b"fit_hybrid" in cubin


def test_the_checks_notice_doubles_and_spills():
    need(None if nvrtc.library(12) else "NVRTC is not installed")
    cramped = hybrid_source(5).replace("bounds__(THREADS", "bounds__(1024, 2) //")
    compiled = nvrtc.compile_source(cramped.replace("0.2316419f", "0.2316419"), 12, 90)
    assert compiled.uses_doubles
    assert compiled.kernels["fit_hybrid"].spilled_bytes > 0


def test_sources_are_whole_and_ascii_wherever_they_are_installed(tmp_path):
    folder = tmp_path / "Jürgen's files"
    folder.mkdir()
    (folder / "own.cuh").write_text('#pragma once\n#include "particles.cuh"\n// σ\n', "utf-8")
    (folder / "a.cu").write_bytes(b'#include "own.cuh"\r\n#include "particles.cuh"\r\n')
    text = kernel_source(folder / "a.cu", prelude="// first", N=3, RATE=1e-6, ON=True, T="double")
    assert text.isascii()
    assert "#include" not in text
    assert text.count("void move_particle") == 1
    assert text.startswith(
        "#define N 3\n#define RATE (1e-06f)\n#define ON 1\n#define T double\n// first\n"
    )
