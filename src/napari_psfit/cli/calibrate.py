"""``psfit calibrate``: calibrations from beads."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import wraps
from pathlib import Path
from typing import Any

import click

import napari_psfit as psfit
from napari_psfit.analysis.operation import Option
from napari_psfit.analysis.plots import PLOT_SUFFIXES, save_figure
from napari_psfit.base.errors import PsfitError
from napari_psfit.calibration.options import FRINGES, OPTICS, OPTIONS, SWEEP, options_named
from napari_psfit.cli import options
from napari_psfit.cli.operations import flag_of_option
from napari_psfit.cli.options import cameras_flags, given, index_flag, take_cameras
from napari_psfit.cli.table_options import PATH, check_export

_HEADED = (".raw", ".hdf5")  # Picasso's files, which have a .yaml of the same name
_H5, _YAML = (".h5", ".hdf5"), (".yaml", ".yml")

_box_flag = click.option(
    "--box", type=int, help="Side of the fitted square.  [default: from the beads]"
)


@click.group("calibrate")
def command() -> None:
    """Calibrate from beads."""


def _files(name: str, metavar: str) -> Any:
    return click.argument(name, type=PATH, nargs=-1, required=True, metavar=metavar)


def _subcommand(
    suffixes: Sequence[str], declared: Sequence[Option], *more: Any
) -> Callable[[Callable[..., Any]], click.Command]:
    """Makes a command of a function that returns a calibration. `more` are click's decorators."""

    def make(calibrate: Callable[..., Any]) -> click.Command:
        @wraps(calibrate)
        def run(output: Path, plot: Path | None, overwrite: bool, **values: Any) -> None:
            each = (v if isinstance(v, tuple) else (v,) for v in values.values())
            _check_not_input(
                output, [one for some in each for one in some if isinstance(one, Path)]
            )
            check_export(output, suffixes, "A calibration", overwrite, tables=())
            if plot is not None:
                check_export(plot, PLOT_SUFFIXES, "A plot", overwrite, tables=())
            calibration = calibrate(**given(values))
            calibration.save(output)
            if plot is not None:
                save_figure(calibration.plot(), plot)
            click.echo(f"{calibration}. Wrote {output}")

        plot = "Also write a plot to judge it by: .png, .pdf or .svg."
        decorate: Any = options.flags(
            click.option(
                "-o", "--output", required=True, type=PATH, help=f"The {suffixes[0]} to write."
            ),
            click.option("--plot", type=PATH, help=plot),
            click.option("--overwrite", is_flag=True, help="Replace outputs that are there."),
            *(flag_of_option(one, required=one.is_required) for one in declared),
            *more,
        )
        made: click.Command = command.command(no_args_is_help=True)(decorate(run))
        return made

    return make


@_subcommand(_H5, [*SWEEP, OPTIONS["split"]], _files("stacks", "STACK..."), index_flag)
@click.option(
    "--cameras",
    type=click.IntRange(1, 4),
    default=1,
    help="For biplane: the stacks are those of so many cameras in turn.",
)
@cameras_flags
def psf(stacks: tuple[Path, ...], cameras: int, **flags: Any) -> Any:
    """Measure a PSF of any shape, for `psfit localize --z-calibration`.

    Several stacks are fields of view of one camera. With --cameras or --split it measures each
    camera's PSF and the map between them, for `psfit localize-channels`.
    """
    if len(stacks) % cameras:
        raise PsfitError(
            f"{len(stacks)} stacks are not those of {cameras} cameras: give each camera's stack "
            "of the first field of view, then each one's of the next."
        )
    camera = take_cameras(flags, cameras if cameras > 1 else None)
    first, *more = (
        zip(*(stacks[k::cameras] for k in range(cameras)), strict=True) if cameras > 1 else stacks
    )
    return psfit.calibrate_psf(first, more_fields=more, camera=camera, **flags)


@_subcommand(
    _H5,
    [
        *OPTICS[:-1],
        replace(OPTICS[-1], repeats=True, help="Of the emission: once, or once for each camera."),
        OPTIONS["depth_nm"],
    ],
    click.argument("psf", type=PATH),
    _files("movies", "MOVIE..."),
    index_flag,
    cameras_flags,
)
def adapt(
    psf: Path, movies: tuple[Path, ...], wavelength_nm: tuple[float, ...], **flags: Any
) -> Any:
    """Adapt a PSF from beads to the molecules of a movie, for a true z inside the sample.

    With the PSFs of several cameras, give the movies as for `psfit localize-channels`.
    """
    camera = take_cameras(flags, len(movies) if len(movies) > 1 else None)
    light = _one_or_all(wavelength_nm) if wavelength_nm else None
    return psfit.adapt_psf(psf, _one_or_all(movies), camera=camera, wavelength_nm=light, **flags)


@_subcommand(_H5, [OPTIONS["corner"]], click.argument("psf", type=PATH))
def crop(psf: Path, corner: tuple[int, int]) -> Any:
    """Place cropped movies in a PSF that varies over the field, if their metadata does not."""
    from napari_psfit.calibration.psf import PsfCalibration
    from napari_psfit.calibration.read import as_calibration

    return as_calibration(psf, PsfCalibration).cropped_at(*corner)


@_subcommand(_YAML, SWEEP, click.argument("stack", type=PATH), _box_flag, index_flag)
@options.device_flag
@options.camera_flags
def astigmatism(stack: Path, **flags: Any) -> Any:
    """Calibrate a cylindrical lens, for `psfit localize --z-calibration`."""
    camera = options.take_camera(flags)
    return psfit.calibrate_astigmatism(stack, camera=camera, **flags)


@_subcommand(_YAML, FRINGES, _files("scans", "SCAN1 SCAN2 SCAN3"), _box_flag, index_flag)
@options.device_flag
@cameras_flags
def ipalm(scans: tuple[Path, ...], **flags: Any) -> Any:
    """Calibrate three interferometric cameras, for `psfit ipalm`."""
    camera = take_cameras(flags, 3)
    return psfit.calibrate_ipalm(_one_or_all(scans), camera=camera, **flags)


@_subcommand(
    _YAML, options_named(split="whichever pairs the beads"), _files("beads", "BEADS..."), index_flag
)
@options.device_flag
@cameras_flags
def channels(beads: tuple[Path, ...], **flags: Any) -> Any:
    """Register colours or cameras, for `psfit align` and `psfit localize-channels`.

    Give an image, a movie or a table of the same beads for each channel, or one that holds all.
    """
    camera = take_cameras(flags, len(beads) if len(beads) > 1 else None)
    return psfit.calibrate_channels(beads, camera=camera, **flags)


def _one_or_all(values: tuple[Any, ...]) -> Any:
    return values if len(values) > 1 else values[0]


def _check_not_input(output: Path, inputs: Sequence[Path]) -> None:
    for source in (path.resolve() for path in inputs):
        if output.resolve() == source:
            raise PsfitError(f"{str(output)!r} holds the beads or their PSF: choose another name.")
        if output.resolve() == source.with_suffix(".yaml") and source.suffix.lower() in _HEADED:
            raise PsfitError(f"{str(output)!r} is the beads' own header: choose another name.")
