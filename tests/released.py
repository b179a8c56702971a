"""What programs read from the package, and the files that a release leaves behind.

Run with the release to be pinned, ``python tests/released.py`` writes both into
``tests/release/<version>/``. `tests/release/test_release.py` holds later versions to them.
A second release of one version is named ``<version>+<commit>``: give that name as the argument.
"""

import contextlib
import inspect
import json
import re
import sys
from collections.abc import Mapping
from pathlib import Path
from unittest import mock

import click
import numpy as np
import pandas as pd
import tifffile
from blinking_tables import blinking_table
from click.testing import CliRunner

import napari_psfit as psfit
from napari_psfit.analysis.region import as_regions, save_regions
from napari_psfit.cli import main
from napari_psfit.io.settings_file import save_settings
from napari_psfit.settings import Settings
from napari_psfit.simulate import SAMPLE_CAMERA, depth, random_spots, simulate_movie, simulate_rois
from napari_psfit.simulate.optics import ASTIGMATIC
from napari_psfit.simulate.recordings import record_beads, record_scene
from napari_psfit.simulate.views import BIPLANE, TWO_DYES, record_bead_views, record_views

RELEASES = Path(__file__).with_name("release")
BATCHES = {
    "plain": "localize one.tif two.tif -o plain/",
    "deep": "localize one.tif two.tif -o deep/ --settings settings.yaml --format hdf5",
    "linked": "localize one.tif two.tif -o linked/ --link-frames --format parquet",
    "measured": "localize one.tif two.tif -o measured/ --z-calibration psf.h5",
}
REGIONS = [
    ([(-1, -1), (-1, 24), (16, 24), (16, -1)], "rectangle"),
    ([(16, 0), (16, 48), (32, 48), (32, 0)], "ellipse"),
    ([(0, 25), (0, 48), (15, 48), (15, 30), (9, 25)], "polygon"),
]
_FIELD = (64, 80)  # of the beads
_PROTOCOLS = ("__array__", "__getitem__", "__len__")


def promises(folder):
    """A line for each thing that a program can read or pass, given a release's files."""
    with contextlib.chdir(folder):
        results = _results()
        if Path("psf.h5").exists():  # the first release had none
            results |= _results_of_measuring() | _results_of_cameras()
        for name, result in results.items():
            yield from _readable(name, result)
    yield from _choices()
    yield from _flag_choices()
    yield from public_surface()


def public_surface():
    """A line for each public name, argument, command and flag."""
    for name in psfit.__all__:
        value = getattr(psfit, name)
        yield name
        if callable(value) and not (isinstance(value, type) and issubclass(value, Exception)):
            for place, argument in enumerate(inspect.signature(value).parameters.values()):
                where = "" if argument.kind is argument.KEYWORD_ONLY else f"{place}: "
                default = "" if argument.default is argument.empty else f"={argument.default!r}"
                yield f"{name}({where}{argument.name}{default})"
    for words, command in _commands("psfit", main):
        yield words
        for option in command.params:
            if isinstance(option, click.Option):
                yield from (f"{words} {flag}" for flag in (*option.opts, *option.secondary_opts))


def _results():
    rois = simulate_rois(4)[0]
    table = blinking_table(6000, frames=300, side=32, z=True).drop(columns="molecule")
    still = psfit.correct_drift(table)
    flat = psfit.localize("one.tif", camera=SAMPLE_CAMERA)
    cameras = depth.ipalm_movies(10)[0]
    t = np.arange(9.0)
    return {
        "open_movie": psfit.open_movie("one.tif"),
        "localize": psfit.localize("one.tif"),
        "localize(rotated)": psfit.localize("one.tif", model="rotated"),
        "localize(classic)": psfit.localize("one.tif", method="classic"),
        "localize(z_calibration)": psfit.localize("one.tif", z_calibration="astigmatism.yaml"),
        "localize_ipalm": psfit.localize_ipalm(cameras, "ipalm.yaml", camera=SAMPLE_CAMERA),
        "fit_rois": psfit.fit_rois(rois),
        "fit_rois(rotated)": psfit.fit_rois(rois, model="rotated"),
        "fit_rois(classic)": psfit.fit_rois(rois, method="classic"),
        "add_z": psfit.add_z(flat, "astigmatism.yaml"),
        "read_calibration(astigmatism)": psfit.read_calibration("astigmatism.yaml"),
        "read_calibration(ipalm)": psfit.read_calibration("ipalm.yaml"),
        "read_localizations(csv)": psfit.read_localizations("table.csv"),
        "read_localizations(hdf5)": psfit.read_localizations("table.hdf5"),
        "merge": psfit.merge(psfit.add_z(flat, "astigmatism.yaml")),
        "correct_drift": still,
        "drift_curve": psfit.drift_curve(still),
        "render": psfit.render(table),
        "resolution": psfit.resolution(table),
        "minimize": psfit.minimize("x**2", {"x": (-1, 1)}, iterations=5),
        "fit_curves": psfit.fit_curves("a * t", [2 * t], coords={"t": t}, bounds={"a": (0, 5)}),
    }


def _results_of_measuring():
    table = blinking_table(6000, frames=300, side=32, z=True).drop(columns="molecule")
    table.attrs["pixel_size_nm"] = SAMPLE_CAMERA.pixel_size_nm
    return {
        "localize(link_frames)": psfit.localize("one.tif", link_frames=True),
        "localize(psf)": psfit.localize("one.tif", z_calibration="psf.h5"),
        "read_calibration(psf)": psfit.read_calibration("psf.h5"),
        "read_localizations(parquet)": psfit.read_localizations("table.parquet"),
        "assess": psfit.assess(record_scene(shape=(40, *_FIELD)).movie),
        "select": psfit.select(table, "regions.json"),
        "select(number)": psfit.select(table, "regions.json", action="number"),
        "select(measure)": psfit.select(table, "regions.json", action="measure"),
        "profile": psfit.profile(table, (2, 2), (30, 30)),
        "find_clusters": psfit.find_clusters(table, neighbours=True),
        "find_clusters(measure)": psfit.find_clusters(table, measure=True),
        "align(table)": psfit.align(table.assign(x=table["x"] + 1), table),
    }


def _results_of_cameras():
    dyes, planes = (record_views(views, (40, *_FIELD)).movies for views in (TWO_DYES, BIPLANE))
    both = psfit.localize_channels(dyes, "channels.yaml", camera=SAMPLE_CAMERA)
    second = psfit.localize(dyes[1], camera=SAMPLE_CAMERA)
    return {
        "read_calibration(channels)": psfit.read_calibration("channels.yaml"),
        "read_calibration(psfs)": psfit.read_calibration("psfs.h5"),
        "localize_channels": both,
        "localize_channels(psfs)": psfit.localize_channels(planes, "psfs.h5", camera=SAMPLE_CAMERA),
        "assign_dyes": psfit.assign_dyes(both, dyes=2),
        "align(channels)": psfit.align(second, "channels.yaml", channel=1),
    }


def _readable(name, value, *, is_result=True):
    """Columns, keys and attributes. The classes behind a result's attributes are internal."""
    yield name
    if isinstance(value, pd.DataFrame):
        for column, values in value.items():
            yield f"{name}[{column!r}] is {_kind(values)}"
            if values.dtype == "category":
                yield from (f"{name}[{column!r}] may be {v!r}" for v in values.cat.categories)
        if is_result:
            yield from _readable(f"{name}.attrs", value.attrs, is_result=False)
    elif isinstance(value, Mapping):
        # The keys of these are the reasons that happened to occur.
        if not name.endswith(("['rejected']", "['clear_peaks']")):
            for key, item in value.items():
                yield from _readable(f"{name}[{key!r}]", item, is_result=False)
    elif name.endswith(".attrs['history']"):
        for step in value:
            yield from _readable(f"{name}[{step['step']}]", step, is_result=False)
    elif is_result or isinstance(value, psfit.Camera):
        for attribute in dir(value):
            if not attribute.startswith("_") or attribute in _PROTOCOLS:
                yield from _attribute(f"{name}.{attribute}", getattr(value, attribute))


def _attribute(name, value):
    yield from _readable(name, value, is_result=False)
    if inspect.ismethod(value) and not name.endswith("__"):
        for place, argument in enumerate(inspect.signature(value).parameters):
            yield f"{name}({place}: {argument})"


def _kind(values):
    return {"f": "real", "i": "whole", "u": "whole", "b": "boolean"}.get(values.dtype.kind, "text")


def _choices():
    """The words that each option takes, as its refusal of another lists them, and the numbers."""
    table, line = blinking_table(10), {"coords": {"t": [0, 1]}, "bounds": {"a": (0, 1)}}
    image = np.zeros((1, 9, 9))
    calls = {
        "localize": (["model", "method", "background"], [image], {}),
        "select": (["action"], [table, REGIONS], {}),
        "calibrate_channels": (["split"], [image], {}),
        "fit_rois": (["model", "method"], [image], {}),
        "render": (["method"], [table], {}),
        "minimize": (["preset", "update"], ["x", {"x": (0, 1)}], {}),
        "fit_curves": (["loss"], ["a * t", [[0, 1]]], line),
        "read_localizations": (["unit"], [__file__], {}),
    }
    for name, (options, arguments, keywords) in calls.items():
        for option in options:
            try:
                getattr(psfit, name)(*arguments, **keywords, **{option: "?"})
            except psfit.PsfitError as error:
                yield from (f"{name}({option}={word})" for word in re.findall(r"'\w+'", str(error)))
    for option in ("box", "max_emitters"):
        for number in range(64):
            with contextlib.suppress(psfit.PsfitError):
                Settings(**{option: number})
                yield f"localize({option}={number})"


def _flag_choices():
    for words, command in _commands("psfit", main):
        for option in command.params:
            if isinstance(option.type, click.Choice):
                yield from (f"{words} {option.opts[-1]} {word}" for word in option.type.choices)


def _commands(words, command):
    yield words, command
    if isinstance(command, click.Group):
        context = click.Context(command)
        for name in command.list_commands(context):
            yield from _commands(f"{words} {name}", command.get_command(context, name))


def calibrated_values():
    """What the calibrations and regions in the current folder do, by means that no fit changes."""
    places = pd.DataFrame({"frame": 0, "y": [3.0, 20, 28, 5], "x": [5.0, 20, 30, 40]})
    places.attrs["pixel_size_nm"] = SAMPLE_CAMERA.pixel_size_nm
    psfs = [psfit.read_calibration("psf.h5"), *psfit.read_calibration("psfs.h5").psfs]
    return {
        "regions": psfit.select(places, "regions.json", action="number")["region"].tolist(),
        "mapped": psfit.align(places, "channels.yaml", channel=1)[["y", "x"]].stack().tolist(),
        "z_ranges": [z for psf in psfs for z in psf.z_range_nm],
        "volumes": [float(value) for psf in psfs for value in psf.volume.ravel()[::997]],
    }


def _write_calibrations():
    beads, scans = depth.astigmatic_beads()[::4], depth.ipalm_beads()[:, ::3]
    psfit.calibrate_astigmatism(beads, z_step_nm=40, camera=SAMPLE_CAMERA).save("astigmatism.yaml")
    psfit.calibrate_ipalm(scans, z_step_nm=30, camera=SAMPLE_CAMERA).save("ipalm.yaml")
    scan = {"z_step_nm": 50, "depth_nm": 500, "photons": 2e5}
    stacks = {
        "psf.h5": record_beads(ASTIGMATIC, 4, _FIELD, **scan)[0],
        "psfs.h5": record_bead_views(BIPLANE, 6, _FIELD, **scan).movies,
    }
    for name, stack in stacks.items():
        psfit.calibrate_psf(stack, z_step_nm=50, camera=SAMPLE_CAMERA).save(name)
    beads = record_bead_views(TWO_DYES, 8, _FIELD, depth_nm=0, photons=2e5).movies
    psfit.calibrate_channels(beads, camera=SAMPLE_CAMERA).save("channels.yaml")


def _write_files():
    """Into the current folder."""
    _write_calibrations()
    settings = Settings(camera=SAMPLE_CAMERA, threshold=6, seed=3, z_calibration="astigmatism.yaml")
    save_settings(settings, "settings.yaml")
    for seed, name in enumerate(["one.tif", "two.tif"]):
        spots = random_spots((1, 32, 48), 6, photons=4000, spacing=16, seed=seed)
        spots = depth.astigmatic_spots(spots.assign(z_nm=np.linspace(-150, 150, 6)))
        truth = pd.concat([spots.assign(frame=frame) for frame in range(3)])
        movie = simulate_movie(truth, (3, 32, 48), seed=seed)
        tifffile.imwrite(name, movie, photometric="minisblack", compression="zlib")
    for words in BATCHES.values():
        result = CliRunner().invoke(main, words.split())
        assert result.exit_code == 0, result.output
    table = psfit.merge(psfit.localize("one.tif", **settings.keywords()), radius_nm=80)
    for name in ("table.csv", "table.hdf5", "table.parquet"):
        psfit.write_localizations(table, name)
    Path("table.json").write_text(table.to_json(orient="split", double_precision=15) + "\n")
    save_regions(as_regions(REGIONS, table), "regions.json", SAMPLE_CAMERA.pixel_size_nm)
    Path("calibrated.json").write_text(json.dumps(calibrated_values()) + "\n")


def _record(name=psfit.__version__):
    folder = RELEASES / name
    folder.mkdir(exist_ok=True)
    # Tables name their inputs by absolute paths, which would be those of the recording machine.
    with (
        contextlib.chdir(folder),
        mock.patch.object(Path, "absolute", lambda path: path),
        mock.patch("napari_psfit.io.movies.first_file", Path),
    ):
        _write_files()
    lines = dict.fromkeys(promises(folder))
    (folder / "promises.txt").write_text("".join(f"{line}\n" for line in lines), "utf-8")


if __name__ == "__main__":
    _record(*sys.argv[1:])
