// The encoder's transform and generator in one pass. The tables are those of `encoding.transform.Transform`.
// A task takes a few pixels of one image plane through all steps.

#include "kernel.h"

enum { TASK_PIXELS = 1024 };

ARGUMENTS(encode,
    Size planes, image_pixels, pixels, blocks, places, frequencies, rows;
    Floats image;              // [planes, image_pixels]
    Indices source, block_of;  // [places, blocks], [pixels]
    Floats analysis;           // [places, frequencies]
    Floats basis_images;       // [frequencies, pixels]
    Floats mixes;              // [rows, frequencies]: the schedule's distinct rows
    Indices row_of;            // [steps]
    double negative, positive, fire_below, fire_above;
    Flag halving;
    Floats currents;  // One of these three is filled: [rows, planes, pixels],
    Floats spikes;    // or [steps, planes, pixels],
    Bytes byte_spikes;
);

// An entry of a table, held within the array that it points into.
INLINE Size entry(Indices table, Size index, Size length) { return clamp(table.at[index], 0, length - 1); }

// Fills currents [rows, TASK_PIXELS] for `count` pixels of a plane. Sums go in the reference's order.
static void block_currents(const struct encode *a, const float *plane, Size first, Size count,
                           float *restrict coefficients, float *restrict currents) {
    int32_t block[TASK_PIXELS];
    Size lowest = a->blocks, highest = 0;
    for (Size i = 0; i < count; i++) {
        block[i] = (int32_t)entry(a->block_of, first + i, a->blocks);
        lowest = smaller(lowest, block[i]);
        highest = larger(highest, block[i]);
    }
    Size blocks = highest - lowest + 1;
    float *restrict pixels = coefficients + a->frequencies * blocks;
    memset(coefficients, 0, a->frequencies * blocks * sizeof(float));
    for (Size p = 0; p < a->places; p++) {
        Size start = p * a->blocks + lowest;
        for (Size b = 0; b < blocks; b++) pixels[b] = plane[entry(a->source, start + b, a->image_pixels)];
        for (Size f = 0; f < a->frequencies; f++) {
            float factor = a->analysis.at[p * a->frequencies + f];
            for (Size b = 0; b < blocks; b++) coefficients[f * blocks + b] += pixels[b] * factor;
        }
    }
    float component[TASK_PIXELS];
    for (Size i = 0; i < count; i++) block[i] -= (int32_t)lowest;
    memset(currents, 0, a->rows * TASK_PIXELS * sizeof(float));
    for (Size f = 0; f < a->frequencies; f++) {
        const float *coefficient = coefficients + f * blocks;
        const float *basis = a->basis_images.at + f * a->pixels + first;
        for (Size i = 0; i < count; i++) component[i] = coefficient[block[i]] * basis[i];
        for (Size row = 0; row < a->rows; row++) {
            float share = a->mixes.at[row * a->frequencies + f];
            if (share == 0) continue;
            for (Size i = 0; i < count; i++) currents[row * TASK_PIXELS + i] += component[i] * share;
        }
    }
}

// The same for blocks of one pixel, as after whitening.
static void pixel_currents(const struct encode *a, const float *pixels, Size count, float *restrict currents) {
    for (Size row = 0; row < a->rows; row++) {
        for (Size i = 0; i < count; i++) currents[row * TASK_PIXELS + i] = pixels[i] * a->mixes.at[row];
    }
}

// `generator.generate`. The spikes of the first step start at `start`.
INLINE void generate(const struct encode a, const float *currents, Size start, Size count, bool as_bytes) {
    float charge[TASK_PIXELS] = {0};
    for (Size t = 0; t < a.row_of.length; t++, start += a.planes * a.pixels) {
        const float *current = currents + entry(a.row_of, t, a.rows) * TASK_PIXELS;
        float growth = a.halving && t ? 2 : 1;
        for (Size i = 0; i < count; i++) {
            float u = (charge[i] + current[i]) * growth;
            int32_t up = u > (float)a.fire_above;
            int32_t down = u < (float)a.fire_below;
            charge[i] = u - ((up ? (float)a.positive : 0) + (down ? (float)a.negative : 0));
            if (as_bytes) a.byte_spikes.at[start + i] = (int8_t)(up - down);
            else a.spikes.at[start + i] = (float)(up - down);
        }
    }
}

// Replaces `generator.spike_trains`, or `transform.distinct_currents` if `currents` is given.
static void encode(const struct encode *a, Thread *thread) {
    double step = (double)a->planes * a->pixels, frequencies = a->frequencies;
    REQUIRE(thread, a->image_pixels && a->blocks && a->places && a->frequencies && a->rows);
    REQUIRE(thread, HOLDS(a->image, (double)a->planes * a->image_pixels) && a->blocks <= INT32_MAX);
    REQUIRE(thread, HOLDS(a->source, (double)a->places * a->blocks) && HOLDS(a->block_of, a->pixels));
    REQUIRE(thread, HOLDS(a->analysis, frequencies * a->places) && HOLDS(a->basis_images, frequencies * a->pixels));
    REQUIRE(thread, HOLDS_OR_EMPTY(a->currents, step * a->rows) && HOLDS_OR_EMPTY(a->spikes, step * a->row_of.length));
    REQUIRE(thread, HOLDS_OR_EMPTY(a->byte_spikes, step * a->row_of.length) && HOLDS(a->mixes, frequencies * a->rows));
    bool has_blocks = a->analysis.length > 1 || a->analysis.at[0] != 1 || a->pixels != a->image_pixels;
    float *coefficients = SCRATCH(thread, float, has_blocks ? (frequencies + 1) * a->blocks : 0);
    float *currents = SCRATCH(thread, float, a->rows * TASK_PIXELS);
    Size parts = divide_up(a->pixels, TASK_PIXELS);
    for (Size task; take_task(thread, a->planes * parts, &task);) {
        const float *plane = a->image.at + task / parts * a->image_pixels;
        Size first = task % parts * TASK_PIXELS;
        Size count = smaller(TASK_PIXELS, a->pixels - first);
        Size start = task / parts * a->pixels + first;
        if (has_blocks) block_currents(a, plane, first, count, coefficients, currents);
        else pixel_currents(a, plane + first, count, currents);
        if (a->spikes.length) generate(*a, currents, start, count, false);
        if (a->byte_spikes.length) generate(*a, currents, start, count, true);
        for (Size row = 0; a->currents.length && row < a->rows; row++) {
            float *target = a->currents.at + row * a->planes * a->pixels + start;
            memcpy(target, currents + row * TASK_PIXELS, count * sizeof(float));
        }
    }
}
