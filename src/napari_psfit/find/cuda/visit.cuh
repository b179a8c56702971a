// One visit: a window around an open emitter, and the trials in it. Twin of cpu/visit.py.
#pragma once
#include "../../fit/cuda/group_swarm.cuh"
#include "evidence.cuh"
#include "window.cuh"

struct Visit {
    const Rules& rules;
    const Crowd& crowd;
    Room room;
    int top, left;
    const float* seed;  // the open emitter that the window is laid around
    int* near;          // the members, and then the emitters that stay fixed
    int known;          // how many those are together
    int pixels;
    float floor;  // the background and shift in the window's middle, summed over the cameras
    float excess;
    unsigned key;
};

// Copies an emitter's parameters and their anchors, in the window's pixels.
__device__ inline void bring_in(const Visit& visit, int index, float* params) {
    const float* emitter = emitter_at(visit.crowd, index);
    const int term = team_lane(), origin = term == Y ? visit.top : term == X ? visit.left : 0;
    warp_barrier();
    if (term < EMITTER_TERMS) params[term] = emitter[term] - origin;
    if (term < TIED) {
        params[ANCHORS + term] = emitter[ANCHOR + term] - origin;
        params[PRECISIONS + term] = emitter[PRECISION + term];
    }
    warp_barrier();
}

// Stores the members, and opens the neighbours of those that changed much.
__device__ __noinline__ void keep_fit(const Visit& visit, const float* fit, int count,
                                      const Outcome& outcome, bool is_news) {
    __shared__ float fresh[FITTED];
    const Rules& rules = visit.rules;
#pragma unroll 1
    for (int place = 0; place < count; ++place) {
        float* old = emitter_at(visit.crowd, visit.near[place]);
        write_emitter(fit, count, outcome, place, fresh);
        ONE_LANE(fresh[Y] += visit.top, fresh[X] += visit.left);
        const bool has_moved = distance(old, fresh) > rules.moved ||
                               fabsf(fresh[PHOTONS] - old[PHOTONS]) > BRIGHTENED * old[PHOTONS];
        bool is_coupled = false;
        FOR_EACH (outsider, visit.known - count) {
            float* other = emitter_at(visit.crowd, visit.near[count + outsider]);
            if (other[STATE] == DROPPED) continue;
            const float apart = distance(other, fresh);
            is_coupled |= place > 0 && apart < rules.coupled;  // the seed had its nearest
            if (has_moved && apart < rules.touching) other[STATE] = OPEN;
        }
        is_coupled = warp_any(is_coupled);
        const bool keeps_errors = is_coupled && old[TOGETHER] > 0.0f && !(has_moved || is_news);
        const bool is_unsearched = rules.has_depth && !old[VISITS];
        warp_barrier();
        FOR_EACH (column, keeps_errors ? PARAMETERS : FITTED) old[column] = fresh[column];
        if (is_unsearched || !keeps_errors)
            ONE_LANE(old[STATE] = is_unsearched || is_coupled ? OPEN : SETTLED);
    }
    warp_barrier();
}

// Gives the seed the best of all depths, while the other members stay as they are.
__device__ inline void search_depth(const Visit& visit, float* fit, int count, float* trial) {
    for (int place = 1; place < count; ++place) add_to_floor(visit.room, member(fit, place), 1.0f);
    const Outcome as_it_is = refine(visit.room, fit, 1, TOLERANCE, INFINITE);
    const float y = member(fit, 0)[Y], x = member(fit, 0)[X];
    const Search search = {{y - WANDER, x - WANDER, 0.0f},
                           {y + WANDER, x + WANDER, 1.0f},
                           FEW_PARTICLES,
                           FEW_ITERATIONS,
                           visit.key};
    copy_fit(fit, trial, COVARIANCE);
    if (find_alone(visit.room, trial, search, TOLERANCE).cost < as_it_is.cost)
        copy_fit(trial, fit, terms_of(1));
    for (int place = 1; place < count; ++place) add_to_floor(visit.room, member(fit, place), -1.0f);
}

// Fits without the member at `place`, its light given to `receiver` if there is one. Keeps that if it
// costs under `target`.
__device__ inline bool drop_member(const Visit& visit, float* fit, int count, float* trial,
                                   int place, int receiver, float target) {
    const Rules& rules = visit.rules;
    const float* weakest = member(fit, place);
    const int last = count - 1;  // takes the weakest's place
    copy_fit(fit, trial, COVARIANCE);
    if (receiver >= 0 && team_lane() == 0) {
        float* taker = member(trial, receiver);
        taker[PHOTONS] += weakest[PHOTONS];
        for (int axis = 0; axis < PHOTONS; ++axis)
            taker[axis] += weakest[PHOTONS] / taker[PHOTONS] * (weakest[axis] - taker[axis]);
    }
    copy_member(trial, last, place);
    const Outcome fewer = refine(visit.room, trial, last, TOLERANCE, target);
    if (!(fewer.cost < target)) return false;
    swap(visit.near, place, last);
    float* dropped = emitter_at(visit.crowd, visit.near[last]);
    const bool was_fitted = dropped[TOGETHER] > 0.0f;
    ONE_LANE(dropped[STATE] = DROPPED);
    keep_fit(visit, trial, last, fewer, was_fitted);
    FOR_EACH (outsider, was_fitted ? visit.known - count : 0) {
        float* other = emitter_at(visit.crowd, visit.near[count + outsider]);
        if (distance(other, dropped) < rules.touching) other[STATE] = OPEN;
    }
    FOR_EACH (other, last) {  // one of them may be needless too
        float* emitter = emitter_at(visit.crowd, visit.near[other]);
        if (was_fitted || !emitter[VISITS]) emitter[STATE] = OPEN;
    }
    return true;
}

__device__ inline float halo_light_at_seed(const Visit& visit, int count) {
    const float* seed = visit.seed;
    float halo_light = 0.0f;
    FOR_EACH (outsider, visit.known - count) {
        const float* other = emitter_at(visit.crowd, visit.near[count + outsider]);
        if (distance(other, seed) < HALO * extent(visit.room.numbers, other))
            halo_light = fmaxf(halo_light, other[PHOTONS]);
    }
    return team_max(halo_light);
}

// Drops the weakest member if the rest do as well. Returns 1 if so, -1 if it did not try.
__device__ inline int try_fewer(const Visit& visit, float* fit, int count, const Outcome& base,
                                float* trial) {
    const Rules& rules = visit.rules;
    auto [place, strength] =
        weakest_member(visit.room.numbers, rules, fit, count, halo_light_at_seed(visit, count));
    auto [receiver, nearest] = nearest_member(fit, count, place);
    const bool is_coupled = nearest < rules.coupled;
    int verdict = -1;
#pragma unroll 1
    for (int attempt = 0; attempt < 2; ++attempt) {
        const float penalty =
            penalty_of(rules, visit.seed, fit, count, place, base.chi2, visit.floor, visit.excess);
        if (verdict < 0 && !(strength < 2 * penalty)) break;
        verdict = 0;
        const float target = strength ? base.cost + penalty : INFINITE;
        if (drop_member(visit, fit, count, trial, place, is_coupled ? receiver : -1, target)) return 1;
        // An anchored one cannot move to take its neighbour's light, but that could take its.
        if (!(is_coupled && member(fit, receiver)[PRECISIONS + Y])) break;
        const int other = receiver;
        receiver = place, place = other;
    }
    return verdict;
}

// A row for a new emitter, in the list of its tile. -1 if there is no room.
__device__ inline int add_row(const Visit& visit, const float* emitter, int row, int column) {
    __shared__ int taken;
    const Crowd& crowd = visit.crowd;
    const float tile = visit.rules.tile;
    row = tile_of(emitter[Y] + visit.top, tile, max(row - 1, 0), min(row + 1, crowd.rows - 1));
    column = tile_of(emitter[X] + visit.left, tile, max(column - 1, 0),
                     min(column + 1, crowd.columns - 1));
    int* listed = list_at(crowd, row, column);
    if (listed[0] + 1 == crowd.slots) return -1;
    ONE_LANE(taken = atomicAdd(crowd.used, 1));
    const int index = taken;
    if (index >= crowd.room) return -1;  // the batch is run again, with more
    FOR_EACH (term, COLUMNS) {
        const bool is_seeds = term == FRAME || term == PENALTY || term == ALONE;
        emitter_at(crowd, index)[term] = is_seeds ? visit.seed[term] : term == PEAK ? -1.0f : 0.0f;
    }
    ONE_LANE(listed[++listed[0]] = index);
    return index;
}

// Adds an emitter if it explains enough. `is_stale` says that another fit has used the room since.
// `row` and `column` are the seed's tile.
__device__ inline void try_more(Visit& visit, float* fit, int count, const Outcome& base,
                                bool is_stale, float* trial, int row, int column) {
    const Rules& rules = visit.rules;
    const Room& room = visit.room;
    const int height = room.window.height, width = room.window.width;
    const bool is_full = count == rules.most;  // then the farthest stays fixed, to make room
    const float before = base.deviance + priors_cost(room.numbers, fit, count - is_full);
    if (deflate(room.numbers, fit, count - is_full) || is_stale)
        refine(room, fit, count, INFINITE, INFINITE);  // one step, for the slopes
    const float hopeless = HOPELESS * visit.seed[PENALTY] - (before - base.deviance);
    const Search search = {{},        {height - 1.0f, width - 1.0f, 1.0f},
                           PARTICLES, int(rules.iterations),
                           visit.key, hopeless};
    copy_fit(fit, trial, COVARIANCE);
    const float score = search_for_one_more(room, fit, count, search, trial);
    if (!(score > hopeless)) return;
    float penalty = penalty_of(rules, visit.seed, trial, count + 1, count, 1.0f, visit.floor, visit.excess);
    if (!(score + before - base.deviance > PROMISE * penalty)) return;
    if (is_full) {
        --count;
        bring_in(visit, visit.near[count], member(fit, count));
        add_to_floor(room, member(fit, count), 1.0f);
        copy_member(trial, count + 1, count);
    }
    const Outcome more = refine(room, trial, count + 1, TOLERANCE, before - visit.seed[PENALTY]);
    if (!(more.cost <= before - visit.seed[PENALTY])) return;
    const auto [place, strength] = weakest_member(room.numbers, rules, trial, count + 1, 0.0f);
    penalty = penalty_of(rules, visit.seed, trial, count + 1, place, more.chi2, visit.floor, visit.excess);
    if (!(strength > 0.0f && before - more.cost > penalty)) return;

    const int index = add_row(visit, member(trial, count), row, column);
    if (index < 0) return;
    ONE_LANE(visit.near[visit.known] = index);
    swap(visit.near, count, visit.known++);
    keep_fit(visit, trial, count + 1, more, true);
    if (count > 1 ||
        fits_poorly(room.numbers, rules, visit.seed, trial, count + 1, more.chi2, visit.pixels))
        ONE_LANE(emitter_at(visit.crowd, index)[STATE] = OPEN);
}

// How far a window must go beyond this member.
__device__ inline float reach_for(const float* numbers, const Rules& rules, const float* emitter) {
    return clip(WINDOW_REACH * extent(numbers, emitter), rules.reach, rules.longest_reach);
}

// The window around the members, with its pixels loaded.
__device__ inline Visit open_window(const float* numbers, const Rules& rules, const Frame* cameras,
                                    const Crowd& crowd, float* space, int* near, int known,
                                    int count, unsigned key) {
    const Frame& frame = cameras[0];
    int top = frame.height - 1, left = frame.width - 1, bottom = 1, right = 1;
    for (int place = 0; place < count; ++place) {
        const float* emitter = emitter_at(crowd, near[place]);
        const float reach = reach_for(numbers, rules, emitter);
        top = min(top, int(emitter[Y] - reach + 0.5f)),
        bottom = max(bottom, int(emitter[Y] + reach + 1.5f));
        left = min(left, int(emitter[X] - reach + 0.5f)),
        right = max(right, int(emitter[X] + reach + 1.5f));
    }
    top = max(top, 0), left = max(left, 0);
    const int height = min(bottom, frame.height) - top, width = min(right, frame.width) - left;
    const Room room = load_room(numbers, cameras, space, {top, left, height, width});
    const float* seed = emitter_at(crowd, near[0]);
    Visit visit = {rules, crowd, room, top, left, seed, near, known, 0, 0.0f, frame.excess, key};
#pragma unroll
    for (int camera = 0; camera < CAMERAS; ++camera) {
        const Window part = part_of(room.window, camera);
        visit.pixels += part.height * part.width, visit.floor += middle_floor(part);
    }
    warp_barrier();  // before any lane adds to the floor
    return visit;
}

// Fits the emitter at `index`, which this tile lists, with its nearest neighbours.
__device__ inline void visit_emitter(const float* numbers, const Rules& rules, const Frame* cameras,
                                     const Crowd& crowd, float* space, int row, int column,
                                     int index, unsigned key, bool may_change) {
    __shared__ int near[NEARBY];
    __shared__ float fit[FIT_SIZE], trial[FIT_SIZE];
    const int known = list_nearby(crowd, rules, row, column, index, near);
    const int count = choose_members(crowd, rules, near, known);
    Visit visit = open_window(numbers, rules, cameras, crowd, space, near, known, count, key);
    const int height = visit.room.window.height, width = visit.room.window.width;
#pragma unroll 1
    for (int place = count; place < known; ++place) {
        bring_in(visit, near[place], trial);
        const float dy = fmaxf(fmaxf(-trial[Y], trial[Y] - height + 1), 0.0f);
        const float dx = fmaxf(fmaxf(-trial[X], trial[X] - width + 1), 0.0f);
        const float reach = LIGHT_REACH * extent(numbers, trial);
        if (dy * dy + dx * dx < reach * reach) add_to_floor(visit.room, trial, 1.0f);
    }

    float* seed = emitter_at(crowd, index);
    clear_fit(fit);
#pragma unroll
    for (int camera = 0; camera < CAMERAS; ++camera) {
        const float light = middle_floor(part_of(visit.room.window, camera)) + 1.0f;
        const float prior_precision = rules.level_weight / (cameras[camera].excess * light);
        ONE_LANE(fit[camera] = seed[LEVEL] / CAMERAS, fit[PRECISIONS + camera] = prior_precision);
    }
    for (int place = 0; place < count; ++place) bring_in(visit, near[place], member(fit, place));
    if (rules.has_depth && !seed[VISITS]) search_depth(visit, fit, count, trial);
    may_change &= seed[VISITS] < rules.patience || seed[PRECISION + Y] > 0.0f;
    ONE_LANE(seed[VISITS] += 1.0f);
    const Outcome base = refine(visit.room, fit, count, TOLERANCE, INFINITE);
    const int verdict = may_change ? try_fewer(visit, fit, count, base, trial) : -1;
    if (verdict > 0) return;
    const float reach = reach_for(numbers, rules, seed);
    keep_fit(visit, fit, count, base, false);
    if (reach_for(numbers, rules, seed) > reach + 1.0f)  // it has outgrown this window
        ONE_LANE(seed[STATE] = OPEN);
    if (!may_change || rules.most == 1) return;
    if (fits_poorly(numbers, rules, seed, fit, count, base.chi2, visit.pixels))
        try_more(visit, fit, count, base, verdict == 0, trial, row, column);
}
