"""Draws the figures of docs/methods.md, from simulations with known truth."""

import logging
import warnings

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from pictures import save_figure

# isort: split
from matching import errors

import napari_psfit as psfit
from napari_psfit.analysis.timeline import timeline
from napari_psfit.pipeline.job import Job
from napari_psfit.settings import Settings
from napari_psfit.simulate import SAMPLE_CAMERA, expected_photons, random_spots, simulate_movie
from napari_psfit.simulate.motion import FRAME_TIME_S, moving_sample
from napari_psfit.simulate.recordings import record_scene

PIXEL_NM = SAMPLE_CAMERA.pixel_size_nm
TRUTH = {"marker": "o", "mfc": "none", "color": "cyan", "ls": "", "label": "true"}
FITTED = {"marker": "+", "color": "lime", "ls": "", "mew": 1.5, "label": "fitted"}


def in_photons(counts):
    return (counts - SAMPLE_CAMERA.offset) * SAMPLE_CAMERA.photons_per_adu


def panels(figure, images, **look):
    row = figure.subplots(1, len(images))
    for axes, (title, image) in zip(row, images.items(), strict=True):
        axes.imshow(image, **look)
        axes.set(title=title, xticks=[], yticks=[], autoscale_on=False)
    return row


def stages_and_background(number=150):
    scene = record_scene(shape=(300, 64, 80), photons=2000, cell=200, fiducials=[(9, 70)])
    job = Job(scene.movie, Settings(camera=scene.camera))
    frame, background = in_photons(scene.movie[number].astype(float)), job.background(number)
    scale = {"vmin": 0, "vmax": np.quantile(frame, 0.995)}

    figure = Figure((9, 2.7), layout="constrained")
    images = {"A frame": frame, "Its background": background, "The difference": frame - background}
    panels(figure, images, cmap="magma", **scale)
    save_figure(figure, "background")

    peaks, fits = job.preview(number)
    truth = scene.truth[scene.truth["frame"] == number]
    figure = Figure((9, 2.7), layout="constrained")
    images = {"A frame": frame, "Detected": frame - background, "Fitted": frame - background}
    _, detected, fitted = panels(figure, images, cmap="gray", **scale)
    for axes in (detected, fitted):
        axes.images[0].set_clim(0, scale["vmax"] / 3)
    detected.plot(peaks[:, 1], peaks[:, 0], "s", mfc="none", color="yellow", ms=15)
    fitted.plot(truth["x"], truth["y"], ms=9, **TRUTH)
    fitted.plot(fits["x"], fits["y"], **FITTED)
    fitted.legend(loc="lower right", fontsize="small", facecolor="0.3", labelcolor="white")
    save_figure(figure, "stages")


def overlap(apart_nm=300, shape=(40, 64, 64)):
    """A pair in the corner of a sparse movie's first frame."""
    others = random_spots(shape, 5, photons=2000, spacing=16).query("frame > 0")
    pair = others[:2].assign(
        frame=0, y=[6.7, 7.3], x=7 + np.array([-0.5, 0.5]) * apart_nm / PIXEL_NM
    )
    movie = simulate_movie(pd.concat([pair, others]), shape)
    frame, corner = in_photons(movie[0].astype(float)), np.s_[:15, :15]
    figure = Figure((9, 3.2), layout="constrained")
    row = figure.subplots(1, 3)
    row[0].imshow(frame[corner], cmap="gray")
    row[0].set(title="Two molecules", xticks=[], yticks=[])
    row[0].plot(pair["x"], pair["y"], ms=11, **TRUTH)
    for axes, (title, most) in zip(row[1:], {"one emitter": 1, "two": 4}.items(), strict=True):
        fits = psfit.localize(movie, camera=SAMPLE_CAMERA, frames=(0, 1), max_emitters=most)
        left = frame - expected_photons(fits, (1, *shape[1:]))[0] - fits["background"].mean()
        axes.imshow(left[corner], cmap="gray", vmin=-45, vmax=45)
        axes.set(title=f"Residual with {title}", xticks=[], yticks=[])
        axes.plot(pair["x"], pair["y"], ms=11, **TRUTH)
        axes.plot(fits["x"], fits["y"], ms=11, **FITTED)
    row[2].legend(loc="lower right", facecolor="0.3", labelcolor="white")
    save_figure(figure, "overlap")


def precision(shape=(100, 96, 96)):
    truth = random_spots(shape, 30, spacing=16)
    levels = np.array([200, 400, 800, 1600, 3200, 6400])
    truth["photons"] = np.resize(levels, len(truth)).astype(float)
    locs = psfit.localize(simulate_movie(truth, shape), camera=SAMPLE_CAMERA)
    groups = [errors(locs, truth[truth["photons"] == level]) for level in levels]
    figure = Figure((5, 3.2), layout="constrained")
    axes = figure.subplots()
    for column, style, label in (("x_err", "-", "stated: x_err"), ("dx", "o", "real")):
        rms = [PIXEL_NM * np.sqrt((rows[column] ** 2).mean()) for rows in groups]
        axes.loglog(levels, rms, style, label=label)
    axes.set(xlabel="Photons, on a background of 10 a pixel", ylabel="RMS error in x (nm)")
    axes.set_xticks(levels, levels)
    axes.set_yticks([2, 5, 10, 20], [2, 5, 10, 20])
    axes.minorticks_off()
    axes.legend()
    save_figure(figure, "precision")


def diffusion():
    tracks = psfit.track(psfit.localize(moving_sample()[0], camera=SAMPLE_CAMERA, moving=True))
    save_figure(psfit.diffusion(tracks, frame_time_s=FRAME_TIME_S).plot(), "diffusion")


def over_time():
    shape, rng = (2000, 64, 64), np.random.default_rng(0)
    truth = random_spots(shape, 20, photons=2000, sigma=1.1)
    truth = truth[rng.random(len(truth)) < 0.1 + 0.9 * np.exp(-truth["frame"] / 500)]
    widths = np.where(truth["frame"].between(1100, 1200), 2.6, 1.1 + truth["frame"] / 1e4)
    movie = simulate_movie(
        truth.assign(sigma_y=widths, sigma_x=widths),
        shape,
        background=lambda frames: (
            np.ones(shape[1:]) * (20 + 40 * np.exp(-frames / 700))[:, None, None]
        ),
    )
    with warnings.catch_warnings(action="ignore"):
        save_figure(timeline(psfit.localize(movie, camera=SAMPLE_CAMERA)).plot(), "timeline")


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    stages_and_background()
    overlap()
    precision()
    over_time()
    diffusion()
