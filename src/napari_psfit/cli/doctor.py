"""``psfit doctor``: what is installed, which devices work, and how fast they are."""

from __future__ import annotations

import os
import platform
import sys
import time
from importlib import metadata

import click

from napari_psfit._version import __version__
from napari_psfit.base.errors import DeviceError

_PACKAGES = ("napari", "numpy", "numba", "pandas", "distributed")
_VARIABLES = (
    *("CUDA_VISIBLE_DEVICES", "CUDA_PATH", "CUDA_HOME", "CUPY_CACHE_DIR"),
    *("HIP_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES", "ROCM_HOME", "HSA_OVERRIDE_GFX_VERSION"),
)
_SECONDS = 0.25  # a timing is repeated with more fits until it takes this long
_MOST_FITS = 2**20


@click.command("doctor")
def command() -> None:
    """Check and time every device, and say how to mend a missing GPU.

    The output is meant for bug reports. The exit status is 1 if a card or its software is broken.
    """
    from napari_psfit.compute.cuda import diagnose, gpu
    from napari_psfit.compute.devices import usable_cores
    from napari_psfit.find.selfcheck import disagreement

    problem = diagnose.diagnose()
    _show_software(has_compiler=problem is None)
    click.echo("\nDevices (elliptical fits of 11x11 pixels; the first run compiles them)")
    _show("cpu", f"{usable_cores()} threads, {_rate('cpu'):,.0f} fits/s")
    if problem is not None:
        _show("cuda", f"not available. {problem.reason}.")
        cure = [diagnose.shell_line(command) for command in problem.commands]
        click.echo("\nTo mend it, run:" if cure else f"\nWhat to do: {problem.advice}.")
        for line in cure:
            click.echo(f"  {line}")
        sys.exit(0 if problem.expected else 1)
    healthy = [
        _show_card(card.index, card.check(disagreement)) for card in gpu.find_gpus(required=True)
    ]
    sys.exit(0 if all(healthy) else 1)


def _show(name: str, value: object) -> None:
    click.echo(f"  {name:<14} {value}")


def _show_software(*, has_compiler: bool) -> None:
    from napari_psfit.compute.cuda import driver

    click.echo("Software")
    _show("napari-psfit", __version__)
    _show("Python", f"{platform.python_version()} on {platform.platform()}")
    for name in _PACKAGES:
        try:
            _show(name, metadata.version(name))
        except metadata.PackageNotFoundError:
            _show(name, "not installed")
    for name, version in (driver.cupy_builds() or {"cupy": "not installed"}).items():
        _show(name, version)
    found = driver.find_driver()
    if found and found.is_amd:
        _show("ROCm", "{}.{}".format(*found.version))
    else:
        if has_compiler:
            _show("NVRTC", "{}.{}".format(*sys.modules["cupy"].cuda.nvrtc.getVersion()))
        version = "for CUDA {}.{}".format(*found.version) if found else "not installed"
        _show("NVIDIA driver", version)
    for index, (model, capability) in enumerate(found.cards if found else ()):
        generation = f", compute capability {capability / 10}" if capability else ""
        _show(f"card {index}", model + generation)
    for name in _VARIABLES:
        if name in os.environ:
            _show(name, repr(os.environ[name]))


def _show_card(index: int, fault: str | None) -> bool:
    """Report one card, and return whether it works."""
    device = f"cuda:{index}"
    try:
        _show(device, fault or f"passed its self-check, {_rate(device):,.0f} fits/s")
    except DeviceError as error:
        _show(device, error)
        return False
    return fault is None


def _rate(device: str) -> float:
    """Fits a second, from counts in the computer's memory to results there."""
    import numpy as np

    from napari_psfit.fit.devices import open_devices
    from napari_psfit.fit.hybrid import HybridBatch
    from napari_psfit.fit.selfcheck import known_spots

    spots = known_spots(256)
    with open_devices(device) as devices:
        devices.run(spots)  # compiles
        count = len(spots)
        while True:
            count *= 4
            batch = HybridBatch.anywhere(spots.rois.part(np.arange(count) % len(spots)))
            start = time.perf_counter()
            devices.run(batch)
            seconds = time.perf_counter() - start
            if seconds > _SECONDS or count >= _MOST_FITS:
                return count / seconds
