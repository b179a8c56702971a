// The two kernels of a large swarm's iteration that know nothing of the function.
#include "flight.cuh"

// A thread for each particle.
extern "C" __global__ void __launch_bounds__(THREADS)
move_swarm(double* state, double* best, int particles, int size, const double* values,
           unsigned key, const double* rule, const double* bounds, int iteration) {
    const int particle = blockIdx.x * THREADS + threadIdx.x;
    if (particle < particles)
        move({state, best, particles, size}, particle, values[particle], key, iteration, rule, bounds);
}

// One block.
extern "C" __global__ void __launch_bounds__(THREADS)
reduce_swarm(double* state, double* best, int particles, int size, const double* values,
             double* trail, int row) {
    const Swarm swarm = {state, best, particles, size};
    reduce(swarm, values);
    log_best(swarm, trail, row);
}
