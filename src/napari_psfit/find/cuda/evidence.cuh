// The likelihood test: how much an emitter must explain to count as a molecule. Twin of
// cpu/evidence.py. Every lane comes to the same numbers.
#pragma once
#include "../../fit/cuda/group_model.cuh"
#include "tiles.cuh"

__device__ inline float* member(float* fit, int place) { return fit + terms_of(place); }

__device__ inline void copy_member(float* fit, int source, int place) {
    warp_barrier();
    if (team_lane() < EMITTER_TERMS)
        for (int term = team_lane(); term < COVARIANCE; term += ANCHORS)
            member(fit, place)[term] = member(fit, source)[term];
    warp_barrier();
}

// Their part of the cost, for the first `count` members.
__device__ inline float priors_cost(const float* numbers, float* fit, int count) {
    const int lane = team_lane();
    float total = 0.0f;
    if (lane < terms_of(count)) {
        const float offset = fit[lane] - fit[ANCHORS + lane];
        total = fit[PRECISIONS + lane] * offset * offset;
    }
    if (lane < count) total += oddness(numbers, member(fit, lane));
    return team_sum(total);
}

struct Weakest {
    int place;
    float strength;  // its squared photons over their variance; 0 if it is lost in another's halo
};

__device__ inline Weakest weakest_member(const float* numbers, const Rules& rules, float* fit,
                                         int count, float halo_light) {
    Weakest weakest = {0, INFINITE};
    float lowest = INFINITE;
#pragma unroll 1
    for (int place = 0; place < count; ++place) {
        const float* emitter = member(fit, place);
        const int term = terms_of(place) + PHOTONS;
        float strength = fit[term] * fit[term] / fmaxf(fit[COVARIANCE + term * (SIDE + 1)], 1e-12f);
#pragma unroll 1
        for (int other = 0; other < count; ++other) {
            const float* neighbour = member(fit, other);
            const bool is_touching =
                distance(emitter, neighbour) < HALO * extent(numbers, neighbour);
            if (is_touching && emitter[PHOTONS] < rules.faintest * neighbour[PHOTONS])
                strength = 0.0f;
        }
        if (place == 0 && emitter[PHOTONS] < rules.faintest * halo_light) strength = 0.0f;
        const float rank =
            strength + (emitter[PRECISIONS + Y] || !strength ? 0.0f : rules.anchored_penalty);
        if (rank < lowest) weakest = {place, strength}, lowest = rank;
    }
    return weakest;
}

struct Nearest {
    int place;
    float apart;
};

__device__ inline Nearest nearest_member(float* fit, int count, int place) {
    Nearest nearest = {0, INFINITE};
#pragma unroll 1
    for (int other = 0; other < count; ++other) {
        const float apart = distance(member(fit, other), member(fit, place));
        if (other != place && apart < nearest.apart) nearest = {other, apart};
    }
    return nearest;
}

// The deviance that the emitter at `place` must explain, on this `floor` of known light.
__device__ inline float penalty_of(const Rules& rules, const float* seed, float* fit, int count,
                                 int place, float chi2, float floor, float excess) {
    float light = 0.0f;
#pragma unroll 1
    for (int other = 0; other < count; ++other)
        if (distance(member(fit, place), member(fit, other)) < rules.touching)
            light += member(fit, other)[PHOTONS];
#pragma unroll
    for (int camera = 0; camera < CAMERAS; ++camera) floor += fit[camera];
    const float variance = excess * (light + rules.area * fmaxf(floor, 0.0f)) + 1e-12f;
    const float penalty = member(fit, place)[PRECISIONS + Y] ? rules.anchored_penalty : seed[PENALTY];
    return penalty * fmaxf(chi2, 1.0f) + seed[ALONE] * rules.misfit * light * light / variance;
}

// Whether chi-square or an odd shape hints at one more emitter.
__device__ inline bool fits_poorly(const float* numbers, const Rules& rules, const float* seed,
                                   float* fit, int count, float chi2, int pixels) {
    bool is_poor = chi2 > 1.0f + seed[ALONE] * rules.poor_fit * sqrtf(2.0f / pixels);
#pragma unroll 1
    for (int place = 0; place < count; ++place)
        is_poor |= oddness(numbers, member(fit, place)) > SWOLLEN;
    return is_poor;
}

// Gives members that have swollen over their neighbours the usual shape. True if any had.
__device__ inline bool deflate(const float* numbers, float* fit, int count) {
    float* emitter = member(fit, min(team_lane(), count));
    const bool is_bloated = team_lane() < count && oddness(numbers, emitter) > BLOATED;
    warp_barrier();
    if (is_bloated) {
        const float before = extent(numbers, emitter);
        shape_at(numbers, 0.5f, emitter);
        const float ratio = fminf(extent(numbers, emitter) / before, 1.0f);
        emitter[PHOTONS] *= ratio * ratio;
    }
    warp_barrier();
    return warp_any(is_bloated);
}
