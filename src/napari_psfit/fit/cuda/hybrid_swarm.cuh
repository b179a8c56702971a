// The hybrid fit's first stage: a small swarm finds one spot's position and width, with a
// particle in each lane of the team. Twin of cpu/hybrid_swarm.py.
#pragma once
#include "particles.cuh"
#include "pixels.cuh"

static_assert(PARTICLES == TEAM, "each lane carries one particle");

struct Score {
    float explained, amplitude, background;
};

struct Guess {
    float y, x, width, photons, background;
};

// How much of the sum of squares a round spot explains, with its amplitude and background.
__device__ inline Score score_particle(const Plane& data, float mean, float y, float x,
                                       float width) {
    const float scale = reciprocal(width);
    float columns[BOX], sum_x = 0.0f, square_x = 0.0f;
#pragma unroll
    for (int j = 0; j < BOX; ++j) {
        const float z = (j - x) * scale;
        columns[j] = bell(z * z);
        sum_x += columns[j];
        square_x += columns[j] * columns[j];
    }
    float sum_y = 0.0f, square_y = 0.0f, overlap = 0.0f;
#pragma unroll  // so that the pixels load four at a time
    for (int i = 0; i < BOX; ++i) {
        float along = data.pixel[i * BOX] * columns[0];
#pragma unroll
        for (int j = 1; j < BOX; ++j) along += data.pixel[i * BOX + j] * columns[j];
        const float z = (i - y) * scale, value = bell(z * z);
        sum_y += value;
        square_y += value * value;
        overlap += value * along;
    }
    const float total = sum_y * sum_x, spot_mean = total * (1.0f / PIXELS);
    const float covariance = overlap - total * mean;
    const float amplitude = covariance * reciprocal(square_y * square_x - total * spot_mean);
    return {amplitude * fabsf(covariance), amplitude, mean - amplitude * spot_mean};
}

// Particle 0 starts in the middle; the rest on a jittered lattice that covers the bounds.
__device__ inline float start_particle(unsigned key, int particle, int axis, float low,
                                       float high) {
    const float jitter = random_pair(key, 3 * particle + axis).x;
    const int cell = particle * (2 * axis + 1) % PARTICLES;
    const float part = particle == 0 ? 0.5f : (cell + jitter) * (1.0f / PARTICLES);
    return low + part * (high - low);
}

// The swarm's best spot within `reach` of the centre.
__device__ inline Guess search(const Plane& data, float mean, unsigned key, float centre_y,
                               float centre_x, float reach) {
    const int particle = team_lane();
    const float low[3] = {fmaxf(centre_y - reach, 0.0f), fmaxf(centre_x - reach, 0.0f), NARROWEST};
    const float high[3] = {fminf(centre_y + reach, BOX - 1.0f), fminf(centre_x + reach, BOX - 1.0f),
                           WIDEST * BOX};
    float position[3], velocity[3] = {}, own_best[3], best[3];
#pragma unroll
    for (int axis = 0; axis < 3; ++axis) {
        position[axis] = own_best[axis] =
            start_particle(key, particle, axis, low[axis], high[axis]);
        best[axis] = low[axis];
    }
    float own_score = -INFINITE;
    Score record = {-INFINITE, 0.0f, mean};

#pragma unroll 1
    for (int iteration = 0; iteration <= ITERATIONS; ++iteration) {
        if (iteration > 0) {
#pragma unroll
            for (int axis = 0; axis < 3; ++axis) {
                const float2 r = random_pair(key, 3 * (iteration * PARTICLES + particle) + axis);
                move_particle(position[axis], velocity[axis], own_best[axis], best[axis], INERTIA,
                              PULL * r.x, PULL * r.y, SPEED_LIMIT * (high[axis] - low[axis]),
                              low[axis], high[axis]);
            }
        }
        const Score score = score_particle(data, mean, position[0], position[1], position[2]);
        const float top = team_max(score.explained);
        const int leader = first_lane(score.explained == top);
        const bool improves = score.explained > own_score, leads = top > record.explained;
        const Score leading = {top, from_lane(score.amplitude, leader),
                               from_lane(score.background, leader)};
        if (improves) own_score = score.explained;
        if (leads) record = leading;
#pragma unroll
        for (int axis = 0; axis < 3; ++axis) {
            const float there = from_lane(position[axis], leader);
            if (improves) own_best[axis] = position[axis];
            if (leads) best[axis] = there;
        }
    }
    const float width = best[2];
    return {best[0], best[1], width, record.amplitude * TWO_PI * width * width, record.background};
}
