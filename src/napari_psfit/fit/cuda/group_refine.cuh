// The group fit's second stage: Levenberg-Marquardt on all emitters jointly. Twin of
// cpu/group_refine.py.
#pragma once
#include "group_model.cuh"
#include "particles.cuh"

// A parameter's bounds, and how far down and up one step may take it.
struct Limits {
    float low, high, down, up;
};

struct Outcome {
    float deviance;
    bool unsettled;
};

__device__ inline Limits limits(int parameter, float value, float least_background) {
    const int index = (parameter - PLANE) % 6;
    if (parameter < PLANE)
        return {parameter == 0 ? least_background : -INFINITE, INFINITE, INFINITE, INFINITE};
    if (index < PHOTONS) return {-1.5f, BOX + 0.5f, 1.0f, 1.0f};
    if (index == PHOTONS) return {1e-3f, INFINITE, 0.7f * value, INFINITE};
    if (index == SIZE) return {MIN_SIGMA, MAX_SIGMA * BOX, 0.3f * value, 0.3f * value};
    return {-0.25f * BOX, 0.25f * BOX, 0.4f, 0.4f};
}

__device__ inline void copy(const float* from, float* to, int count) {
    FOR_EACH (index, count) to[index] = from[index];
    __syncwarp();
}

// Stiffens the diagonal, and holds still each parameter that presses against a bound.
__device__ inline void damp(float* fisher, int terms, const float* params, float least_background,
                            float damping) {
    FOR_EACH (term, terms) {
        const float value = params[parameter_of(term)], slope = fisher[at(terms, term)];
        const Limits limit = limits(parameter_of(term), value, least_background);
        const bool pinned =
            (value <= limit.low && slope < 0.0f) || (value >= limit.high && slope > 0.0f);
        fisher[at(term, term)] += pinned ? PINNED : damping * fisher[at(term, term)];
    }
    __syncwarp();
}

// Moves `params` to the optimum, and leaves its Fisher matrix in `information`.
__device__ inline Outcome refine(const Problem& problem, float least_background, float* params,
                                 float* information) {
    __shared__ float trial[MAX_PARAMS], change[MAX_TERMS], fisher[MAX_ENTRIES];
    const int terms = problem.terms, entries = at(terms + 1, 0), size = PLANE + 6 * problem.count;
    FOR_EACH (parameter, size) {
        const Limits limit = limits(parameter, params[parameter], least_background);
        trial[parameter] = clip(params[parameter], limit.low, limit.high);
    }
    __syncwarp();

    float cost = INFINITE, deviance = INFINITE, damping = 4 * FIRST_DAMPING;
#pragma unroll 1
    for (int attempt = 0; attempt < MAX_STEPS; ++attempt) {
        const float new_deviance = fisher_sums(problem, trial, fisher);
        const float new_cost = new_deviance + add_priors(problem, trial, fisher);
        const bool better = attempt == 0 || new_cost < cost;
        damping = fmaxf(damping * (better ? 0.25f : 10.0f), MIN_DAMPING);
        if (better) {
            cost = new_cost, deviance = new_deviance;
            copy(trial, params, size);
        }
        copy(better ? fisher : information, better ? information : fisher, entries);

        damp(fisher, terms, params, least_background, damping);
        factorise(fisher, terms);
        if (!(solve(fisher, terms, change) > problem.model[TOLERANCE] + ROUNDING * cost))
            return {deviance, false};
        FOR_EACH (term, terms) {
            const int parameter = parameter_of(term);
            const auto [low, high, down, up] =
                limits(parameter, params[parameter], least_background);
            trial[parameter] = clip(params[parameter] + clip(change[term], -down, up), low, high);
        }
        __syncwarp();
    }
    return {deviance, true};
}
