// Drawing the light of a frame's emitters. Twin of cpu/light.py. The PSF's header comes first.
//
// A warp takes a tile, and adds its frame's emitters in their order. So no sum depends on timing.
#include "items.cuh"
#include "pixels.cuh"

// `firsts` says where each frame's emitters start. `images` have a rim, and so have `rows` and
// `columns`.
extern "C" __global__ void __launch_bounds__(THREADS)
    add_light(ITEMS, const float* numbers, const float* emitters, const int* firsts, int reach,
              int rows, int columns, int stride, float* images) {
    __shared__ float all_shares[THREADS / TEAM][TILE * TILE];
    TAKE_ITEM(tile, TEAM);
    float* shares = all_shares[threadIdx.x / TEAM];
    const Pixel place = pixel_at(tile, (rows + TILE - 1) / TILE, (columns + TILE - 1) / TILE);
    const auto lit_by = [&](const float* emitter) {
        const int y = int(emitter[Y] + 1.5f), x = int(emitter[X] + 1.5f);
        const int top = max(y - reach, TILE * place.y), left = max(x - reach, TILE * place.x);
        return Rectangle{top, left, min(min(y + reach + 1, TILE * (place.y + 1)), rows) - top,
                         min(min(x + reach + 1, TILE * (place.x + 1)), columns) - left};
    };
    const int last = firsts[place.number + 1];
#pragma unroll 1
    for (int first = firsts[place.number]; first < last; first += TEAM) {
        const float* own = emitters + size_t(min(first + team_lane(), last - 1)) * COLUMNS;
        const bool is_near = first + team_lane() < last && own[STATE] != DROPPED &&
                             min(lit_by(own).height, lit_by(own).width) > 0;
#pragma unroll 1
        for (unsigned votes = warp_votes(is_near); votes; votes &= votes - 1) {
            const float* row = emitters + size_t(first + __ffs(votes) - 1) * COLUMNS;
            const Rectangle lit = lit_by(row);
            float emitter[EMITTER_TERMS];
#pragma unroll
            for (int index = 0; index < EMITTER_TERMS; ++index) emitter[index] = row[index];
            emitter[Y] += 1 - lit.top, emitter[X] += 1 - lit.left;
            const Part part = {0, {lit.top - 1, lit.left - 1, lit.height, lit.width}};
            Window window = {lit.height, lit.width, lit.height * lit.width};
            window.parts = &part;
            draw(numbers, emitter, window, shares);
            float* corner = images + (size_t(place.number) * rows + lit.top) * stride + lit.left;
            FOR_EACH (pixel, lit.height * lit.width)
                corner[pixel / lit.width * stride + pixel % lit.width] +=
                    emitter[PHOTONS] * shares[pixel];
            warp_barrier();  // the next emitter gives a pixel to another lane
        }
    }
}
