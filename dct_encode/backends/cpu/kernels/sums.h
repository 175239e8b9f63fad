// Add a row of weights for each event. This replaces `conv2d` and `linear`, and is where most of the time goes.
#pragma once

#include "events.h"

// Float weights are transposed at each call, so that no copy can go stale. Returns whether all are finite.
static bool transpose_weights(const Worker *w) {
    const struct convolution c = w->c;
    Size taps = c.channels_last ? 1 : c.kernel_height * c.kernel_width;
    Vector spoilt = ZERO;
    for (Size output = 0; output < w->outputs; output += LANES) {
        Size tap = 0, channel = 0;
        for (Size first = 0; first < w->rows; first += LANES) {
            Vector square[LANES];
            for (Size i = 0; i < LANES; i++) {
                Size start = (w->first_output + output + i) * w->rows + first;
                square[i] = output + i < w->outputs ? load(c.weights.at + start, w->rows - first) : ZERO;
                spoilt += square[i] * 0;
            }
            transpose(square);
            for (Size i = 0; i < smaller(LANES, w->rows - first); i++) {
                *(Vector *)(w->table + (tap * c.channels + channel) * c.tile + output) = square[i];
                tap = tap + 1 < taps ? tap + 1 : 0;
                channel += tap == 0;
            }
        }
    }
    for (int i = 1; i < LANES; i++) spoilt[0] += spoilt[i];
    return spoilt[0] == 0;
}

// Moves on to the next tile, and loads its weights.
static bool next_weights(Worker *w) {
    if (!next_tile(w)) return false;
    if (w->integer_sizes || w->table_end == w->first_output + w->outputs) return true;
    w->table = w->table ? w->table : SCRATCH(w->thread, float, w->rows * w->c.tile);
    w->table_end = w->first_output + w->outputs;
    if (w->table && !transpose_weights(w)) w->thread->status = NEEDS_TORCH;  // Silent inputs would hide a NaN.
    return w->thread->status == DONE;
}

// A line goes through all steps before the next. The same inputs tend to fire again, and find their weights in cache.
INLINE void sum_floats(const Worker *w, Window window, const Vector *bias, Vector *currents, const int vectors) {
    for (Size line = 0; line < larger(window.lines, 1); line++, window.origin += window.next_origin) {
        for (Size step = 0; step < w->c.steps; step++) {
            Vector sums[FLOAT_VECTORS], *current = currents + step * w->c.tile / LANES;
            for (int v = 0; v < vectors; v++) sums[v] = (line ? current : bias)[v];
            Size end = window.lines ? event_at(w, window, line, step, window.to) : 0;
            for (Size e = end ? event_at(w, window, line, step, window.from) : 0; e < end; e++) {
                const Vector *row = (const Vector *)(w->table + (w->offsets[e] + window.origin));
                for (int v = 0; v < vectors; v++) sums[v] = multiply_add(spread(w->sizes[e]), row[v], sums[v]);
            }
            for (int v = 0; v < vectors; v++) current[v] = sums[v];
        }
    }
}

// The same with all inputs. In a narrow window, finding the events would cost more than multiplying by the zeros.
// A sum has to wait for its last addition, so several steps go together where the registers hold them.
INLINE void sum_densely(const Worker *w, Window window, const Vector *bias, Vector *currents, const int vectors) {
    const int together = vectors <= FLOAT_VECTORS / 4 ? 4 : vectors <= FLOAT_VECTORS / 2 ? 2 : 1;
    Size steps = w->c.steps, stride = w->c.tile / LANES, width = window.to - window.from;
    for (Size first = 0; first < steps; first += together) {
        Vector sums[FLOAT_VECTORS];
        Size step[4];
        for (int s = 0; s < together; s++) step[s] = smaller(first + s, steps - 1);
        for (int i = 0; i < together * vectors; i++) sums[i] = bias[i % vectors];
        uint32_t origin = window.origin + (uint32_t)(window.from * w->c.tile);
        for (Size line = 0; width && line < window.lines; line++, origin += window.next_origin) {
            const float *sizes = w->sizes + (window.first_line + line) * steps * w->line + window.from;
            const Vector *row = (const Vector *)(w->table + origin);
            for (Size place = 0; place < width; place++, row += stride) {
                for (int i = 0; i < together * vectors; i++) {
                    Vector size = spread(sizes[step[i / vectors] * w->line + place]);
                    sums[i] = multiply_add(size, row[i % vectors], sums[i]);
                }
            }
        }
        for (int i = 0; i < together * vectors; i++) currents[step[i / vectors] * stride + i % vectors] = sums[i];
    }
}

// currents = before + sums - excess, and the sums start anew.
INLINE void move_sums(float *currents, const float *before, Sums *sums, Sums *excess, const int vectors) {
    for (int v = 0; v < vectors; v++) {
        Sums net = {sums[v].low - excess->low, sums[v].high - excess->low};
        add_sums(currents + v * VECTOR_BYTES, before + v * VECTOR_BYTES, net);
        sums[v] = (Sums){0};
    }
    *excess = (Sums){0};
}

INLINE void add_pair(Sums *sums, Sums *excess, const int8_t *first, const int8_t *second, uint16_t sizes,
                     const bool is_signed, const int vectors) {
    static const int8_t zeros[VECTOR_BYTES];
    for (int v = 0; v < vectors; v++, first += VECTOR_BYTES, second += VECTOR_BYTES) {
        sums[v] = add_two_rows(sums[v], first, second, sizes, is_signed);
    }
    if (is_signed) *excess = add_two_rows(*excess, zeros, zeros, sizes, true);
}

INLINE void sum_integers(const Worker *w, Window window, const Vector *bias, Vector *currents, const bool is_signed,
                         const int vectors) {
    float *current = (float *)currents;
    const int8_t *weights = w->c.integer_weights.at + w->first_output;
    int most = 255 / (int)w->largest_size;  // So many events cannot overflow 16 bits.
    Sums sums[BYTE_VECTORS], excess = {0};
    for (int v = 0; v < vectors; v++) sums[v] = excess;
    for (Size step = 0; step < w->c.steps; step++, current += w->c.tile) {
        const float *before = (const float *)bias;
        Size room = most;
        uint32_t origin = window.origin;
        for (Size line = 0; line < window.lines; line++, origin += window.next_origin) {
            Size e = event_at(w, window, line, step, window.from), end = event_at(w, window, line, step, window.to);
            while (true) {
                Size stop = smaller(end, e + room);
                for (room -= stop - e; e + 1 < stop; e += 2) {
                    uint16_t sizes;
                    memcpy(&sizes, w->integer_sizes + e, sizeof sizes);
                    const int8_t *first = weights + (w->offsets[e] + origin);
                    add_pair(sums, &excess, first, weights + (w->offsets[e + 1] + origin), sizes, is_signed, vectors);
                }
                // Adding 0 where no event is left costs less than a branch that the CPU cannot foresee.
                uint32_t is_left = -(uint32_t)(e < stop);
                const int8_t *last = weights + ((w->offsets[e] + origin) & is_left);
                add_pair(sums, &excess, last, last, (uint8_t)(w->integer_sizes[e] & is_left), is_signed, vectors);
                if (stop == end) break;
                move_sums(current, before, sums, &excess, vectors);
                before = current;
                room = most;
                e = stop;
            }
        }
        move_sums(current, before, sums, &excess, vectors);
    }
}

// Calls `function(arguments..., n)` with the constant n that equals `vectors`, so that sums can stay in registers.
#define CASE(n, function, ...) case n: function(__VA_ARGS__, n); break;
#define TWO_CASES(n, ...) CASE(n, __VA_ARGS__) CASE(n + 1, __VA_ARGS__)
#define FOUR_CASES(n, ...) TWO_CASES(n, __VA_ARGS__) TWO_CASES(n + 2, __VA_ARGS__)
#define FOR_BYTE_VECTORS(vectors, ...) switch (vectors) { FOUR_CASES(1, __VA_ARGS__) }
#define FOR_FLOAT_VECTORS(vectors, ...) \
    switch (vectors) { FOUR_CASES(1, __VA_ARGS__) FOUR_CASES(5, __VA_ARGS__) FOUR_CASES(9, __VA_ARGS__) }

// Fills currents [steps, tile] with the bias and the weighted inputs of one output pixel.
static void sum_events(const Worker *w, Window window, const Vector *bias, Vector *currents) {
    Size vectors = divide_up(w->outputs, w->integer_sizes ? VECTOR_BYTES : LANES);
    if (w->c.is_dense) FOR_FLOAT_VECTORS(vectors, sum_densely, w, window, bias, currents)
    else if (!w->integer_sizes) FOR_FLOAT_VECTORS(vectors, sum_floats, w, window, bias, currents)
    else if (w->is_signed) FOR_BYTE_VECTORS(vectors, sum_integers, w, window, bias, currents, true)
    else FOR_BYTE_VECTORS(vectors, sum_integers, w, window, bias, currents, false)
}
