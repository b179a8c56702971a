// The likelihood of several emitters in a window, with its gradient and Fisher matrix. Twin of
// cpu/group_model.py. The PSF's header comes before this one.
//
// A block is one warp and works on one window at a time. Fits and matrices lie in shared memory.
// The window's rows lie in the block's own part of global memory, so that it may be of any size.
// A function that writes what other lanes read has a barrier before and after.
#pragma once
#include "squares.cuh"

constexpr int FIT_SIZE = COVARIANCE + ENTRIES;

struct Room {
    const float* numbers;  // the PSF's
    Window window;
    float *image, *slopes;
};

// For `size` pixels in all. The caller fills in each part's, and then calls `close_window`.
__device__ inline Room lay_parts(const float* numbers, float* space, int height, int width,
                                 int size, const Part* parts) {
    const Window window = {
        height, width, size, size, space, space + size, space + 2 * size, space + 3 * size, parts};
    return {numbers, window, space + 4 * size, space + 5 * size};
}

// For one camera.
__device__ inline Room lay_room(const float* numbers, float* space, int height, int width) {
    return lay_parts(numbers, space, height, width, part_size(height * width), nullptr);
}

// Of a fit with `count` emitters, which is also where the next one's start.
__device__ inline int terms_of(int count) { return CAMERAS + count * EMITTER_TERMS; }

// Makes the spare pixels harmless, and writes the level's slope.
__device__ inline void close_window(const Room& room) {
    const Window& window = room.window;
    FOR_EACH (pixel, window.size) {
        room.slopes[pixel] = 1.0f;
        if (pixel >= window.height * window.width)
            window.data[pixel] = window.floor[pixel] = SPARE_LIGHT, window.usable[pixel] = 0.0f;
    }
    warp_barrier();
}

// Holds an emitter fixed, or with a `sign` of -1 lets it go again.
__device__ __noinline__ void add_to_floor(const Room& room, const float* emitter, float sign) {
    warp_barrier();
    draw(room.numbers, emitter, room.window, room.image);
    FOR_EACH (pixel, room.window.size)
        room.window.floor[pixel] += sign * emitter[PHOTONS] * room.image[pixel];
    warp_barrier();
}

// Fills the Fisher matrix, the gradient and chi-square. Returns the deviance.
__device__ inline float fisher_sums(const Room& room, const float* params, int count,
                                    float* fisher) {
    const Window& window = room.window;
    const int stride = window.stride, terms = terms_of(count);
#pragma unroll 1
    for (int first = CAMERAS; first < terms; first += EMITTER_TERMS)
        draw_slopes(room.numbers, params + first, window, room.slopes + first * stride);
    float surprise = 0.0f;
    FOR_EACH (pixel, window.size) {
        float expected = window.floor[pixel];
#pragma unroll
        for (int term = 0; term < CAMERAS; ++term)
            expected += params[term] * room.slopes[term * stride + pixel];
#pragma unroll 1
        for (int term = CAMERAS + PHOTONS; term < terms; term += EMITTER_TERMS)
            expected += params[term] * room.slopes[term * stride + pixel];
        expected = fmaxf(expected, 0.5f * MIN_MODEL);
        const float seen = window.data[pixel], inverse = reciprocal(expected);
        window.weights[pixel] = window.usable[pixel] * inverse;
        room.slopes[terms * stride + pixel] = seen - expected;
        // Not the fast __logf of the ratio: its error, times the photons, would swamp a late step.
        const float ratio = fmaxf((seen - expected) * inverse, -0.9999999f);
        surprise += window.usable[pixel] * (seen * log1pf(ratio) - (seen - expected));
    }
    multiply_rows(room.slopes, terms + 1, stride, window.weights, window.size, fisher);
    return 2.0f * team_sum(surprise);
}

// Adds the priors to the Fisher matrix and the gradient. Returns their part of the cost.
__device__ inline float add_priors(const Room& room, const float* fit, const float* params,
                                   int count, float* fisher) {
    const int term = team_lane(), terms = terms_of(count);
    float cost = 0.0f;
    if (term < terms) {
        const float prior_precision = fit[PRECISIONS + term], offset = params[term] - fit[ANCHORS + term];
        const int index = (term - CAMERAS) % EMITTER_TERMS;
        Prior own = {};
        if (index >= SHAPE) own = prior(room.numbers, params + term - index, index);
        fisher[term * (SIDE + 1)] += prior_precision + own.precision;
        fisher[terms * SIDE + term] -= prior_precision * offset + own.pull;
        cost = prior_precision * offset * offset + own.cost;
    }
    warp_barrier();
    return team_sum(cost);
}

// What the priors make an emitter's shape cost.
__device__ inline float oddness(const float* numbers, const float* emitter) {
    float total = 0.0f;
#pragma unroll
    for (int index = SHAPE; index < EMITTER_TERMS; ++index)
        total += prior(numbers, emitter, index).cost;
    return total;
}

__device__ inline void clear_fit(float* fit) {
    warp_barrier();
    FOR_EACH (index, COVARIANCE) fit[index] = 0.0f;
    warp_barrier();
}

__device__ inline void copy_fit(const float* source, float* fit, int size) {
    warp_barrier();
    FOR_EACH (index, size) fit[index] = source[index];
    warp_barrier();
}
