"""The survey: what is estimated once for a movie, before its blocks' scenes are learnt.

That is the cameras' values, the box, the threshold, and a prior for blocks with few spots. It runs
on the CPU, so that the estimates are the same for every device.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

from napari_psfit.camera import Camera
from napari_psfit.camera.estimate import CameraEstimate
from napari_psfit.compute import ahead
from napari_psfit.find.frames import largest_box
from napari_psfit.find.known import rehearse_crowds
from napari_psfit.find.pilot import Optics, Pilot, tuned_to
from napari_psfit.find.scene import Scene
from napari_psfit.find.scene.looks import FEWEST_FRAMES
from napari_psfit.find.scene.psf import SIGMAS, Traits
from napari_psfit.fit.models.cameras import Cameras, Sight, cells_of
from napari_psfit.pipeline.reader import BLOCK, Reader, spread_over
from napari_psfit.pipeline.rig import Rig
from napari_psfit.pipeline.scenes import Scenes
from napari_psfit.pipeline.survey import estimates
from napari_psfit.pipeline.survey.maps import doubts_of_maps
from napari_psfit.settings import DEFAULT_THRESHOLD, Settings

_BLOCKS = 3  # that are looked at, so that one is likely to be in focus


@dataclass(frozen=True, eq=False)
class Survey:
    """What a run knows of its movie before it starts.

    Attributes
    ----------
    cameras
        Each one's complete values.
    taken
        The frames that `scenes` count, which are all unless the run has a step.
    scene
        Of the sharpest block that was looked at.
    threshold
        For a run that names none.
    estimated
        The names of the values that came from the movie.
    notes, doubts
        Sentences for the user: what was estimated or assumed, and those of them that need a look.
    """

    cameras: tuple[CameraEstimate, ...]
    taken: slice
    scenes: Scenes
    scene: Scene
    box: int
    threshold: float
    estimated: tuple[str, ...]
    notes: tuple[str, ...]
    doubts: tuple[str, ...]

    @property
    def camera(self) -> Camera:
        return self.cameras[0].camera

    @property
    def psf_sigma(self) -> float:
        return self.scene.traits.sigma

    @property
    def is_temporal(self) -> bool:
        return self.scenes.readers[0].is_temporal and not self.scene.is_local


def survey_movie(rig: Rig, settings: Settings, taken: slice) -> Survey:
    """Estimate what the settings, the calibrations and the movies' metadata leave open."""
    widths, views, movies = rig.widths, rig.views, rig.movies(taken)
    box = settings.box or (widths.box if widths else None)
    sigma = settings.psf_sigma or (widths.psf_sigma if widths else None)
    for view, movie in zip(views, movies, strict=True):
        estimates.check_room(movie, None if view.measured else box)
    if len(views) == 1:
        ahead.expect(partial(rehearse_crowds, views[0].measured or Traits().gaussian()))
    is_given = bool(box and (sigma or views[0].measured))  # so nothing may follow from later frames
    cameras, chips = zip(*(estimates.of_camera(a, rig, is_given) for a in views), strict=True)
    is_short = settings.background != "local" and len(movies[0]) < FEWEST_FRAMES
    is_temporal = settings.background != "local" and not is_short
    readers = [
        Reader.of(*each, is_temporal=is_temporal) for each in zip(movies, chips, strict=True)
    ]
    scenes = Scenes(
        tuple(readers), replace(_optics(rig, chips[0].shape, sigma), is_moving=settings.moving)
    )
    starts = spread_over(range(-(-len(movies[0]) // BLOCK)), _BLOCKS) * BLOCK
    blocks = [scenes.block_at(start) for start in starts.tolist()]
    scenes = _with_priors(scenes, blocks, box)
    if is_temporal and rig.prefers_local and rig.prefers_local(scenes, blocks[0]):
        return survey_movie(rig, replace(settings, background="local"), taken)

    pilots = {scenes.readers[0].around(block): scenes.pilot(block) for block in blocks}
    pilot = _sharpest([*pilots.values()])
    scene, spots = pilot.scene, pilot.spots
    if not is_given:
        priors = [own or a for own, a in zip(pilot.cameras, scenes.optics.priors, strict=True)]
        scenes = _sparing(scenes, priors, box)
    scenes = replace(scenes, known={frames: each.scene for frames, each in pilots.items()})

    lines = [
        estimates.sentences(view, camera, own, pilot, is_short=is_short, is_fixed=bool(sigma))
        for view, camera, own in zip(views, cameras, pilot.cameras, strict=True)
    ]
    notes, doubts = (estimates.numbered(each) for each in zip(*lines, strict=True))
    threshold = spots.threshold if spots and not any(a.doubts for a in cameras) else None
    more = doubts_of_maps(spots, scene.psf) if spots and isinstance(scene.psf, Cameras) else ()
    more = more or estimates.doubts_of_scene(pilot, scenes.readers[0].is_temporal)
    more += estimates.doubts_of_blur(rig, settings)
    estimated = [name for each in cameras for name in each.estimated]
    estimated += ["psf_sigma"] * (not sigma and not views[0].measured) + ["box"] * (not box)
    widest = scene.traits if settings.moving else scenes.optics.priors[0]
    box = box or min(widest.box, largest_box(chips[0].shape))
    return Survey(
        cameras, taken, scenes, scene, box, threshold or DEFAULT_THRESHOLD,
        tuple(dict.fromkeys(estimated)), (*notes, *more), (*doubts, *more),
    )  # fmt: skip


def _optics(rig: Rig, shape: tuple[int, ...], sigma: float | None) -> Optics:
    priors = tuple(
        Traits.of_measured(view.measured)
        if view.measured
        else Traits.of_width(sigma * view.zoom if sigma else Traits.sigma)
        for view in rig.views
    )
    sights = tuple(
        Sight(
            view.measured or own.gaussian(), cells_of(channel.from_first, shape), channel.to_first
        )
        for view, own in zip(rig.views, priors, strict=True)
        if (channel := view.channel)
    )
    measured, angle = rig.views[0].measured, rig.widths.angle if rig.widths else None
    if sights and measured:
        return Optics(priors, Cameras(sights, rig.shares or (1 / len(sights),) * len(sights)))
    return Optics(priors, measured, sights, angle, keeps_sigma=sigma is not None)


def _with_priors(scenes: Scenes, blocks: list[range], box: int | None) -> Scenes:
    """With a first guess at the spots' width, since the background must spare them.

    What blinks is surely a molecule. Only if nothing does is any lasting spot taken for one.
    """
    optics = scenes.optics
    if optics.measured or optics.keeps_sigma:
        return _sparing(scenes, list(optics.priors), box)
    readers = list(scenes.readers)
    for camera, (reader, prior) in enumerate(zip(readers, optics.priors, strict=True)):
        readers[camera] = replace(reader, widest=prior.sigma)
        for widest, block in ((widest, block) for widest in (0, SIGMAS[1]) for block in blocks):
            sample = replace(scenes, readers=(replace(reader, widest=widest),)).sample(block)
            traits, spots = tuned_to(sample, 0, prior, keeps_sigma=False)
            if spots:
                readers[camera] = replace(reader, traits=traits, widest=widest)
                break
    return _sparing(replace(scenes, readers=tuple(readers)), [a.traits for a in readers], box)


def _sparing(scenes: Scenes, priors: list[Traits], box: int | None) -> Scenes:
    """`scenes`, for molecules like these."""
    # A measured PSF's size spans its lobes or its depths, and so would admit a cell's patches.
    widest = Traits.sigma if scenes.optics.measured else SIGMAS[1]
    readers = tuple(
        replace(
            reader,
            traits=replace(prior, least_box=max(prior.least_box, box or 0)),
            widest=reader.widest if reader.widest == SIGMAS[1] else min(prior.sigma, widest),
        )
        for reader, prior in zip(scenes.readers, priors, strict=True)
    )
    return replace(scenes, readers=readers, optics=replace(scenes.optics, priors=tuple(priors)))


def _sharpest(pilots: list[Pilot]) -> Pilot:
    """Of those with at least half as many spots as any."""
    counts = [len(each.spots.peaks) if each.spots else 0 for each in pilots]
    enough = [each for each, count in zip(pilots, counts, strict=True) if 2 * count >= max(counts)]
    return min(enough, key=lambda each: each.scene.traits.sigma)
