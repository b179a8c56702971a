// The Gaussian PSF. Twin of gaussian.py.
#pragma once
#include "base.cuh"

// The inverse covariance's entries xx, xy and yy, and the peak's share of the photons.
struct Precision {
    float a, b, c, peak;
};

__device__ inline float stretch_of(const float* emitter) {
    return SHAPE_TERMS > 1 ? emitter[STRETCH] : 0.0f;
}
__device__ inline float shear_of(const float* emitter) {
    return SHAPE_TERMS > 2 ? emitter[SHEAR] : 0.0f;
}

__device__ inline Precision precision_of(const float* numbers, const float* emitter) {
    const float size = emitter[SIZE], stretch = stretch_of(emitter), shear = shear_of(emitter);
    // The covariance is [[t + p, q], [q, t - p]].
    const float t = size * size + stretch * stretch + shear * shear + PIXEL_VARIANCE;
    const float p = 2.0f * size * (stretch * numbers[COS] - shear * numbers[SIN]);
    const float q = 2.0f * size * (stretch * numbers[SIN] + shear * numbers[COS]);
    const float root = rsqrtf(t * t - p * p - q * q), inverse = root * root;
    return {(t - p) * inverse, -q * inverse, (t + p) * inverse, root * (1.0f / TWO_PI)};
}

struct Parts {
    float core, wings;
};

// At this squared distance in widths. The core is the wings' shape to the power BROAD.
__device__ inline Parts core_and_wings(const float* numbers, float square) {
    const float broad = bell(numbers[SHARPNESS] * square), core = broad * broad * (broad * broad);
    return {numbers[CORE] * (core * core), numbers[WINGS] * broad};
}

__device__ inline void draw(const float* numbers, const float* emitter, const Window& window,
                            float* out) {
    const auto [a, b, c, peak] = precision_of(numbers, emitter);
    FOR_EACH (pixel, window.size) {
        const float dy = pixel / window.width - emitter[Y], dx = pixel % window.width - emitter[X];
        const auto [core, wings] =
            core_and_wings(numbers, dx * (a * dx + 2.0f * b * dy) + c * dy * dy);
        out[pixel] = peak * (core + wings);
    }
}

__device__ inline void sketch(const float* numbers, const float* emitter, const Window& window,
                              float* out) {
    (draw)(numbers, emitter, window, out);
}

__device__ inline void draw_slopes(const float* numbers, const float* emitter, const Window& window,
                                   float* slopes) {
    const auto [a, b, c, peak] = precision_of(numbers, emitter);
    const float size = emitter[SIZE], stretch = stretch_of(emitter), shear = shear_of(emitter);
    const float cos = numbers[COS], sin = numbers[SIN];
    FOR_EACH (pixel, window.size) {
        const float dy = pixel / window.width - emitter[Y], dx = pixel % window.width - emitter[X];
        const float u = a * dx + b * dy, v = b * dx + c * dy;
        const auto [core, wings] = core_and_wings(numbers, dx * u + dy * v);
        const float share = peak * (core + wings), whole = emitter[PHOTONS] * share;
        const float light = emitter[PHOTONS] * peak * numbers[SHARPNESS] * (BROAD * core + wings);
        const float by_t = light * (u * u + v * v) - whole * (a + c);
        const float by_p = light * (u * u - v * v) - whole * (a - c);
        const float by_q = 2.0f * (light * u * v - whole * b);
        const float along = cos * by_p + sin * by_q, diagonal = cos * by_q - sin * by_p;
        const float all[PARAMETERS] = {light * v,
                                       light * u,
                                       share,
                                       size * by_t + stretch * along + shear * diagonal,
                                       stretch * by_t + size * along,
                                       shear * by_t + size * diagonal};
#pragma unroll
        for (int index = 0; index < OWN_TERMS; ++index)
            slopes[index * window.stride + pixel] = all[index];
    }
}

__device__ inline Limits limits(const float* numbers, const float* emitter, int index) {
    const float longest = LONGEST_STEP * emitter[SIZE], spare = emitter[SIZE] - MIN_SIGMA;
    if (index == SIZE) return {MIN_SIGMA, numbers[WIDEST], longest};
    const float other = SHAPE_TERMS > 2 ? emitter[STRETCH + SHEAR - index] : 0.0f;
    const float room = sqrtf(fmaxf(spare * spare - other * other, 0.0f));
    return {-room, room, longest};
}

__device__ inline Prior prior(const float* numbers, const float* emitter, int index) {
    if (index > SIZE) {
        const float offset = emitter[index], precision = numbers[STRETCH_PRECISION];
        return {precision * offset * offset, precision * offset, precision};
    }
    const float offset = emitter[SIZE] - numbers[TYPICAL];
    const float scale = numbers[SIZE_PRECISION] / numbers[TAIL], square = scale * offset * offset;
    const float precision = scale * (numbers[TAIL] + 1.0f) / (1.0f + square);
    return {(numbers[TAIL] + 1.0f) * log1pf(square), precision * offset, precision};
}

__device__ inline void shape_at(const float* numbers, float, float* emitter) {
#pragma unroll
    for (int index = SIZE; index < OWN_TERMS; ++index)
        emitter[index] = index == SIZE ? numbers[TYPICAL] : 0.0f;
}

__device__ inline float extent(const float*, const float* emitter) {
    return EXTENT * (emitter[SIZE] + (fabsf(stretch_of(emitter)) + fabsf(shear_of(emitter))) / 2);
}
