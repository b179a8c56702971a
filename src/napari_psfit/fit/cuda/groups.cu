// The joint fit of several emitters a ROI: swarm, refinement, then errors. A block is one warp and
// does one ROI, so it takes no more steps than that ROI needs. Twin of cpu/groups.py; groups.py
// defines the constants in capitals.
#include "group_refine.cuh"
#include "group_swarm.cuh"

// Takes the fixed emitters and then the mean from `data`, and returns that mean.
__device__ inline float remove_known(const float* known, Plane& data) {
    float total = 0.0f;
    for (int pixel = team_lane(); pixel < PIXELS; pixel += TEAM)
        total += data.pixel[pixel] -= known[pixel];
    const float mean = team_sum(total) * (1.0f / PIXELS);
    for (int pixel = team_lane(); pixel < PIXELS; pixel += TEAM) data.pixel[pixel] -= mean;
    __syncwarp();
    return mean;
}

// The light that the emitters leave, counting half of one whose centre is at the rim.
__device__ inline void start_background(int count, float* params, float mean, float least) {
    float light = 0.0f;
    if (team_lane() < count) {
        float* emitter = params + PLANE + 6 * team_lane();
        emitter[PHOTONS] = fmaxf(emitter[PHOTONS], 1.0f);
        const float inset =
            fminf(fminf(emitter[Y], emitter[X]), BOX - 1 - fmaxf(emitter[Y], emitter[X]));
        light = emitter[PHOTONS] * (inset < 0.5f ? 0.5f : 1.0f);
    }
    light = team_sum(light) * (1.0f / PIXELS);
    if (team_lane() < PLANE)
        params[team_lane()] = team_lane() == 0 ? fmaxf(mean - light, least + 0.05f * light) : 0.0f;
    __syncwarp();
}

// Writes the parameters, and what is wanted of the inverse Fisher matrix, into a result row.
__device__ inline void write_errors(const Problem& problem, const float* params, float* information,
                                    int places, float* row) {
    factorise(information, problem.terms);
    invert_factors(information, problem.terms, problem.slopes);
    const auto covariance = [&](int a, int b) {
        return finite(covariance_of(information, problem.terms, problem.slopes, a, b));
    };
    if (team_lane() == 0)
        row[BACKGROUND] = finite(params[0]), row[BACKGROUND_VARIANCE] = covariance(0, 0);
    FOR_EACH (column, places * EMITTER_COLUMNS) {
        const int e = column / EMITTER_COLUMNS, index = column % EMITTER_COLUMNS;
        int a = index - VARIANCES, b = a;
        if (index >= SIZE_STRETCH) {
            a = index == STRETCH_SHEAR ? STRETCH : SIZE;
            b = index == SIZE_STRETCH ? STRETCH : SHEAR;
        }
        const int first = BACKGROUND_TERMS + e * EMITTER_TERMS;
        float value = 0.0f;
        if (e < problem.count && b < EMITTER_TERMS)
            value =
                b < 0 ? finite(params[PLANE + 6 * e + index]) : covariance(first + a, first + b);
        row[GROUP_COLUMNS + column] = value;
    }
}

// Fills `out` as GroupBatch describes. `shifts` is (blocks, BOX, BOX) or a single value.
// Asking for just 8 blocks at once leaves every register free, or the compiler would spill a few.
extern "C" __global__ void __launch_bounds__(TEAM, 8)
    fit_groups(const float* __restrict__ photons, const float* __restrict__ shifts,
               const float* __restrict__ known, const unsigned* __restrict__ keys,
               const float* __restrict__ starts, const float* __restrict__ counts,
               const float* __restrict__ model, int places, float excess, int searches,
               float* __restrict__ out) {
    __shared__ Plane data, floor;
    __shared__ __align__(16) Slopes slopes[MAX_TERMS + 1];
    __shared__ float params[MAX_PARAMS], information[MAX_ENTRIES];
    const int fit = blockIdx.x, count = int(counts[fit]);
    photons += fit * PIXELS, known += fit * PIXELS;
    float* row = out + fit * (GROUP_COLUMNS + places * EMITTER_COLUMNS);

    const float usable = load_plane(photons, data).usable, mean = remove_known(known, data);
    copy(starts + fit * places * 6, params + PLANE, 6 * count);
    if (searches) search(data, keys[fit], count, params + PLANE);

    const Shift shift = {shifts + (HAS_SHIFT_MAP ? fit * PIXELS : 0), shifts[0]};
    for (int pixel = team_lane(); pixel < PIXELS; pixel += TEAM)
        floor.pixel[pixel] = known[pixel] + shift[pixel];
    const float least_background = MIN_MODEL - weigh_pixels(photons, shift, data) * 0.999f;
    const int terms = BACKGROUND_TERMS + count * EMITTER_TERMS;
    const Problem problem = {data, floor, slopes, model, excess, count, terms};
    start_background(count, params, mean, least_background);
    const auto [deviance, unsettled] = refine(problem, least_background, params, information);

    write_errors(problem, params, information, places, row);
    if (team_lane() == 0) {
        row[DEVIANCE] = fminf(deviance, 1e30f);
        row[CHI2] = finite(information[at(terms, terms)] * reciprocal(fmaxf(usable - terms, 1.0f)));
        row[USABLE] = usable, row[UNSETTLED] = unsettled;
    }
}
