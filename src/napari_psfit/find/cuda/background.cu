// The kernels that match a background to each frame, and filter images. Twin of cpu/background.py.
#include "items.cuh"
#include "linear.cuh"
#include "pixels.cuh"
#include "team.cuh"

enum { LEVEL, CONTRAST, DOWN, ACROSS, MATCHED };

struct Probe {
    float slopes[MATCHED], seen, shift;
    bool is_usable;
};

__device__ inline int count_probes(const Frame& frame) {
    return RUN * min(PROBES / RUN, (frame.width + RUN - 1) / RUN * frame.height);
}

// Each is loaded anew in every round, since a frame's would not fit in registers.
__device__ inline Probe load_probe(const Frame& frame, int index, float mean) {
    const int across = (frame.width + RUN - 1) / RUN, count = count_probes(frame) / RUN;
    const int n = index / RUN, y = n * frame.height / count;
    const unsigned long long golden = n * GOLDEN;
    const int run = count == across * frame.height ? n % across : int(golden * across >> 32);
    const int wanted = run * RUN + index % RUN, x = min(wanted, frame.width - 1);
    const Reading reading = photons_at(frame, y, x);
    const float* image = frame.image + y * frame.image_row + x;
    const float down = 0.5f * (image[frame.image_row] - image[-frame.image_row]);
    return {{1.0f, image[0] - mean, down, 0.5f * (image[1] - image[-1])},
            reading.photons,
            shift_at(frame, y, x) + ONE_PHOTON,
            reading.is_usable && wanted == x};
}

// Adds a probe with a weight that fades where a molecule's light lies on the background.
__device__ inline void weigh_probe(const Probe& probe, const float* match, float excess,
                                   bool is_robust, float* products, float* pulls) {
    float expected = 0.0f;
#pragma unroll
    for (int term = 0; term < MATCHED; ++term) expected += match[term] * probe.slopes[term];
    const float residual = probe.seen - expected;
    const float variance = excess * (fmaxf(expected, 0.0f) + probe.shift);
    const float lit = fmaxf(residual * fabsf(residual) - LIT * LIT * variance, 0.0f);
    const float fade = variance + (is_robust ? 0.5f * lit : 0.0f);
    const float weight = fade < INFINITE ? variance / (fade * fade) : 0.0f;
#pragma unroll
    for (int a = 0; a < MATCHED; ++a) {
        pulls[a] += weight * probe.slopes[a] * residual;
#pragma unroll
        for (int b = 0; b <= a; ++b)
            products[at(a, b)] += weight * probe.slopes[a] * probe.slopes[b];
    }
}

// The image is moved along the parabola through three pixels.
__device__ inline void write_terms(const float* match, float mean, float* terms) {
    const float scale = fmaxf(match[CONTRAST], 1e-6f);
    terms[CONSTANT] = match[LEVEL] - scale * mean, terms[SCALE] = terms[MIDDLE] = scale;
#pragma unroll
    for (int slope = DOWN; slope <= ACROSS; ++slope) {
        float move = fminf(fmaxf(match[slope] / scale, -LONGEST_MOVE), LONGEST_MOVE);
        move = fabsf(move) > LEAST_MOVE ? move : 0.0f;
        terms[slope == DOWN ? ABOVE : LEFT] = scale * move * (move - 1.0f) / 2;
        terms[slope == DOWN ? BELOW : RIGHT] = scale * move * (move + 1.0f) / 2;
        terms[MIDDLE] -= scale * move * move;
    }
}

// A warp for each frame. `terms` are the frames' own, of which it reads only `IMAGE`.
extern "C" __global__ void follow(ITEMS, FRAME_ARGUMENTS(0) float* terms) {
    TAKE_ITEM(number, TEAM);
    const Frame frame = open_frame(FRAMES_OF(0), int(number));
    float total = 0.0f, usable = 0.0f;
    FOR_EACH (index, count_probes(frame)) {
        const Probe probe = load_probe(frame, index, 0.0f);
        if (probe.is_usable) total += probe.slopes[CONTRAST], usable += 1.0f;
    }
    const float mean = team_sum(total) / fmaxf(team_sum(usable), 1.0f);
    float match[MATCHED] = {mean, 1.0f, 0.0f, 0.0f};
#pragma unroll 1
    for (int turn = 0; turn < ROUNDS; ++turn) {
        float products[at(MATCHED, 0)] = {}, pulls[MATCHED] = {};
        FOR_EACH (index, count_probes(frame)) {
            const Probe probe = load_probe(frame, index, mean);
            if (probe.is_usable) weigh_probe(probe, match, frame.excess, turn > 0, products, pulls);
        }
#pragma unroll
        for (float& sum : products) sum = team_sum(sum);
        const float ratio =
            (fmaxf(match[LEVEL], 0.0f) + ONE_PHOTON) / (fmaxf(mean, 0.0f) + ONE_PHOTON);
#pragma unroll
        for (int term = 0; term < MATCHED; ++term) {
            const float spread =
                (term == CONTRAST ? SCALE_SPREAD : MOVE_SPREAD) * fmaxf(ratio, 1.0f);
            const float precision = 1.0f / (spread * spread);
            const float offset = match[term] - (term == CONTRAST ? ratio : 0.0f);
            pulls[term] = team_sum(pulls[term]) - (term == LEVEL ? 0.0f : precision * offset);
            products[at(term, term)] += term == LEVEL ? 1e-12f : precision;
        }
        factorise<MATCHED>(products);
        solve<MATCHED>(products, pulls);
#pragma unroll
        for (int term = 0; term < MATCHED; ++term) match[term] += finite(pulls[term]);
    }
    if (team_lane() == 0) write_terms(match, mean, terms + number * FRAME_TERMS);
}

// One of the two passes of `filter_square`: along an axis of this `length` and `stride`.
extern "C" __global__ void filter_line(ITEMS, const float* images, int length, int stride,
                                       int radius, int kind, float share, float* out) {
    TAKE_ITEM(index, 1);
    const int own = int(index / stride % length);
    const float* line = images + index - size_t(own) * stride;
    float value = line[size_t(max(own - radius, 0)) * stride];
    for (int k = own - radius + 1; k <= own + radius; ++k) {
        const float other = line[size_t(min(max(k, 0), length - 1)) * stride];
        value = kind == MEAN     ? value + other
                : kind == LOWEST ? fminf(value, other)
                                 : fmaxf(value, other);
    }
    out[index] = value * share;
}
