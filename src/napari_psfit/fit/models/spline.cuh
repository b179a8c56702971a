// The PSF as measured: a cubic B-spline. Twin of spline.py.
//
// Each lane takes the three passes, z, y and then x, for its own pixel. Neighbouring lanes read
// neighbouring coefficients.
#pragma once
#include "base.cuh"

// The first of the four knots around a place, their weights, and the slopes of those.
struct Weights {
    int first;
    float value[4], slope[4];
};

__device__ inline Weights weights_at(float place) {
    const float whole = floorf(place), t = place - whole, s = 1.0f - t;
    return {int(whole) - 1,
            {s * s * s * (1.0f / 6), t * t * (t / 2 - 1.0f) + 2.0f / 3,
             s * s * (s / 2 - 1.0f) + 2.0f / 3, t * t * t * (1.0f / 6)},
            {-s * s / 2, t * (1.5f * t - 2.0f), s * (2.0f - 1.5f * s), t * t / 2}};
}

// Where an emitter lies among the nodes. A window that is no part of a frame is amid them.
__device__ inline float node_along(const float* numbers, const Window& window, int axis,
                                   float place) {
    const float last = numbers[LAST_NODE + axis];
    if (!window.parts) return last / 2;
    const int corner = axis ? window.parts->pixels.left : window.parts->pixels.top;
    const float pixel = place + corner + numbers[CORNER + axis];
    return fminf(fmaxf(pixel * numbers[NODES_A_PIXEL + axis], 0.0f), last);
}

// The four nodes around an emitter: where the first starts, the ways to the others, and shares.
struct Nodes {
    int first, right, down;
    float y, x;
};

__device__ inline Nodes nodes_around(const float* numbers, const float* emitter,
                                     const Window& window) {
    const float y = node_along(numbers, window, 0, emitter[Y]);
    const float x = node_along(numbers, window, 1, emitter[X]);
    const int row = min(int(y), int(numbers[LAST_NODE]) - 1);
    const int column = min(int(x), int(numbers[LAST_NODE + 1]) - 1);
    const int right = int(numbers[NODE_SIZE]), down = right * (int(numbers[LAST_NODE + 1]) + 1);
    return {row * down + column * right, right, down, y - row, x - column};
}

__device__ inline float between_nodes(const float* knot, const Nodes& nodes) {
    const float *above = knot + nodes.first, *below = above + nodes.down;
    const float top = above[0] + nodes.x * (above[nodes.right] - above[0]);
    return top + nodes.y * (below[0] + nodes.x * (below[nodes.right] - below[0]) - top);
}

template <bool WITH_SLOPES>
__device__ inline void interpolate(const float* numbers, const float* emitter, const Window& window,
                                   float* out) {
    const int fineness = int(numbers[FINENESS]), halve = fineness >> 1;
    const int rows = int(numbers[KNOT_ROWS]), columns = int(numbers[KNOT_COLUMNS]);
    const int line = fineness * columns, plane_size = rows * line;
    const Weights z = weights_at(emitter[DEPTH] + 2.0f);
    const Weights y = weights_at(numbers[CENTRE] - fineness * emitter[Y]);
    const Weights x = weights_at(numbers[CENTRE] - fineness * emitter[X]);
    const float* knots = numbers + COEFFICIENTS + z.first * plane_size;
    const Nodes nodes = VARIES ? nodes_around(numbers, emitter, window) : Nodes{};
    FOR_EACH (pixel, window.size) {
        const int row = y.first + fineness * (pixel / window.width);
        const int column = x.first + fineness * (pixel % window.width);
        float share = 0.0f, by_y = 0.0f, by_x = 0.0f, by_z = 0.0f;
        if (min(row, column) >= 0 && max(row, column) <= rows - 4) {  // else the pixel is dark
#pragma unroll
            for (int j = 0; j < 4; ++j) {
                const int across = ((column + j) & halve) * columns + ((column + j) >> halve);
                float value = 0.0f, slope_y = 0.0f, slope_z = 0.0f;
#pragma unroll
                for (int i = 0; i < 4; ++i) {
                    float flat = 0.0f, flat_z = 0.0f;
#pragma unroll
                    for (int k = 0; k < 4; ++k) {
                        const float* at = knots + k * plane_size + (row + i) * line + across;
                        const float knot = VARIES ? between_nodes(at, nodes) : *at;
                        flat += z.value[k] * knot, flat_z += z.slope[k] * knot;
                    }
                    value += y.value[i] * flat;
                    slope_y += y.slope[i] * flat, slope_z += y.value[i] * flat_z;
                }
                share += x.value[j] * value, by_x += x.slope[j] * value;
                by_y += x.value[j] * slope_y, by_z += x.value[j] * slope_z;
            }
        }
        out[(WITH_SLOPES ? PHOTONS * window.stride : 0) + pixel] = share;
        if (WITH_SLOPES) {
            out[Y * window.stride + pixel] = -fineness * emitter[PHOTONS] * by_y;
            out[X * window.stride + pixel] = -fineness * emitter[PHOTONS] * by_x;
            out[DEPTH * window.stride + pixel] = emitter[PHOTONS] * by_z;
        }
    }
}

__device__ inline void draw(const float* numbers, const float* emitter, const Window& window,
                            float* out) {
    interpolate<false>(numbers, emitter, window, out);
}

struct Phase {
    int first, phase;  // of the nearest sketch
};

__device__ inline Phase phase_of(float place, int side) {
    const float pixel = floorf(place + 0.5f);
    return {int(pixel) - side / 2, min(int((place + 0.5f - pixel) * PHASES), PHASES - 1)};
}

__device__ inline void sketch(const float* numbers, const float* emitter, const Window& window,
                              float* out) {
    const int side = int(numbers[SKETCH_SIDE]),
              plane = int(emitter[DEPTH] / numbers[SKETCH_PLANES]);
    const Phase y = phase_of(emitter[Y], side), x = phase_of(emitter[X], side);
    const float* image = numbers + int(numbers[SKETCHES]) +
                         ((plane * PHASES + y.phase) * PHASES + x.phase) * side * side;
    FOR_EACH (pixel, window.size) {
        const int i = pixel / window.width - y.first, j = pixel % window.width - x.first;
        out[pixel] = min(i, j) >= 0 && max(i, j) < side ? image[i * side + j] : 0.0f;
    }
}

__device__ inline void draw_slopes(const float* numbers, const float* emitter, const Window& window,
                                   float* slopes) {
    interpolate<true>(numbers, emitter, window, slopes);
}

__device__ inline Limits limits(const float* numbers, const float*, int) {
    return {numbers[LOWEST], numbers[HIGHEST], numbers[LONGEST]};
}

__device__ inline Prior prior(const float*, const float*, int) { return {0.0f, 0.0f, 0.0f}; }

__device__ inline void shape_at(const float* numbers, float depth, float* emitter) {
    emitter[DEPTH] = numbers[LOWEST] + depth * (numbers[HIGHEST] - numbers[LOWEST]);
}

__device__ inline float extent(const float* numbers, const float*) { return numbers[REACH]; }
