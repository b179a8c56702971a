// Classic PSFIT's swarm: a block for each ROI and a thread for each particle. Twin of
// cpu/classic.py. Needs BOX, THREADS (the particles, rounded up to whole warps) and MAX_PHOTONS.
#include "leader.cuh"
#include "particles.cuh"
#include "special.cuh"

enum Parameter { Y, X, AMPLITUDE, BACKGROUND, SIGMA_Y, SIGMA_X };
constexpr int PIXELS = BOX * BOX;
constexpr unsigned MODULUS = 0x7fffffffu;

// The hybrid Tausworthe generator's output for `particle`, as a state from 1 to 2^31 - 2.
__device__ inline unsigned seed_stream(unsigned key, const unsigned* seeds, int particle) {
    const unsigned* row = seeds + 3 * particle;
    const unsigned bits = ((key * row[1] + row[2]) ^ row[0]) >> 1;
    return bits == 0 || bits == MODULUS ? bits ^ 1 : bits;
}

// Park and Miller's next value in [0, 1). 2^31 is 1 modulo 2^31 - 1, so no division is needed.
__device__ inline float minstd(unsigned& stream) {
    const unsigned long long product = stream * 16807ull;
    const unsigned sum = unsigned(product & MODULUS) + unsigned(product >> 31);
    stream = (sum & MODULUS) + (sum >> 31);
    return (stream >> 7) * 0x1p-24f;
}

// The sum of squared residuals, which orders particles as the reduced chi-square does. A pixel is
// its value and its weight.
__device__ inline float score_particle(const float2* pixels, const float* here) {
    const float scale_y = reciprocal(here[SIGMA_Y]), scale_x = reciprocal(here[SIGMA_X]);
    float columns[BOX], total = 0.0f;
#pragma unroll
    for (int j = 0; j < BOX; ++j) {
        const float z = (j - here[X]) * scale_x;
        columns[j] = bell(z * z);
    }
#pragma unroll 1
    for (int i = 0; i < BOX; ++i) {
        const float z = (i - here[Y]) * scale_y, height = here[AMPLITUDE] * bell(z * z);
        float along = 0.0f;
#pragma unroll
        for (int j = 0; j < BOX; ++j) {
            const float2 pixel = pixels[i * BOX + j];
            const float residual = pixel.x - (height * columns[j] + here[BACKGROUND]);
            along += pixel.y * residual * residual;
        }
        total += along;
    }
    return total;
}

// Puts `leader` at the head of the trail, and drops the oldest best. One thread calls this.
__device__ inline void push_best(float* trail, int length, const float* leader) {
    for (int slot = length - 1; slot >= 6; --slot) trail[slot] = trail[slot - 6];
#pragma unroll
    for (int axis = 0; axis < 6; ++axis) trail[axis] = leader[axis];
}

// `rule` is w, c1, c2 and the speed limit. Fills `trails` as `ClassicBatch.search` describes.
extern "C" __global__ void __launch_bounds__(THREADS)
search_classic(const float* photons, const float* bounds, const unsigned* keys,
               const unsigned* seeds, const float* rule, int particles, int iterations, int history,
               float* trails) {
    __shared__ float2 pixels[PIXELS];
    __shared__ float low[6], high[6], trail[6 * 64];
    const size_t roi = blockIdx.x;
    const int thread = threadIdx.x, length = 6 * history;
    for (int pixel = thread; pixel < PIXELS; pixel += THREADS) {
        const float value = photons[roi * PIXELS + pixel];
        pixels[pixel] = fabsf(value) < MAX_PHOTONS ? make_float2(value, 1.0f) : make_float2(0, 0);
    }
    for (int slot = thread; slot < length; slot += THREADS) trail[slot] = INFINITE * 0.0f;  // NaN
    if (thread < 6) low[thread] = bounds[12 * roi + thread], high[thread] = bounds[12 * roi + 6 + thread];
    __syncthreads();

    // A spare thread repeats the last particle, which wins their every tie.
    unsigned stream = seed_stream(keys[roi], seeds, min(thread, particles - 1));
    float position[6], velocity[6] = {}, own_best[6] = {};
    float own_score = INFINITE, best_score = INFINITE;
#pragma unroll
    for (int axis = 0; axis < 6; ++axis)
        position[axis] = low[axis] + minstd(stream) * (high[axis] - low[axis]);

#pragma unroll 1
    for (int iteration = 0; iteration <= iterations; ++iteration) {
        if (iteration > 0) {
#pragma unroll
            for (int axis = 0; axis < 6; ++axis) {
                const float r1 = minstd(stream), r2 = minstd(stream);
                move_particle(position[axis], velocity[axis], own_best[axis], trail[axis], rule[0],
                              rule[1] * r1, rule[2] * r2, rule[3] * (high[axis] - low[axis]),
                              low[axis], high[axis]);
            }
        }
        const float score = score_particle(pixels, position);
        if (score < own_score) {
            own_score = score;
#pragma unroll
            for (int axis = 0; axis < 6; ++axis) own_best[axis] = position[axis];
        }
        const Leader<float> leader = block_leader(Leader<float>{score, thread});
        if (leader.value < best_score) {
            best_score = leader.value;
            if (thread == leader.particle) push_best(trail, length, position);
        }
        __syncthreads();
    }
    for (int slot = thread; slot < length; slot += THREADS) trails[roi * length + slot] = trail[slot];
}
