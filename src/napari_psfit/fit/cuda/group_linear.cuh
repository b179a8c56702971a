// A symmetric system in shared memory, solved by a whole warp with a row in each lane.
//
// It is linear.cuh's L D L^T, with two differences that save passes: the factors are kept as L D,
// and the right-hand side is one more row of the matrix, which `factorise` turns into L^-1 v.
#pragma once
#include "linear.cuh"
#include "team.cuh"

// The row in which an entry lies: the reverse of `at`.
__device__ inline int row_of(int entry) {
    const float square = 2 * entry + 1;
    return int(square * rsqrtf(square) - 0.5f);
}

// Replaces `matrix` by L D, with 1/D on its diagonal.
__device__ inline void factorise(float* matrix, int size) {
#pragma unroll 1
    for (int j = 0; j < size; ++j) {
        const float* above = matrix + at(j, 0);
#pragma unroll 1
        for (int i = j + team_lane(); i <= size; i += TEAM) {
            float* row = matrix + at(i, 0);
            float value = row[j];
#pragma unroll 2
            for (int k = 0; k < j; ++k) value -= row[k] * (above[k] * matrix[at(k, k)]);
            row[j] = i == j ? reciprocal(fmaxf(value, MIN_PIVOT * row[j] + 1e-20f)) : value;
        }
        __syncwarp();
    }
}

// Writes A^-1 v to `solution`, and returns v^T A^-1 v.
__device__ inline float solve(float* factors, int size, float* solution) {
    float* vector = factors + at(size, 0);
    float form = 0.0f;
    FOR_EACH (i, size) form += vector[i] * vector[i] * factors[at(i, i)];
    __syncwarp();
#pragma unroll 1
    for (int i = size - 1; i >= 0; --i) {
        const float value = vector[i] * factors[at(i, i)];
        if (team_lane() == 0) solution[i] = value;
        FOR_EACH (k, i) vector[k] -= factors[at(i, k)] * value;
        __syncwarp();
    }
    return team_sum(form);
}

// Writes (L D)^-1 to the square matrix `inverse`, a column in each lane.
template <int STRIDE>
__device__ inline void invert_factors(const float* factors, int size, float (*inverse)[STRIDE]) {
    FOR_EACH (column, size) {
#pragma unroll 1
        for (int i = 0; i < size; ++i) {
            float value = i == column ? 1.0f : 0.0f;
#pragma unroll 1
            for (int k = 0; k < i; ++k) value -= factors[at(i, k)] * inverse[k][column];
            inverse[i][column] = value * factors[at(i, i)];
        }
    }
    __syncwarp();
}

// One entry of A^-1.
template <int STRIDE>
__device__ inline float covariance_of(const float* factors, int size,
                                      const float (*inverse)[STRIDE], int a, int b) {
    float total = 0.0f;
#pragma unroll 1
    for (int i = 0; i < size; ++i)
        total += inverse[i][a] * reciprocal(factors[at(i, i)]) * inverse[i][b];
    return total;
}
