"""One visit: a window around an open emitter, and the trials in it."""

import math
from typing import NamedTuple

import numpy as np

from napari_psfit.compute.cpu.pointers import Pointer, floats, integers, varying
from napari_psfit.compute.jit import routine, step
from napari_psfit.find.cpu.evidence import (
    HALO,
    copy_member,
    deflate,
    fits_poorly,
    member,
    nearest_member,
    penalty_of,
    priors_cost,
    weakest_member,
)
from napari_psfit.find.cpu.tiles import (
    NEARBY,
    Crowd,
    choose_members,
    distance,
    emitter_at,
    list_at,
    list_nearby,
    tile_of,
)
from napari_psfit.find.cpu.window import CameraArrays, load_room, middle_floor
from napari_psfit.find.state import (
    ALONE,
    ANCHOR,
    COLUMNS,
    DROPPED,
    FRAME,
    OPEN,
    PEAK,
    PENALTY,
    PRECISION,
    SETTLED,
    STATE,
    TIED,
    VISITS,
    Rules,
)
from napari_psfit.fit.cpu.group_model import (
    ANCHORS,
    COVARIANCE,
    FIT_SIZE,
    PRECISIONS,
    Room,
    add_to_floor,
    clear_fit,
    copy_fit,
    terms_of,
)
from napari_psfit.fit.cpu.group_refine import Outcome, refine, write_emitter
from napari_psfit.fit.cpu.group_swarm import (
    FEW_ITERATIONS,
    FEW_PARTICLES,
    PARTICLES,
    WANDER,
    Search,
    find_alone,
    search_for_one_more,
)
from napari_psfit.fit.emitters import FITTED, LEVEL, PARAMETERS, PHOTONS, TOGETHER, X, Y
from napari_psfit.fit.models import Model, count_cameras, extent
from napari_psfit.fit.models.base import part_of

BRIGHTENED = 0.15  # a change of photons that neighbours must be fitted again for
LIGHT_REACH = 1.2  # of a fixed emitter's extent, within which its light is drawn
WINDOW_REACH = 0.8  # of a member's extent, to which its window grows
HOPELESS = 0.25  # of the penalty: a search whose first particles all score less is given up
PROMISE = 0.5  # of the penalty: a lower score in the search is not followed up
TOLERANCE = 1.0  # of a fit's last step, which is taken, and leaves about a tenth of an error


class Visit(NamedTuple):
    model: Model
    rules: Rules
    crowd: Crowd
    room: Room
    top: int
    left: int
    seed: Pointer  # the open emitter that the window is laid around
    near: Pointer  # the members, and then the emitters that stay fixed
    known: int  # how many those are together
    pixels: int
    floor: float  # the background and shift in the window's middle, summed over the cameras
    excess: float
    key: int


@step
def bring_in(visit: Visit, index: int, params: Pointer) -> None:
    """Copy an emitter's parameters and their anchors, in the window's pixels."""
    emitter = emitter_at(visit.crowd, index)
    for term in range(visit.model.terms):
        params[term] = emitter[term]
    for term in range(TIED):
        params[ANCHORS + term], params[PRECISIONS + term] = (
            emitter[ANCHOR + term],
            emitter[PRECISION + term],
        )
    for start in (0, ANCHORS):
        params[start + Y] -= visit.top
        params[start + X] -= visit.left


@routine
def keep_fit(visit: Visit, fit: Pointer, count: int, outcome: Outcome, is_news: bool) -> None:
    """Store the members, and open the neighbours of those that changed much.

    A member is settled if all that are coupled to it took part. Else its errors are too small, so
    it keeps those that it had, or is opened to get better ones.
    """
    rules, crowd, new = visit.rules, visit.crowd, floats(FITTED)
    for place in range(count):
        old = emitter_at(crowd, visit.near[place])
        write_emitter(visit.model, fit, count, outcome, place, new)
        new[Y] += visit.top
        new[X] += visit.left
        has_moved = distance(old, new) > rules.moved
        has_moved |= abs(new[PHOTONS] - old[PHOTONS]) > BRIGHTENED * old[PHOTONS]
        is_coupled = False
        for outsider in range(count, visit.known):
            other = emitter_at(crowd, visit.near[outsider])
            if other[STATE] != DROPPED:
                apart = distance(other, new)
                is_coupled |= place > 0 and apart < rules.coupled  # the seed had its nearest
                if has_moved and apart < rules.touching:
                    other[STATE] = OPEN
        keeps_errors = is_coupled and old[TOGETHER] > 0 and not (has_moved or is_news)
        for column in range(PARAMETERS if keeps_errors else FITTED):
            old[column] = new[column]
        if rules.has_depth and not old[VISITS]:
            old[STATE] = OPEN
        elif not keeps_errors:
            old[STATE] = OPEN if is_coupled else SETTLED


@routine
def search_depth(visit: Visit, fit: Pointer, count: int, trial: Pointer) -> None:
    """Give the seed the best of all depths, while the other members stay as they are."""
    model, room, seed = visit.model, visit.room, member(visit.model, fit, 0)
    for place in range(1, count):
        add_to_floor(model, room, member(model, fit, place), 1.0)
    as_it_is = refine(model, room, fit, varying(1), TOLERANCE, math.inf)
    low, high = (seed[Y] - WANDER, seed[X] - WANDER, 0.0), (seed[Y] + WANDER, seed[X] + WANDER, 1.0)
    copy_fit(fit, trial, COVARIANCE)
    search = Search(
        low, high, varying(FEW_PARTICLES), varying(FEW_ITERATIONS), visit.key, -math.inf
    )
    if find_alone(model, room, trial, search, TOLERANCE).cost < as_it_is.cost:
        for term in range(terms_of(model, 1)):
            fit[term] = trial[term]
    for place in range(1, count):
        add_to_floor(model, room, member(model, fit, place), -1.0)


@step
def halo_light_at_seed(visit: Visit, count: int) -> float:
    halo_light, seed = 0.0, visit.seed
    for outsider in range(count, visit.known):
        other = emitter_at(visit.crowd, visit.near[outsider])
        if distance(other, seed) < HALO * extent(visit.model, other):
            halo_light = max(halo_light, other[PHOTONS])
    return halo_light


@routine
def try_fewer(visit: Visit, fit: Pointer, count: int, base: Outcome, trial: Pointer) -> int:
    """Drop the weakest member if the rest do as well. Returns 1 if so, −1 if it did not try."""
    model, rules = visit.model, visit.rules
    place, strength = weakest_member(model, rules, fit, count, halo_light_at_seed(visit, count))
    receiver, nearest = nearest_member(model, fit, count, place)
    verdict = -1
    for _ in range(2):
        penalty = penalty_of(
            model, rules, visit.seed, fit, count, place, base.chi2, visit.floor, visit.excess
        )
        if verdict < 0 and not strength < 2 * penalty:
            break
        verdict = 0
        target = base.cost + penalty if strength else math.inf
        if drop_member(
            visit, fit, count, trial, place, receiver if nearest < rules.coupled else -1, target
        ):
            return 1
        # An anchored one cannot move to take its neighbour's light, but that could take its.
        if not (nearest < rules.coupled and member(model, fit, receiver)[PRECISIONS + Y]):
            break
        place, receiver = receiver, place
    return verdict


@routine
def drop_member(
    visit: Visit, fit: Pointer, count: int, trial: Pointer, place: int, receiver: int, target: float
) -> bool:
    """Fit without it, its light given to any `receiver`. Keep that if it costs under `target`."""
    model, rules, near = visit.model, visit.rules, visit.near
    weakest = member(model, fit, place)
    last = count - 1  # takes the weakest's place
    copy_fit(fit, trial, COVARIANCE)
    if receiver >= 0:
        taker = member(model, trial, receiver)
        taker[PHOTONS] += weakest[PHOTONS]
        for axis in range(PHOTONS):
            taker[axis] += weakest[PHOTONS] / taker[PHOTONS] * (weakest[axis] - taker[axis])
    copy_member(model, trial, last, place)
    fewer = refine(model, visit.room, trial, last, TOLERANCE, target)
    if not fewer.cost < target:
        return False
    near[place], near[last] = near[last], near[place]
    dropped = emitter_at(visit.crowd, near[last])
    dropped[STATE], was_fitted = DROPPED, dropped[TOGETHER] > 0
    keep_fit(visit, trial, last, fewer, was_fitted)
    for outsider in range(count, visit.known if was_fitted else 0):
        other = emitter_at(visit.crowd, near[outsider])
        if distance(other, dropped) < rules.touching:
            other[STATE] = OPEN
    for kept in range(last):  # one of them may be needless too
        emitter = emitter_at(visit.crowd, near[kept])
        if was_fitted or not emitter[VISITS]:
            emitter[STATE] = OPEN
    return True


@step
def add_row(visit: Visit, emitter: Pointer, row: int, column: int) -> int:
    """A row for a new emitter, in the list of its tile. −1 if there is no room."""
    crowd, tile = visit.crowd, visit.rules.tile
    row = tile_of(emitter[Y] + visit.top, tile, max(row - 1, 0), min(row + 1, crowd.rows - 1))
    last = min(column + 1, crowd.columns - 1)
    listed = list_at(crowd, row, tile_of(emitter[X] + visit.left, tile, max(column - 1, 0), last))
    if listed[0] + 1 == crowd.slots:
        return -1
    index: int = crowd.used[0]
    crowd.used[0] += 1
    if index >= crowd.room:  # the batch is run again, with more
        return -1
    listed[0] += 1
    listed[listed[0]] = index
    born = emitter_at(crowd, index)
    for term in range(COLUMNS):
        born[term] = 0
    born[FRAME], born[PEAK] = visit.seed[FRAME], -1
    born[PENALTY], born[ALONE] = visit.seed[PENALTY], visit.seed[ALONE]
    return index


@routine
def try_more(
    visit: Visit, fit: Pointer, count: int, base: Outcome, is_stale: bool, trial: Pointer,
    row: int, column: int,
) -> None:  # fmt: skip
    """Add an emitter if it explains enough.

    `is_stale` says that another fit has used the room since. The seed's tile is (row, column).
    """
    model, rules, crowd, room, near = visit.model, visit.rules, visit.crowd, visit.room, visit.near
    height, width = room.window.height, room.window.width
    is_full = count == rules.most  # then the farthest member stays fixed, to make room
    before = base.deviance + priors_cost(model, fit, count - is_full)
    if deflate(model, fit, count - is_full) or is_stale:
        refine(model, room, fit, count, math.inf, math.inf)  # one step, for the slopes
    hopeless = HOPELESS * visit.seed[PENALTY] - (before - base.deviance)
    low, high = (0.0, 0.0, 0.0), (height - 1.0, width - 1.0, 1.0)
    search = Search(low, high, varying(PARTICLES), int(rules.iterations), visit.key, hopeless)
    copy_fit(fit, trial, COVARIANCE)
    score = search_for_one_more(model, room, fit, count, search, trial)
    if not score > hopeless:
        return
    penalty = penalty_of(
        model, rules, visit.seed, trial, count + 1, count, 1.0, visit.floor, visit.excess
    )
    if not score + before - base.deviance > PROMISE * penalty:
        return
    if is_full:
        count -= 1
        bring_in(visit, near[count], member(model, fit, count))
        add_to_floor(model, room, member(model, fit, count), 1.0)
        copy_member(model, trial, count + 1, count)
    more = refine(model, room, trial, count + 1, TOLERANCE, before - visit.seed[PENALTY])
    if not more.cost <= before - visit.seed[PENALTY]:
        return
    place, strength = weakest_member(model, rules, trial, count + 1, np.float64(0))
    penalty = penalty_of(
        model, rules, visit.seed, trial, count + 1, place, more.chi2, visit.floor, visit.excess
    )
    if not (strength > 0 and before - more.cost > penalty):
        return

    index = add_row(visit, member(model, trial, count), row, column)
    if index < 0:
        return
    near[visit.known], near[count] = near[count], index
    grown = Visit(
        model, rules, crowd, room, visit.top, visit.left, visit.seed, near, visit.known + 1,
        visit.pixels, visit.floor, visit.excess, visit.key,
    )  # fmt: skip
    keep_fit(grown, trial, count + 1, more, varying(True))
    if count > 1 or fits_poorly(
        model, rules, visit.seed, trial, count + 1, more.chi2, visit.pixels
    ):
        emitter_at(crowd, index)[STATE] = OPEN


@step
def reach_for(model: Model, rules: Rules, emitter: Pointer) -> float:
    """How far a window must go beyond this member."""
    return float(min(max(WINDOW_REACH * extent(model, emitter), rules.reach), rules.longest_reach))


@step
def open_window(
    model: Model, rules: Rules, cameras: CameraArrays, number: int, crowd: Crowd, space: Pointer,
    near: Pointer, count: int,
) -> tuple[Room, int, int]:  # fmt: skip
    """The window around the members in the frame of this `number`, and its top and left."""
    first = cameras[0]
    top, left, bottom, right = first.height - 1, first.width - 1, 1, 1
    for place in range(count):
        emitter = emitter_at(crowd, near[place])
        y, x = emitter[Y] + 0.5, emitter[X] + 0.5
        reach = reach_for(model, rules, emitter)
        top, bottom = min(top, int(y - reach)), max(bottom, int(y + reach + 1))
        left, right = min(left, int(x - reach)), max(right, int(x + reach + 1))
    top, left = max(top, 0), max(left, 0)
    height, width = min(bottom, first.height) - top, min(right, first.width) - left
    return load_room(model, cameras, number, space, top, left, height, width), top, left


@routine
def visit_emitter(
    model: Model, rules: Rules, cameras: CameraArrays, number: int, crowd: Crowd, space: Pointer,
    row: int, column: int, index: int, key: int, may_change: bool,
) -> None:  # fmt: skip
    """Fit the emitter at `index`, which this tile lists, with its nearest neighbours."""
    near, fit, trial = integers(NEARBY), floats(FIT_SIZE), floats(FIT_SIZE)
    known = list_nearby(crowd, rules, row, column, index, near)
    count = choose_members(crowd, rules, near, known)
    room, top, left = open_window(model, rules, cameras, number, crowd, space, near, count)
    height, width, pixels, floor = room.window.height, room.window.width, 0, 0.0
    for camera in range(count_cameras(model)):
        part, _ = part_of(room.window, camera)
        pixels, floor = pixels + part.height * part.width, floor + middle_floor(part)
    excess, seed = cameras[0].excess, emitter_at(crowd, index)
    visit = Visit(
        model, rules, crowd, room, top, left, seed, near, known, pixels, floor, excess, key
    )
    for place in range(count, known):
        bring_in(visit, near[place], trial)
        dy, dx = max(-trial[Y], trial[Y] - height + 1, 0), max(-trial[X], trial[X] - width + 1, 0)
        if dy * dy + dx * dx < (LIGHT_REACH * extent(model, trial)) ** 2:
            add_to_floor(model, room, trial, 1.0)

    clear_fit(fit)
    for camera in range(count_cameras(model)):
        variance = cameras[camera].excess * (middle_floor(part_of(room.window, camera)[0]) + 1)
        fit[camera] = seed[LEVEL] / count_cameras(model)
        fit[PRECISIONS + camera] = rules.level_weight / variance
    for place in range(count):
        bring_in(visit, near[place], member(model, fit, place))
    if rules.has_depth and not seed[VISITS]:
        search_depth(visit, fit, count, trial)
    may_change &= seed[VISITS] < rules.patience or seed[PRECISION + Y] > 0
    seed[VISITS] += 1
    base = refine(model, room, fit, count, TOLERANCE, math.inf)
    verdict = try_fewer(visit, fit, count, base, trial) if may_change else -1
    if verdict > 0:
        return
    reach = reach_for(model, rules, seed)
    keep_fit(visit, fit, count, base, varying(False))
    if reach_for(model, rules, seed) > reach + 1:  # it has outgrown this window
        seed[STATE] = OPEN
    if (
        may_change
        and rules.most > 1
        and fits_poorly(model, rules, visit.seed, fit, count, base.chi2, visit.pixels)
    ):
        try_more(visit, fit, count, base, verdict == 0, trial, row, column)
