// One move of the general swarm, and the choice of its best. Twin of cpu/flight.py.
#pragma once
#include "leader.cuh"
#include "particles.cuh"

#define WORST __longlong_as_double(0x7ff0000000000000ll)

struct Swarm {
    double* state;  // (rows, particles): position, velocity and own best, then the own best value
    double* best;   // position, then value
    int particles, size;

    __device__ double& at(int row, int particle) const {
        return state[size_t(row) * particles + particle];
    }
};

// Notes the `value` of the present position, and moves on. `rule` is w, c1, c2 and the velocity
// limit as a part of the range. Until the swarm has a finite value, its particles land anywhere.
__device__ inline void move(const Swarm& swarm, int particle, double value, unsigned key,
                            int iteration, const double* rule, const double* bounds) {
    const int size = swarm.size;
    const unsigned turn = unsigned(iteration) * swarm.particles + particle;
    double& own_value = swarm.at(3 * size, particle);
    const bool improves = value < own_value || own_value == WORST, lost = swarm.best[size] == WORST;
    if (value < own_value) own_value = value;
    for (int axis = 0; axis < size; ++axis) {
        const double low = bounds[2 * axis], high = bounds[2 * axis + 1];
        double position = swarm.at(axis, particle), velocity = swarm.at(size + axis, particle);
        double& own_best = swarm.at(2 * size + axis, particle);
        if (improves) own_best = position;
        const float2 r = random_pair(key, turn * size + axis);
        move_particle(position, velocity, own_best, swarm.best[axis], rule[0], rule[1] * r.x,
                      rule[2] * r.y, rule[3] * (high - low), low, high);
        if (position == low || position == high) velocity *= REBOUND;
        swarm.at(axis, particle) = lost ? low + (r.x + r.y * 0x1p-16) * (high - low) : position;
        swarm.at(size + axis, particle) = lost ? 0.0 : velocity;
    }
}

// Lets the first of the lowest values take over the swarm's best, if it is lower still. A whole
// block calls this. A thread reads only the values of the particles that it would move.
__device__ inline void reduce(const Swarm& swarm, const double* values) {
    const double record = swarm.best[swarm.size];
    Leader<double> leader = {WORST, 0};
    for (int particle = threadIdx.x; particle < swarm.particles; particle += blockDim.x)
        if (values[particle] < leader.value) leader = {values[particle], particle};
    leader = block_leader(leader);
    if (leader.value < record)
        for (int row = threadIdx.x; row <= swarm.size; row += blockDim.x)
            swarm.best[row] = row < swarm.size ? swarm.at(row, leader.particle) : leader.value;
    __syncthreads();
}

// Writes the swarm's best as one row of `trail`. A whole block calls this.
__device__ inline void log_best(const Swarm& swarm, double* trail, int row) {
    for (int column = threadIdx.x; column <= swarm.size; column += blockDim.x)
        trail[size_t(row) * (swarm.size + 1) + column] = swarm.best[column];
}
