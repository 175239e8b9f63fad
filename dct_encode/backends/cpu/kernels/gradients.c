// The gradients of an event-driven layer's weights and bias. Its input's gradient is a `weighted_layer` of its own.

#include "sums.h"

// Each share of the bands has its own sums, so that the result does not depend on which thread comes first.
ARGUMENTS(weight_gradient,
    struct convolution conv;
    Floats grad_currents;  // [steps, images, out_height, out_width, outputs]
    Floats grad_weights;   // [shares, tiles, kernel_height, kernel_width, channels, tile], all 0 at first
    Floats grad_bias;      // [shares, tiles, tile], likewise
);

// The transpose of `sum_floats`: adds each event's size times its step's gradient to the event's row.
INLINE void add_to_rows(const Worker *w, Window window, const Vector *grads, float *rows, const int vectors) {
    const uint32_t *offsets = w->offsets;
    const float *sizes = w->sizes;
    for (Size line = 0; line < window.lines; line++, window.origin += window.next_origin) {
        for (Size step = 0; step < w->c.steps; step++) {
            Vector grad[FLOAT_VECTORS];
            for (int v = 0; v < vectors; v++) grad[v] = grads[step * w->c.tile / LANES + v];
            Size end = event_at(w, window, line, step, window.to);
            for (Size e = event_at(w, window, line, step, window.from); e < end; e++) {
                Vector size = spread(sizes[e]), *row = (Vector *)(rows + (offsets[e] + window.origin));
                for (int v = 0; v < vectors; v++) row[v] = multiply_add(size, grad[v], row[v]);
            }
        }
    }
}

// Replaces that part of `convolution_backward`.
static void weight_gradient(const struct weight_gradient *a, Thread *thread) {
    Worker w;
    REQUIRE(thread, start_worker(&w, &a->conv, thread) && !a->conv.integer_weights.length && !a->conv.is_dense);
    const struct convolution c = a->conv;
    Size padded = divide_up(c.outputs, c.tile) * c.tile;
    double sums = (double)divide_up(c.images * w.bands, c.task_bands) * padded;
    REQUIRE(thread, HOLDS(a->grad_currents, c.steps * w.pixels * c.outputs));
    REQUIRE(thread, HOLDS(a->grad_weights, sums * w.rows) && HOLDS(a->grad_bias, sums));
    REQUIRE(thread, ((uintptr_t)a->grad_weights.at | (uintptr_t)a->grad_bias.at) % VECTOR_BYTES == 0);
    Vector *grads = SCRATCH(thread, Vector, c.steps * c.tile / LANES);
    while (next_bands(&w)) {
        while (next_tile(&w)) {
            float *rows = a->grad_weights.at + (w.share * padded + w.first_output) * w.rows;
            Vector *bias = (Vector *)(a->grad_bias.at + w.share * padded + w.first_output);
            for (Size pixel = w.first_pixel; pixel < w.last_pixel; pixel++) {
                for (Size v = 0; v * LANES < w.outputs; v++) {
                    Vector total = ZERO;
                    for (Size t = 0; t < c.steps; t++) {
                        const float *grad = a->grad_currents.at + tile_start(&w, t, w.pixels, pixel) + v * LANES;
                        total += grads[t * c.tile / LANES + v] = load(grad, w.outputs - v * LANES);
                    }
                    bias[v] += total;
                }
                FOR_FLOAT_VECTORS(divide_up(w.outputs, LANES), add_to_rows, &w, window_of(&w, pixel), grads, rows)
            }
        }
    }
}
