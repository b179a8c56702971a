"""The likelihood test: how much an emitter must explain to count as a molecule."""

import math

from napari_psfit.compute.cpu.lanes import skip
from napari_psfit.compute.cpu.pointers import Pointer
from napari_psfit.compute.cpu.squares import SIDE
from napari_psfit.compute.jit import routine, step
from napari_psfit.find.cpu.tiles import distance
from napari_psfit.find.state import ALONE, PENALTY, Rules
from napari_psfit.fit.cpu.group_model import ANCHORS, COVARIANCE, PRECISIONS, oddness, terms_of
from napari_psfit.fit.emitters import PHOTONS, Y
from napari_psfit.fit.models import Model, count_cameras, extent, shape_at

HALO = 2.0  # extents, out to which a real spot has rings
SWOLLEN = 3.4  # the cost of a size that is two spreads too large
BLOATED = 12.0  # and of one that small steps would not bring back


@step
def member(model: Model, fit: Pointer, place: int) -> Pointer:
    return skip(fit, terms_of(model, place))


@step
def copy_member(model: Model, fit: Pointer, source: int, place: int) -> None:
    for start in (0, ANCHORS, PRECISIONS):
        for term in range(start, start + model.terms):
            member(model, fit, place)[term] = member(model, fit, source)[term]


@routine
def priors_cost(model: Model, fit: Pointer, count: int) -> float:
    """Their part of the cost, for the first `count` members."""
    total = 0.0
    for term in range(terms_of(model, count)):
        total += fit[PRECISIONS + term] * (fit[term] - fit[ANCHORS + term]) ** 2
    for place in range(count):
        total += oddness(model, member(model, fit, place))
    return total


@routine
def weakest_member(
    model: Model, rules: Rules, fit: Pointer, count: int, halo_light: float
) -> tuple[int, float]:
    """Its place, and its squared photons over their variance; 0 if it is lost in another's halo.

    `halo_light` is the photons of the brightest fixed emitter whose halo reaches the seed. Of
    members that are about as weak, one that is only there because it was expected goes first.
    """
    weakest, least, lowest = 0, math.inf, math.inf
    for place in range(count):
        emitter, term = member(model, fit, place), terms_of(model, place) + PHOTONS
        strength = emitter[PHOTONS] ** 2 / max(fit[COVARIANCE + term * (SIDE + 1)], 1e-12)
        for other in range(count):
            neighbour = member(model, fit, other)
            is_touching = distance(emitter, neighbour) < HALO * extent(model, neighbour)
            if is_touching and emitter[PHOTONS] < rules.faintest * neighbour[PHOTONS]:
                strength = 0.0
        if place == 0 and emitter[PHOTONS] < rules.faintest * halo_light:
            strength = 0.0
        rank = strength + (
            0.0 if emitter[PRECISIONS + Y] or not strength else rules.anchored_penalty
        )
        if rank < lowest:
            weakest, least, lowest = place, strength, rank
    return weakest, least


@step
def nearest_member(model: Model, fit: Pointer, count: int, place: int) -> tuple[int, float]:
    """The place of the one nearest to `place`, and its distance."""
    best, nearest = 0, math.inf
    for other in range(count):
        apart = distance(member(model, fit, other), member(model, fit, place))
        if other != place and apart < nearest:
            best, nearest = other, apart
    return best, nearest


@routine
def penalty_of(
    model: Model, rules: Rules, seed: Pointer, fit: Pointer, count: int, place: int,
    chi2: float, floor: float, excess: float,
) -> float:  # fmt: skip
    """The deviance that the emitter at `place` must explain, on this `floor` of known light.

    As in an F-test it grows with the misfit that remains. And it includes what the PSF would leave
    of one molecule with all the light there, which keeps such a molecule in one piece.
    """
    light = 0.0
    for other in range(count):
        if distance(member(model, fit, place), member(model, fit, other)) < rules.touching:
            light += member(model, fit, other)[PHOTONS]
    for camera in range(count_cameras(model)):
        floor += fit[camera]
    power = light * light / (excess * (light + rules.area * max(floor, 0.0)) + 1e-12)
    penalty = rules.anchored_penalty if member(model, fit, place)[PRECISIONS + Y] else seed[PENALTY]
    return float(penalty * max(chi2, 1.0) + seed[ALONE] * rules.misfit * power)


@routine
def fits_poorly(
    model: Model, rules: Rules, seed: Pointer, fit: Pointer, count: int, chi2: float, pixels: int
) -> bool:
    """Whether chi-square or an odd shape hints at one more emitter."""
    is_poor = chi2 > 1 + seed[ALONE] * rules.poor_fit * math.sqrt(2 / pixels)
    for place in range(count):
        is_poor |= oddness(model, member(model, fit, place)) > SWOLLEN
    return bool(is_poor)


@step
def deflate(model: Model, fit: Pointer, count: int) -> bool:
    """Give members that have swollen over their neighbours the usual shape. True if any had."""
    was_any = False
    for place in range(count):
        emitter = member(model, fit, place)
        if oddness(model, emitter) > BLOATED:
            before, was_any = extent(model, emitter), True
            shape_at(model, 0.5, emitter)
            emitter[PHOTONS] *= min(extent(model, emitter) / before, 1.0) ** 2
    return was_any
