// Event-driven weights, alone or with the layers after them. Each pixel goes through all of those in the cache.
// Arrays are [steps, images, height, width, outputs], and settings and first states are patterns.

#include "steps.h"
#include "sums.h"

enum { TILE_VECTORS = BYTE_VECTORS * VECTOR_BYTES / LANES };

// The values of a pattern for the present tile of one pixel.
static void read_tile(const Worker *w, Vector *values, Floats pattern, Size pixel) {
    read_pattern((float *)values, pattern, pixel * w->c.outputs + w->first_output, w->c.tile);
}

ARGUMENTS(weighted_layer,
    struct convolution conv;
    Floats bias, currents;
);

// Replaces a `Linear`, `Conv1d` or `Conv2d`, or its integer form.
static void weighted_layer(const struct weighted_layer *a, Thread *thread) {
    Worker w;
    REQUIRE(thread, start_worker(&w, &a->conv, thread));
    const struct convolution c = a->conv;
    REQUIRE(thread, HOLDS(a->currents, c.steps * w.pixels * c.outputs));
    Size vectors = c.tile / LANES;
    Vector bias[TILE_VECTORS], *currents = SCRATCH(thread, Vector, c.steps * vectors);
    while (next_bands(&w)) {
        while (next_weights(&w)) {
            read_tile(&w, bias, a->bias, 0);
            for (Size pixel = w.first_pixel; pixel < w.last_pixel; pixel++) {
                sum_events(&w, window_of(&w, pixel), bias, currents);
                for (Size t = c.steps - 1; t >= 0; t--) {
                    float *target = a->currents.at + tile_start(&w, t, w.pixels, pixel);
                    for (Size v = 0; v * LANES < w.outputs; v++) {
                        // The weights are linear, so this gives back what the input's differences left out.
                        Vector *current = currents + t * vectors + v;
                        if (c.decay && t + 1 < c.steps) *current += (float)c.decay * current[vectors];
                        store(target + v * LANES, *current, w.outputs - v * LANES);
                    }
                }
            }
        }
    }
}

ARGUMENTS(spiking_layer,
    struct convolution conv;       // It may have no channels. Its `band` is the side of the pooling's squares.
    Floats bias, added;            // The neurons get (weighted inputs + bias + added) * scale + shift.
    Floats scale, shift;
    Flag pools_currents;           // A square has one neuron, on its largest current. Else its spikes are summed,
    Flag pools_maximum;            // or count as one.
    Floats threshold, leak;
    Flag is_signed, delay, to_zero, rounds;
    Floats membrane, count;        // The state before; a signed neuron's `membrane` is its total.
    Floats last_membrane, last_count;  // The state afterwards, if it is wanted.
    Bytes spikes;
);

typedef struct {
    Vector bias[TILE_VECTORS], scale[TILE_VECTORS], shift[TILE_VECTORS], threshold[TILE_VECTORS], leak[TILE_VECTORS];
    Vector membrane[TILE_VECTORS], count[TILE_VECTORS];
} Settings;

// Takes one vector of LIF neurons through all steps, and returns their last membrane.
INLINE Vector lif_steps(const Vector *current, Vector *spikes, Size steps, Size stride, Vector membrane,
                        Vector threshold, Vector leak, bool delay, bool to_zero, bool rounds) {
    for (Size t = 0; t < steps; t++, current += stride, spikes += stride) {
        Vector before = membrane;
        membrane = lif_charge(before, *current, threshold, leak, to_zero, rounds);
        *spikes += where((delay ? before : membrane) > threshold, ONE, ZERO);
    }
    return membrane;
}

// Runs the neurons of one pixel on their currents, and adds their spikes to `spikes`.
static void fire(const struct spiking_layer *a, const Worker *w, Settings *s, Size pixel, Vector *currents,
                 Vector *spikes) {
    Size steps = w->c.steps, stride = w->c.tile / LANES, outputs = w->outputs;
    bool delay = a->delay, to_zero = a->to_zero, rounds = a->rounds;
    if (a->membrane.length > w->c.outputs) read_tile(w, s->membrane, a->membrane, pixel);
    if (a->count.length > w->c.outputs) read_tile(w, s->count, a->count, pixel);
    for (Size v = 0; v * LANES < outputs; v++, currents++, spikes++) {
        Vector membrane = s->membrane[v], count = s->count[v], threshold = s->threshold[v], leak = s->leak[v];
        for (Size t = 0; a->scale.length && t < steps; t++) {
            currents[t * stride] = currents[t * stride] * s->scale[v] + s->shift[v];
        }
        if (a->is_signed) {
            for (Size t = 0; t < steps; t++) {
                membrane += currents[t * stride];
                Vector spike = signed_spike(membrane, count, threshold);
                count += spike;
                spikes[t * stride] += spike;
            }
        } else if (delay || to_zero || rounds) {
            membrane = lif_steps(currents, spikes, steps, stride, membrane, threshold, leak, delay, to_zero, rounds);
        } else {  // The usual case gets a loop without branches.
            membrane = lif_steps(currents, spikes, steps, stride, membrane, threshold, leak, false, false, false);
        }
        Size at = tile_start(w, 0, 0, pixel) + v * LANES;
        if (a->last_membrane.length) store(a->last_membrane.at + at, membrane, outputs - v * LANES);
        if (a->last_count.length) store(a->last_count.at + at, count, outputs - v * LANES);
    }
}

// Runs the pixels of one square. `arrays` has room for three of [steps, tile].
static void run_square(const struct spiking_layer *a, const Worker *w, Settings *s, Size image, Size row, Size column,
                       Vector *arrays) {
    const struct convolution *c = &w->c;
    Size side = c->band, stride = c->tile / LANES, vectors = c->steps * stride, outputs = w->outputs;
    Size rows = c->out_height / side, columns = c->out_width / side, square = (image * rows + row) * columns + column;
    Vector *currents = arrays, *largest = arrays + vectors, *spikes = arrays + 2 * vectors;
    memset(spikes, 0, vectors * sizeof(Vector));
    for (Size y = row * side; y < smaller(row * side + side, c->out_height); y++) {
        for (Size x = column * side; x < smaller(column * side + side, c->out_width); x++) {
            Size pixel = (image * c->out_height + y) * c->out_width + x;
            sum_events(w, window_at(w, image, y, x), s->bias, currents);
            for (Size t = 0; a->added.length && t < c->steps; t++) {
                const float *added = a->added.at + tile_start(w, t, w->pixels, pixel);
                for (Size i = 0, v = t * stride; i < outputs; i += LANES) currents[v++] += load(added + i, outputs - i);
            }
            if (!a->pools_currents) fire(a, w, s, pixel, currents, spikes);
            else if (y == row * side && x == column * side) memcpy(largest, currents, vectors * sizeof(Vector));
            else for (Size v = 0; v < vectors; v++) largest[v] = maximum(largest[v], currents[v]);
        }
    }
    if (row == rows || column == columns) return;  // Pixels beyond the last whole square fire unseen.
    if (a->pools_currents) fire(a, w, s, square, largest, spikes);
    for (Size v = 0; a->pools_maximum && v < vectors; v++) spikes[v] = where(spikes[v] > 0, ONE, ZERO);
    int8_t *target = a->spikes.at + tile_start(w, 0, 0, square);
    Size steps = c->steps, step_length = a->spikes.length / steps;
    for (Size t = 0; t < steps; t++, target += step_length, spikes += stride) {
        for (Size i = 0, v = 0; i < outputs; i += LANES, v++) store_bytes(target + i, spikes[v], outputs - i);
    }
}

// Replaces a run of nodes: weights, `Add`, max pooling, `Affine`, neurons and pooling. Only the neurons must be there.
static void spiking_layer(const struct spiking_layer *a, Thread *thread) {
    Worker w;
    REQUIRE(thread, start_worker(&w, &a->conv, thread));
    const struct convolution c = a->conv;
    Size squares = c.images * (c.out_height / c.band) * (c.out_width / c.band);
    Size neurons = (a->pools_currents ? squares : w.pixels) * c.outputs;
    REQUIRE(thread, HOLDS_OR_EMPTY(a->added, c.steps * w.pixels * c.outputs));
    REQUIRE(thread, HOLDS_OR_EMPTY(a->last_membrane, neurons) && HOLDS_OR_EMPTY(a->last_count, neurons));
    REQUIRE(thread, HOLDS(a->spikes, c.steps * squares * c.outputs));
    Settings s;
    Vector *arrays = SCRATCH(thread, Vector, 3 * c.steps * c.tile / LANES);
    while (next_bands(&w)) {
        while (next_weights(&w)) {
            Floats patterns[] = {a->bias, a->scale, a->shift, a->threshold, a->leak, a->membrane, a->count};
            Vector *tiles[] = {s.bias, s.scale, s.shift, s.threshold, s.leak, s.membrane, s.count};
            for (int i = 0; i < 7; i++) read_tile(&w, tiles[i], patterns[i], 0);
            for (Size band = w.first_band; band < w.last_band; band++) {
                for (Size column = 0; column * c.band < c.out_width; column++) {
                    run_square(a, &w, &s, band / w.bands, band % w.bands, column, arrays);
                }
            }
        }
    }
}

ARGUMENTS(phase_layer,
    struct convolution conv;
    Floats bias, range, centre;
    double first_weight, floor, trigger;
    // Each of these covers some steps of the network's clock, from its `start` on. The input's are `conv.steps`.
    Size input_start, shortcut_start, shortcut_steps, totals_start, totals_steps, spikes_start, spikes_steps;
    Floats shortcut, totals;
    Bytes spikes;
);

// The running total at a step of the network's clock, for one vector of a pixel.
INLINE Vector total_at(const struct phase_layer *a, const Worker *w, const Vector *own, Size step, Size pixel, Size v) {
    Vector total = own[clamp(step - a->input_start, 0, w->c.steps - 1) * w->c.tile / LANES + v];
    if (a->shortcut.length) {
        Size start = tile_start(w, clamp(step - a->shortcut_start, 0, a->shortcut_steps - 1), w->pixels, pixel);
        total += load(a->shortcut.at + start + v * LANES, w->outputs - v * LANES);
    }
    return maximum(spread((float)a->floor), total);
}

// Replaces `network.phase.run_node` for weights, their `Accumulator`, a shortcut, a ReLU and `PhaseNeuron`s.
static void phase_layer(const struct phase_layer *arguments, Thread *thread) {
    const struct phase_layer a = *arguments;
    Worker w;
    REQUIRE(thread, start_worker(&w, &a.conv, thread));
    const struct convolution c = a.conv;
    double step = (double)w.pixels * c.outputs;
    REQUIRE(thread, HOLDS(a.shortcut, step * a.shortcut_steps) && HOLDS(a.totals, step * a.totals_steps));
    REQUIRE(thread, HOLDS(a.spikes, step * a.spikes_steps));
    Vector no_bias[TILE_VECTORS] = {0}, bias[TILE_VECTORS], range[TILE_VECTORS], centre[TILE_VECTORS];
    Vector *own = SCRATCH(thread, Vector, c.steps * c.tile / LANES);
    while (next_bands(&w)) {
        while (next_weights(&w)) {
            read_tile(&w, bias, a.bias, 0);
            read_tile(&w, range, a.range, 0);
            read_tile(&w, centre, a.centre, 0);
            for (Size pixel = w.first_pixel; pixel < w.last_pixel; pixel++) {
                sum_events(&w, window_of(&w, pixel), no_bias, own);
                for (Size v = 0; v * LANES < w.outputs; v++) {
                    Size remaining = w.outputs - v * LANES;
                    Vector total = bias[v], level = range[v], sent = centre[v];
                    float weight = (float)a.first_weight;
                    for (Size t = 0; t < c.steps; t++, weight /= 2) {
                        total = own[t * c.tile / LANES + v] * weight + total;
                        own[t * c.tile / LANES + v] = total;
                    }
                    for (Size t = 0; t < a.totals_steps; t++) {
                        float *target = a.totals.at + tile_start(&w, t, w.pixels, pixel) + v * LANES;
                        store(target, total_at(&a, &w, own, a.totals_start + t, pixel, v), remaining);
                    }
                    for (Size t = 0; t < a.spikes_steps; t++) {
                        level /= 2;
                        Vector missing = total_at(&a, &w, own, a.spikes_start + t, pixel, v) - sent;
                        Vector spike = phase_spike(missing, (float)a.trigger * level);
                        sent += spike * level;
                        store_bytes(a.spikes.at + tile_start(&w, t, w.pixels, pixel) + v * LANES, spike, remaining);
                    }
                }
            }
        }
    }
}
