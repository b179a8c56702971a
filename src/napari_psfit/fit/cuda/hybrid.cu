// The hybrid fit of one spot a ROI: swarm, refinement, then errors and a verdict. A team of lanes
// does one fit. Twin of cpu/hybrid.py; hybrid.py defines the constants in capitals.
#include "hybrid_refine.cuh"
#include "hybrid_swarm.cuh"

constexpr int ERRORS = 6, CHI2 = 12, STATUS = 13, COLUMNS = 14;
constexpr int TEAMS = THREADS / TEAM;

// The status of a fit: the first reason that applies.
__device__ inline int judge(const float* row, float usable, bool found, bool unsettled) {
    if (usable < MIN_PIXELS) return NO_DATA;
    if (!found) return NO_SPOT;
    if (fminf(row[Y], row[X]) < -0.5f || fmaxf(row[Y], row[X]) > BOX - 0.5f) return OUTSIDE_BOX;
    if (fminf(row[SIGMA_Y], row[SIGMA_X]) <= MIN_SIGMA ||
        fmaxf(row[SIGMA_Y], row[SIGMA_X]) >= MAX_SIGMA * BOX)
        return WIDTH_AT_BOUND;
    if (row[PHOTONS] < row[ERRORS + PHOTONS]) return NO_SPOT;
    if (unsettled) return NOT_CONVERGED;
    float total = row[CHI2];
#pragma unroll
    for (int index = 0; index < 6; ++index) total += row[ERRORS + index];
    return total < INFINITE ? OK : SINGULAR;
}

// Fills `out` as HybridBatch describes. `shifts` is (count, BOX, BOX) or a single value.
extern "C" __global__ void __launch_bounds__(THREADS)
    fit_hybrid(const float* __restrict__ photons, const float* __restrict__ shifts,
               const unsigned* __restrict__ keys, const float* __restrict__ centres, float reach,
               float excess, int count, float* __restrict__ out) {
    __shared__ Plane planes[TEAMS];
    __shared__ Profile columns[TEAMS][BOX];
    const int team = threadIdx.x / TEAM, place = blockIdx.x * TEAMS + team;
    const int fit = min(place, count - 1);  // spare teams repeat a fit, to keep their warp whole
    Plane& data = planes[team];
    photons += fit * PIXELS;

    const auto [usable, mean] = load_plane(photons, data);
    const Guess guess =
        search(data, mean, keys[fit], centres[2 * fit], centres[2 * fit + 1], reach);

    const Shift shift = {shifts + (HAS_SHIFT_MAP ? fit * PIXELS : 0), shifts[0]};
    const float least_shift = weigh_pixels(photons, shift, data);
    // Positions may leave the box by a pixel, so that a spot outside it shows as such.
    const float low[6] = {-1.5f,     -1.5f,    MIN_MODEL, MIN_MODEL - least_shift * 0.999f,
                          MIN_SIGMA, MIN_SIGMA};
    const float high[6] = {BOX + 0.5f, BOX + 0.5f,      INFINITE,
                           INFINITE,   MAX_SIGMA * BOX, MAX_SIGMA * BOX};
    float row[COLUMNS] = {guess.y, guess.x,     fmaxf(guess.photons, 1.0f),
                          0.0f,    guess.width, guess.width};
    // Least squares can put the background at or below zero, where the likelihood is too steep.
    row[BACKGROUND] = fmaxf(guess.background, low[BACKGROUND] + (0.05f / PIXELS) * row[PHOTONS]);
    Sums sums;
    const bool unsettled =
        refine(data, shift, reciprocal(excess), low, high, columns[team], row, sums);

    factorise<FREE>(sums.fisher);
    const float error = sqrtf(variance_of<FREE>(sums.fisher, min(team_lane(), FREE - 1)));
#pragma unroll
    for (int index = 0; index < 6; ++index) row[ERRORS + index] = from_lane(error, index);
    row[CHI2] = sums.chi2 * reciprocal(fmaxf(usable - FREE, 1.0f));
    row[STATUS] = judge(row, usable, guess.photons > MIN_MODEL, unsettled);
    if (place < count && team_lane() == 0) {
#pragma unroll
        for (int column = 0; column < COLUMNS; ++column)
            out[fit * COLUMNS + column] = finite(row[column]);
    }
}
