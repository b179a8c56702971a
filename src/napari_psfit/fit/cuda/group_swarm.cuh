// The group fit's first stage: a swarm places all of a ROI's emitters at once. Twin of
// cpu/group_swarm.py.
//
// A particle is one (y, x) for each emitter, and takes two lanes, half a warp apart: the first
// holds every y and the second every x. Loops over the emitters are unrolled to keep them in
// registers.
#pragma once
#include "linear.cuh"
#include "particles.cuh"
#include "pixels.cuh"

static_assert(2 * PARTICLES == TEAM, "each lane carries one axis of a particle");
constexpr int AXES = 2 * MAX_EMITTERS;

__device__ inline int own_particle() { return team_lane() % PARTICLES; }
__device__ inline int own_axis() { return team_lane() / PARTICLES; }
__device__ inline float other_axis(float value) {
    return __shfl_xor_sync(WHOLE_WARP, value, PARTICLES);
}

// The sum of the data times one emitter's bell. The particle's two lanes share the rows.
__device__ inline float overlap_with(const Plane& data, float y, float scale,
                                     const float* profile) {
    float columns[BOX], overlap = 0.0f;
#pragma unroll
    for (int j = 0; j < BOX; ++j) columns[j] = from_lane(profile[j], own_particle() + PARTICLES);
#pragma unroll 1
    for (int i = own_axis(); i < BOX; i += 2) {
        float along = 0.0f;
#pragma unroll
        for (int j = 0; j < BOX; ++j) along += data.pixel[i * BOX + j] * columns[j];
        const float z = (i - y) * scale;
        overlap += bell(z * z) * along;
    }
    return __fadd_rn(overlap, other_axis(overlap));
}

// How much of the sum of squares of `data`, whose mean is 0, these positions explain.
__device__ inline float score_particle(const Plane& data, int count, const float* position,
                                       const float* emitters, float* amplitudes) {
    float profiles[MAX_EMITTERS][BOX] = {}, sums[MAX_EMITTERS] = {}, gram[at(MAX_EMITTERS, 0)] = {};
#pragma unroll
    for (int e = 0; e < MAX_EMITTERS; ++e) {
        amplitudes[e] = 0.0f;
        if (e >= count) continue;
        const float scale = reciprocal(emitters[6 * e + SIZE]);
#pragma unroll
        for (int i = 0; i < BOX; ++i) {
            const float z = (i - position[e]) * scale;
            sums[e] += profiles[e][i] = bell(z * z);
        }
        sums[e] *= other_axis(sums[e]);
        amplitudes[e] =
            overlap_with(data, from_lane(position[e], own_particle()), scale, profiles[e]);
#pragma unroll
        for (int other = 0; other <= e; ++other) {
            float product = 0.0f;
#pragma unroll
            for (int i = 0; i < BOX; ++i) product += profiles[e][i] * profiles[other][i];
            gram[at(e, other)] =
                product * other_axis(product) - sums[e] * (1.0f / PIXELS) * sums[other];
        }
        gram[at(e, e)] *= 1.001f;  // keeps two emitters in one place solvable
    }
    factorise<MAX_EMITTERS>(gram);
    float score = solve<MAX_EMITTERS>(gram, amplitudes);
#pragma unroll
    for (int e = 0; e < MAX_EMITTERS; ++e)
        if (amplitudes[e] < 0.0f) score = -fabsf(score);
    return from_lane(score, own_particle());
}

// An odd particle puts the new emitter anywhere; an even one splits a known emitter in two.
__device__ inline void start_particle(unsigned key, int count, const float* emitters,
                                      float* start) {
    const float2 pair = random_pair(key, own_particle() * AXES);
    const float r = own_axis() ? pair.y : pair.x,
                pick = random_pair(key, own_particle() * AXES + 1).x;
    const int parent = own_particle() & 1 ? -1 : int(pick * (count - 1));
    float fresh = r * (BOX - 1);
#pragma unroll
    for (int e = 0; e < MAX_EMITTERS; ++e) {
        float place = e + 1 < count ? emitters[6 * e + own_axis()] : fresh;
        if (e == parent && e + 1 < count) {
            const float offset = 2 * SPLIT * emitters[6 * e + SIZE] * (r - 0.5f);
            fresh = place + offset, place -= offset;
        }
        start[e] = clip(place, -1.0f, float(BOX));
    }
}

// Sets the positions and photons in `emitters` to the swarm's best. `data` has a mean of 0.
__device__ inline void search(const Plane& data, unsigned key, int count, float* emitters) {
    float position[MAX_EMITTERS], velocity[MAX_EMITTERS] = {}, own_best[MAX_EMITTERS];
    float best[MAX_EMITTERS], amplitudes[MAX_EMITTERS], best_amplitudes[MAX_EMITTERS] = {};
    float own_score = -INFINITE, best_score = -INFINITE;
    start_particle(key, count, emitters, position);
#pragma unroll
    for (int e = 0; e < MAX_EMITTERS; ++e) own_best[e] = best[e] = position[e];

#pragma unroll 1
    for (int iteration = 0; iteration <= ITERATIONS; ++iteration) {
#pragma unroll
        for (int e = 0; e < MAX_EMITTERS; ++e) {
            if (iteration == 0 || e >= count) continue;
            const int slot = own_particle() * AXES + 2 * e + own_axis();
            const float2 r = random_pair(key, iteration * PARTICLES * AXES + slot);
            move_particle(position[e], velocity[e], own_best[e], best[e], INERTIA, PULL * r.x,
                          PULL * r.y, SPEED_LIMIT, -1.0f, float(BOX));
        }
        const float score = score_particle(data, count, position, emitters, amplitudes);
        const float top = team_max(score);
        const int leader = first_lane(score == top) + own_axis() * PARTICLES;
        const bool improves = score > own_score, leads = top > best_score;
        own_score = fmaxf(score, own_score), best_score = fmaxf(top, best_score);
#pragma unroll
        for (int e = 0; e < MAX_EMITTERS; ++e) {
            if (improves) own_best[e] = position[e];
            if (leads && e < count) {
                best[e] = from_lane(position[e], leader);
                best_amplitudes[e] = from_lane(amplitudes[e], leader);
            }
        }
    }

    __syncwarp();  // until no lane reads `emitters`
#pragma unroll
    for (int e = 0; e < MAX_EMITTERS; ++e) {
        if (e >= count || own_particle() > 0) continue;
        float* emitter = emitters + 6 * e;
        emitter[own_axis()] = best[e];
        if (own_axis() == 0)
            emitter[PHOTONS] = best_amplitudes[e] * TWO_PI * emitter[SIZE] * emitter[SIZE];
    }
    __syncwarp();
}
