// The kernels of `minimize` that call `model`, which the prelude defines. Twin of
// cpu/minimize_kernels.py.
#include "flight.cuh"

__device__ inline double evaluate(const Swarm& swarm, int particle) {
    double params[PARAMETERS], value;
#pragma unroll
    for (int axis = 0; axis < PARAMETERS; ++axis) params[axis] = swarm.at(axis, particle);
    model<false>(params, nullptr, &value);
    return value;
}

// A thread for each particle.
extern "C" __global__ void __launch_bounds__(THREADS)
evaluate_swarm(double* state, int particles, double* values) {
    const int particle = blockIdx.x * THREADS + threadIdx.x;
    if (particle < particles)
        values[particle] = evaluate({state, nullptr, particles, PARAMETERS}, particle);
}

// One block runs `count` iterations of a small swarm, and logs the best of each.
extern "C" __global__ void __launch_bounds__(THREADS, 1)
iterate_swarm(double* state, double* best, int particles, double* values, unsigned key,
              const double* rule, const double* bounds, int first, int count, double* trail) {
    const Swarm swarm = {state, best, particles, PARAMETERS};
    for (int row = 0; row < count; ++row) {
        for (int particle = threadIdx.x; particle < particles; particle += blockDim.x) {
            move(swarm, particle, values[particle], key, first + row, rule, bounds);
            values[particle] = evaluate(swarm, particle);
        }
        reduce(swarm, values);
        log_best(swarm, trail, row);
    }
}
