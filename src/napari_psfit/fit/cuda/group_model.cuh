// The likelihood of several emitters on a plane, with its gradient and Fisher matrix. Twin of
// cpu/group_model.py.
//
// `params` holds the background, its slopes in y and x, and six numbers for each emitter. The
// fitted ones among them are the terms, in the same order. The gradient is kept as one more row
// of the Fisher matrix, and chi-square as that row's diagonal entry.
#pragma once
#include "group_linear.cuh"
#include "pixels.cuh"

constexpr int MAX_PARAMS = PLANE + 6 * MAX_EMITTERS;
constexpr int MAX_TERMS = BACKGROUND_TERMS + EMITTER_TERMS * MAX_EMITTERS;
constexpr int MAX_ENTRIES = at(MAX_TERMS + 1, 0);

// For each term, its derivative at the 32 pixels in hand. The padding spreads rows over the banks.
using Slopes = float[TEAM + 4];

// One ROI. `data` and `floor` include the shift, and `floor` the fixed emitters.
struct Problem {
    const Plane &data, &floor;
    Slopes* slopes;
    const float* model;  // GroupModel.packed
    float excess;
    int count, terms;
};

__device__ inline int parameter_of(int term) {
    const int rest = term - BACKGROUND_TERMS;
    return rest < 0 ? term : PLANE + 6 * (rest / EMITTER_TERMS) + rest % EMITTER_TERMS;
}

// Returns an emitter's light at pixel (i, j), and writes its derivatives in this lane's column.
__device__ inline float add_emitter(const float* emitter, int i, int j, float cos, float sin,
                                    Slopes* slopes) {
    const float size = emitter[SIZE], stretch = emitter[STRETCH], shear = emitter[SHEAR];
    // The covariance along and across the angle is [[t + p, q], [q, t - p]].
    float t = size * size + stretch * stretch + shear * shear + 1.0f / 12;
    float p = 2.0f * size * stretch, q = 2.0f * size * shear;
    const float root = rsqrtf(t * t - p * p - q * q), inverse = root * root;
    t *= inverse, p *= inverse, q *= inverse;
    const float dy = i - emitter[Y], dx = j - emitter[X];
    const float along = dx * cos + dy * sin, across = dy * cos - dx * sin;
    const float u = (t - p) * along - q * across, v = (t + p) * across - q * along;
    const float share = root * (1.0f / TWO_PI) * bell(along * u + across * v);
    const float light = emitter[PHOTONS] * share;
    const float by_t = light * (u * u + v * v - 2.0f * t),
                by_p = light * (u * u - v * v + 2.0f * p);
    const float by_q = light * 2.0f * (u * v + q);
    const float all[6] = {light * (u * sin + v * cos),
                          light * (u * cos - v * sin),
                          share,
                          size * by_t + stretch * by_p + shear * by_q,
                          stretch * by_t + size * by_p,
                          shear * by_t + size * by_q};
#pragma unroll
    for (int index = 0; index < EMITTER_TERMS; ++index) slopes[index][team_lane()] = all[index];
    return light;
}

// Writes this lane's column of derivatives and its residual, each over the pixel's standard
// deviation. Returns half the pixel's deviance, times the excess factor.
__device__ inline float add_pixel(const Problem& problem, const float* params, int place) {
    const int lane = team_lane(), pixel = min(place, PIXELS - 1), i = pixel / BOX, j = pixel % BOX;
    const float plane[PLANE] = {1.0f, float(i - BOX / 2), float(j - BOX / 2)};
    float model =
        problem.floor.pixel[pixel] + params[0] + params[1] * plane[1] + params[2] * plane[2];
#pragma unroll 1
    for (int e = 0; e < problem.count; ++e)
        model += add_emitter(params + PLANE + 6 * e, i, j, problem.model[COS], problem.model[SIN],
                             problem.slopes + BACKGROUND_TERMS + e * EMITTER_TERMS);
    const float seen = problem.data.pixel[pixel], expected = fmaxf(model, 0.5f * MIN_MODEL);
    const bool counts = place < PIXELS && seen != UNUSABLE;
    const float scale = counts ? rsqrtf(expected * problem.excess) : 0.0f,
                residual = seen - expected;
#pragma unroll
    for (int term = 0; term < BACKGROUND_TERMS; ++term)
        problem.slopes[term][lane] = scale * plane[term];
#pragma unroll 1
    for (int term = BACKGROUND_TERMS; term < problem.terms; ++term)
        problem.slopes[term][lane] *= scale;
    problem.slopes[problem.terms][lane] = scale * residual;
    // Not the fast __logf of the ratio: its error, times the photons, would swamp a late step's
    // gain.
    const float ratio = fmaxf(residual * reciprocal(expected), -0.9999999f);
    return counts ? seen * log1pf(ratio) - residual : 0.0f;
}

// Adds the pixels in hand to the Fisher matrix, an entry in each lane.
__device__ inline void add_products(const Problem& problem, float* fisher) {
    FOR_EACH (entry, at(problem.terms + 1, 0)) {
        const int a = row_of(entry);
        const auto* first = reinterpret_cast<const float4*>(problem.slopes[a]);
        const auto* second = reinterpret_cast<const float4*>(problem.slopes[entry - at(a, 0)]);
        float total = 0.0f;
#pragma unroll
        for (int k = 0; k < TEAM / 4; ++k) {
            const float4 m = first[k], n = second[k];
            total += m.x * n.x, total += m.y * n.y, total += m.z * n.z, total += m.w * n.w;
        }
        fisher[entry] += total;
    }
}

// Fills the Fisher matrix, the gradient and chi-square. Returns the deviance.
__device__ inline float fisher_sums(const Problem& problem, const float* params, float* fisher) {
    FOR_EACH (entry, at(problem.terms + 1, 0)) fisher[entry] = 0.0f;
    float surprise = 0.0f;
#pragma unroll 1
    for (int first = 0; first < PIXELS; first += TEAM) {
        surprise += add_pixel(problem, params, first + team_lane());
        __syncwarp();
        add_products(problem, fisher);
        __syncwarp();
    }
    return team_sum(surprise) * 2.0f * reciprocal(problem.excess);
}

// Adds the priors to the Fisher matrix and the gradient. Returns their part of the cost.
__device__ inline float add_priors(const Problem& problem, const float* params, float* fisher) {
    float cost = 0.0f;
    FOR_EACH (term, problem.terms) {
        const int parameter = parameter_of(term), index = (parameter - PLANE) % 6;
        float offset = params[parameter], precision;
        if (parameter >= PLANE && index == SIZE) {
            offset -= problem.model[PACKED_SIZE];
            precision = problem.model[SIZE_PRECISION] * (1.0f / TAIL);
            const float square = precision * offset * offset;
            precision *= (TAIL + 1.0f) * reciprocal(1.0f + square);
            cost += (TAIL + 1.0f) * log1pf(square);
        } else if (parameter < PLANE ? parameter > 0 : index >= STRETCH) {
            precision = problem.model[parameter < PLANE ? SLOPE_PRECISION : STRETCH_PRECISION];
            cost += precision * offset * offset;
        } else {
            continue;
        }
        fisher[at(term, term)] += precision;
        fisher[at(problem.terms, term)] -= precision * offset;
    }
    __syncwarp();
    return team_sum(cost);
}
