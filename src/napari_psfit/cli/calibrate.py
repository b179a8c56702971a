"""``psfit calibrate``: calibrations from beads."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from napari_psfit.base.errors import PsfitError
from napari_psfit.cli import options
from napari_psfit.cli.options import cameras_flags, given, take_cameras
from napari_psfit.cli.table_options import PATH, check_export

if TYPE_CHECKING:
    from napari_psfit.calibration.stored import Calibration

_HEADED = (".raw", ".hdf5")  # Picasso's files, which have a .yaml of the same name

_step_flag = click.option(
    "--z-step-nm", required=True, type=float, help="The stage's step between planes."
)
_shift_flag = click.option(
    "--focal-shift", type=float, help="z in the sample over the stage's.  [default: 1]"
)


def _split_flag(words: str) -> Callable[[options.F], options.F]:
    return click.option("--split", type=click.Choice(["left-right", "top-bottom"]), help=words)


def _output_flags(suffix: str) -> Callable[[options.F], options.F]:
    return options.flags(
        click.option("-o", "--output", required=True, type=PATH, help=f"The {suffix} to write."),
        click.option(
            "--plot", type=PATH, help="Also write a plot to judge it by: .png, .pdf or .svg."
        ),
        click.option("--overwrite", is_flag=True, help="Replace outputs that are there."),
    )


_gaussian_flags = options.flags(
    _output_flags(".yaml"),
    _step_flag,
    click.option("--box", type=int, help="Side of the fitted square.  [default: from the beads]"),
    options.index_flag,
    options.device_flag,
)


@click.group("calibrate")
def command() -> None:
    """Calibrate from beads."""


@command.command(no_args_is_help=True)
@click.argument("stacks", type=PATH, nargs=-1, required=True, metavar="STACK...")
@_output_flags(".h5")
@_step_flag
@_shift_flag
@click.option(
    "--cameras",
    type=click.IntRange(1, 4),
    default=1,
    help="For biplane: the stacks are those of so many cameras in turn.",
)
@_split_flag("If the halves of the frames are two cameras.")
@options.index_flag
@cameras_flags
def psf(
    stacks: tuple[Path, ...],
    output: Path,
    plot: Path | None,
    overwrite: bool,
    cameras: int,
    **flags: Any,
) -> None:
    """Measure a PSF of any shape, for `psfit localize --z-calibration`.

    Several stacks are fields of view of one camera. With --cameras or --split it measures each
    camera's PSF and the map between them, for `psfit localize-channels`.
    """
    from napari_psfit.calibration.measured.calibrate import calibrate_psf
    from napari_psfit.calibration.psf import PsfCalibration

    if len(stacks) % cameras:
        raise PsfitError(
            f"{len(stacks)} stacks are not those of {cameras} cameras: give each camera's stack "
            "of the first field of view, then each one's of the next."
        )
    camera = take_cameras(flags, cameras if cameras > 1 else None)
    _check_outputs(PsfCalibration, stacks, output, plot, overwrite)
    first, *more = (
        zip(*(stacks[k::cameras] for k in range(cameras)), strict=True) if cameras > 1 else stacks
    )
    found = calibrate_psf(first, more_fields=more, camera=camera, **given(flags))
    _write(found, output, plot)


@command.command(no_args_is_help=True)
@click.argument("psf", type=PATH)
@click.argument("movies", type=PATH, nargs=-1, required=True, metavar="MOVIE...")
@_output_flags(".h5")
@click.option(
    "--numerical-aperture", type=float, help="The objective's.  [default: from the movie]"
)
@click.option(
    "--wavelength-nm",
    type=float,
    multiple=True,
    help="Of the emission: once, or once for each camera.  [default: from the movie]",
)
@click.option("--immersion-index", type=float, help="[default: from the movie, or 1.518]")
@click.option("--sample-index", type=float, help="[default: 1.335]")
@click.option("--depth-nm", type=float, help="Of the focus above the glass, if roughly known.")
@options.index_flag
@cameras_flags
def adapt(
    psf: Path,
    movies: tuple[Path, ...],
    output: Path,
    plot: Path | None,
    overwrite: bool,
    wavelength_nm: tuple[float, ...],
    **flags: Any,
) -> None:
    """Adapt a PSF from beads to the molecules of a movie, for a true z inside the sample.

    With the PSFs of several cameras, give the movies as for `psfit localize-channels`.
    """
    from napari_psfit.calibration.psf import PsfCalibration
    from napari_psfit.pipeline.adapt import adapt_psf

    camera = take_cameras(flags, len(movies) if len(movies) > 1 else None)
    _check_outputs(PsfCalibration, [psf, *movies], output, plot, overwrite)
    flags["wavelength_nm"] = (
        wavelength_nm if len(wavelength_nm) > 1 else next(iter(wavelength_nm), None)
    )
    sources = movies if len(movies) > 1 else movies[0]
    _write(adapt_psf(psf, sources, camera=camera, **given(flags)), output, plot)


@command.command(no_args_is_help=True)
@click.argument("psf", type=PATH)
@click.option(
    "--corner",
    required=True,
    type=int,
    nargs=2,
    metavar="Y X",
    help="Of the movies' first pixel, in the frames that the PSF was learnt from.",
)
@_output_flags(".h5")
def crop(
    psf: Path, corner: tuple[int, int], output: Path, plot: Path | None, overwrite: bool
) -> None:
    """Place cropped movies in a PSF that varies over the field, if their metadata does not."""
    from napari_psfit.calibration.psf import PsfCalibration
    from napari_psfit.calibration.read import as_calibration

    _check_outputs(PsfCalibration, [psf], output, plot, overwrite)
    _write(as_calibration(psf, PsfCalibration).cropped_at(*corner), output, plot)


@command.command(no_args_is_help=True)
@click.argument("stack", type=PATH)
@_gaussian_flags
@_shift_flag
@options.camera_flags
def astigmatism(
    stack: Path, output: Path, plot: Path | None, overwrite: bool, **flags: Any
) -> None:
    """Calibrate a cylindrical lens, for `psfit localize --z-calibration`."""
    from napari_psfit.calibration.astigmatism import AstigmaticCalibration
    from napari_psfit.calibration.bead_widths import calibrate_astigmatism

    camera = options.take_camera(flags)
    _check_outputs(AstigmaticCalibration, [stack], output, plot, overwrite)
    _write(calibrate_astigmatism(stack, camera=camera, **given(flags)), output, plot)


@command.command(no_args_is_help=True)
@click.argument("scans", type=PATH, nargs=-1, required=True, metavar="SCAN1 SCAN2 SCAN3")
@_gaussian_flags
@click.option("--wavelength-nm", type=float, help="Of the emission.  [default: 680]")
@click.option("--period-nm", type=float, help="Of the fringes.  [default: wavelength / 2.3348]")
@cameras_flags
def ipalm(
    scans: tuple[Path, ...], output: Path, plot: Path | None, overwrite: bool, **flags: Any
) -> None:
    """Calibrate three interferometric cameras, for `psfit ipalm`."""
    from napari_psfit.calibration.ipalm import calibrate_ipalm
    from napari_psfit.calibration.ipalm_calibration import IpalmCalibration

    camera, sources = take_cameras(flags, 3), scans if len(scans) > 1 else scans[0]
    _check_outputs(IpalmCalibration, scans, output, plot, overwrite)
    _write(calibrate_ipalm(sources, camera=camera, **given(flags)), output, plot)


@command.command(no_args_is_help=True)
@click.argument("beads", type=PATH, nargs=-1, required=True, metavar="BEADS...")
@_output_flags(".yaml")
@_split_flag("How one camera is divided.  [default: whichever pairs the beads]")
@options.index_flag
@options.device_flag
@cameras_flags
def channels(
    beads: tuple[Path, ...], output: Path, plot: Path | None, overwrite: bool, **flags: Any
) -> None:
    """Register colours or cameras, for `psfit align` and `psfit localize-channels`.

    Give an image, a movie or a table of the same beads for each channel, or one that holds all.
    """
    from napari_psfit.calibration.channel_calibration import ChannelCalibration
    from napari_psfit.calibration.channels.calibrate import calibrate_channels

    camera = take_cameras(flags, len(beads) if len(beads) > 1 else None)
    _check_outputs(ChannelCalibration, beads, output, plot, overwrite)
    _write(calibrate_channels(beads, camera=camera, **given(flags)), output, plot)


def _check_outputs(
    kind: type[Calibration],
    inputs: Sequence[Path],
    output: Path,
    plot: Path | None,
    overwrite: bool,
) -> None:
    """Refuse, before the work, outputs that cannot be written or would cost an input."""
    from napari_psfit.analysis.plots import PLOT_SUFFIXES

    for source in (path.resolve() for path in inputs):
        if output.resolve() == source:
            raise PsfitError(f"{str(output)!r} holds the beads or their PSF: choose another name.")
        if output.resolve() == source.with_suffix(".yaml") and source.suffix.lower() in _HEADED:
            raise PsfitError(f"{str(output)!r} is the beads' own header: choose another name.")
    check_export(output, kind.suffixes, "A calibration", overwrite, tables=())
    if plot is not None:
        check_export(plot, PLOT_SUFFIXES, "A plot", overwrite, tables=())


def _write(calibration: Calibration, output: Path, plot: Path | None) -> None:
    from napari_psfit.analysis.plots import save_figure

    calibration.save(output)
    if plot is not None:
        save_figure(calibration.plot(), plot)
    click.echo(f"{calibration}. Wrote {output}")
