// `general_step` over all steps, and autograd's way back through it. backends/cpu/general.py calls both.
//
// Input and output are [steps, neurons], and states and settings are patterns, as in neurons.c. With recurrent weights,
// a task takes a few whole samples, which share each row of weights that it loads.

#include "steps.h"

enum { NOTHING, SUBTRACT, TO_ZERO };
enum { BEFORE_LEAK, AFTER_CHARGE, AT_ONCE };
enum { TRIANGLE, ARCTANGENT, SIGMOID, FAST_SIGMOID };
enum { TASK_SAMPLES = 4, PRODUCT_VECTORS = VECTOR_BYTES == 64 ? 4 : 2, WEIGHT_ROW_MULTIPLE = 64 };

ARGUMENTS(general,
    Size steps, neurons;
    Size width;  // The neurons of one sample if they are recurrent, and else 0.
    Floats inputs;
    Floats membrane, current, spike;
    Floats threshold, leak, decay, gain, feedback;
    Floats recurrent_rows;  // [from][to], with each row filled up to a multiple of WEIGHT_ROW_MULTIPLE.
    Size how, when;
    Flag holds, has_synapse, is_alpha, rounds, delay, emits_membrane;
    double limit;
);

// One task's states and settings.
typedef struct { Vector *membrane, *current, *spike, *threshold, *leak, *decay, *gain, *feedback, *drive; } Group;

// What one step computes on the way.
typedef struct { Vector above, start, leak, charged, potential, spike; } Charge;

INLINE Size row_length(const struct general *a) { return divide_up(a->width, WEIGHT_ROW_MULTIPLE) * WEIGHT_ROW_MULTIPLE; }
INLINE Size task_size(const struct general *a) { return a->width ? TASK_SAMPLES * a->width : TASK_NEURONS / 2; }

INLINE bool has_right_sizes(const struct general *a) {
    bool has_whole_samples = !a->width || a->neurons % a->width == 0;
    bool has_rows = HOLDS(a->recurrent_rows, (double)a->width * row_length(a));
    return has_whole_samples && has_rows && HOLDS(a->inputs, (double)a->steps * a->neurons);
}

// Room for `count` values of each of a task's neurons.
INLINE Vector *new_values(const struct general *a, Thread *thread, double count) {
    return SCRATCH(thread, Vector, count * divide_up(task_size(a), LANES));
}

INLINE Group new_group(const struct general *a, Thread *thread) {
    Vector *fields[sizeof(Group) / sizeof(Vector *)];
    for (size_t i = 0; i < sizeof fields / sizeof *fields; i++) fields[i] = new_values(a, thread, 1);
    Group group;
    memcpy(&group, fields, sizeof group);
    return group;
}

INLINE bool take_group(const struct general *a, Thread *thread, const Group *group, Span *span) {
    if (!take_neurons_by(thread, a->neurons, task_size(a), span)) return false;
    read_span(group->membrane, a->membrane, *span);
    read_span(group->current, a->current, *span);
    read_span(group->spike, a->spike, *span);
    read_span(group->threshold, a->threshold, *span);
    read_span(group->leak, a->leak, *span);
    read_span(group->decay, a->decay, *span);
    read_span(group->gain, a->gain, *span);
    read_span(group->feedback, a->feedback, *span);
    return true;
}

// sums += values @ rows, for each sample of the span.
static void add_product(const struct general *a, Span span, float *sums, const float *values, const float *rows) {
    const Size width = a->width;
    const Size samples = span.count / width;
    const float *own[TASK_SAMPLES];  // A missing sample repeats the last, and its sums are dropped.
    for (int s = 0; s < TASK_SAMPLES; s++) own[s] = values + smaller(s, samples - 1) * width;
    for (Size first = 0; first < width; first += PRODUCT_VECTORS * LANES) {
        Vector tile[TASK_SAMPLES][PRODUCT_VECTORS] = {0};
        for (Size from = 0; from < width; from++) {
            const float *row = rows + from * row_length(a) + first;
            for (int v = 0; v < PRODUCT_VECTORS; v++) {
                Vector weights = load(row + v * LANES, LANES);
                for (int s = 0; s < TASK_SAMPLES; s++) tile[s][v] = multiply_add(spread(own[s][from]), weights, tile[s][v]);
            }
        }
        for (Size s = 0; s < samples; s++) {
            for (Size v = 0, to = first; v < PRODUCT_VECTORS && to < width; v++, to += LANES) {
                float *place = sums + s * width + to;
                store(place, load(place, width - to) + tile[s][v], width - to);
            }
        }
    }
}

INLINE Vector reset(const struct general *a, Vector u, Vector fired, Vector threshold) {
    return a->how == SUBTRACT ? u - threshold * fired : a->how == TO_ZERO ? u * (1 - fired) : u;
}

INLINE Vector kept(const struct general *a, Vector u, Vector share) { return a->rounds ? leaked(u, share) : share * u; }

INLINE Vector saturated(const struct general *a, Vector u) {
    Vector limit = spread((float)a->limit);
    return a->limit ? where(u > limit, limit, where(u < -limit, -limit, u)) : u;
}

INLINE Charge charge(const struct general *a, Vector before, Vector inflow, Vector x, Vector threshold, Vector leak) {
    Charge c;
    c.above = where(before > threshold, ONE, ZERO);
    c.start = a->when == BEFORE_LEAK ? reset(a, before, c.above, threshold) : before;
    c.leak = a->holds ? leak + (1 - leak) * x : leak;
    c.charged = kept(a, c.start, c.leak) + inflow;
    c.potential = a->when == BEFORE_LEAK ? c.charged : reset(a, c.charged, c.above, threshold);
    c.spike = where(c.potential > threshold, ONE, ZERO);
    return c;
}

// Step `t` for one task. It writes no output if `outputs` is empty.
INLINE void take_step(const struct general *a, Group g, Span span, Size t, Floats outputs) {
    const Size row = t * a->neurons;
    if (a->width) {
        memset(g.drive, 0, span.vectors * sizeof(Vector));
        add_product(a, span, (float *)g.drive, (float *)g.spike, a->recurrent_rows.at);
    }
    for (Size v = 0; v < span.vectors; v++) {
        Vector x = get(a->inputs, row, span, v);
        Vector current = g.gain[v] * x;
        if (a->has_synapse) {
            Vector drive = x + (a->width ? g.drive[v] : g.feedback[v] * g.spike[v]);
            current = saturated(a, kept(a, g.current[v], g.decay[v]) + g.gain[v] * drive);
        }
        Vector threshold = g.threshold[v];
        Charge c = charge(a, g.membrane[v], a->is_alpha ? g.current[v] : current, x, threshold, g.leak[v]);
        g.membrane[v] = saturated(a, a->when == AT_ONCE ? reset(a, c.charged, c.spike, threshold) : c.potential);
        g.current[v] = a->is_alpha ? reset(a, current, c.above, threshold) : current;
        g.spike[v] = c.spike;
        if (outputs.length) put(outputs, row, span, v, a->emits_membrane ? g.membrane[v] : a->delay ? c.above : c.spike);
    }
}

ARGUMENTS(general_forward,
    struct general layer;
    Floats outputs, last_membrane, last_current, last_spike;
);

static void general_forward(const struct general_forward *arguments, Thread *thread) {
    const struct general_forward all = *arguments;
    const struct general *a = &all.layer;
    REQUIRE(thread, has_right_sizes(a) && HOLDS(all.outputs, a->inputs.length) && HOLDS(all.last_membrane, a->neurons));
    REQUIRE(thread, !a->has_synapse || (HOLDS(all.last_current, a->neurons) && HOLDS(all.last_spike, a->neurons)));
    Group group = new_group(a, thread);
    for (Span span; take_group(a, thread, &group, &span);) {
        for (Size t = 0; t < a->steps; t++) take_step(a, group, span, t, all.outputs);
        write_span(all.last_membrane, group.membrane, span);
        if (a->has_synapse) {
            write_span(all.last_current, group.current, span);
            write_span(all.last_spike, group.spike, span);
        }
    }
}

ARGUMENTS(general_backward,
    struct general layer;
    Floats grad_outputs, grad_inputs;
    Floats recurrent_columns;  // [to][from], filled up as the rows are.
    // [3][neurons] for the membrane, the current and the spike. They come for the last state, and go for the first.
    // It is empty if neither is needed.
    Floats grad_state;
    Floats grad_settings;  // [4][neurons] for the threshold, the leak, the decay and the gain. Empty if none learns.
    Size shape;
    double sharpness, height;
    Flag is_relative, detach_reset;
);

// The surrogate's slope at a membrane `excess` above the threshold, as in neuron/surrogates.py.
INLINE Vector slope(const struct general_backward *all, Vector excess, Vector threshold) {
    Vector per_unit = all->is_relative ? 1 / threshold : ONE;
    Vector z = (float)all->sharpness * per_unit * maximum(excess, -excess);
    Vector height = (float)all->height * per_unit;
    if (all->shape == TRIANGLE) return height * maximum(ZERO, 1 - z);
    if (all->shape == ARCTANGENT) return height / (1 + z * z);
    if (all->shape == FAST_SIGMOID) return height / ((1 + z) * (1 + z));
    // exp(z) is exp(z / 32) squared five times, and a short series serves for that.
    Vector y = where(z < 32, z / 32, ONE);
    Vector e = 1 + y * (1 + y * (1.f / 2 + y * (1.f / 6 + y * (1.f / 24 + y * (1.f / 120)))));
    for (int i = 0; i < 5; i++) e *= e;
    return 4 * height * e / ((1 + e) * (1 + e));
}

// From the gradient of `reset(u, fired)` to that of u. It adds to those of `fired` and the threshold.
INLINE Vector reset_back(const struct general *a, Vector grad, Vector u, Vector fired, Vector threshold,
                         Vector *grad_fired, Vector *grad_threshold) {
    if (a->how == NOTHING) return grad;
    *grad_fired -= grad * (a->how == SUBTRACT ? threshold : u);
    if (a->how == TO_ZERO) return grad * (1 - fired);
    *grad_threshold -= grad * fired;
    return grad;
}

// Back through step `t`, given the membranes and currents before it and the currents after it.
INLINE void step_back(const struct general_backward *all, Group g, Group grad, Span span, Size t,
                      const Vector *membranes, const Vector *currents, const Vector *next_currents) {
    const struct general *a = &all->layer;
    const Size row = t * a->neurons;
    for (Size v = 0; v < span.vectors; v++) {
        Vector threshold = g.threshold[v];
        Vector x = a->holds ? get(a->inputs, row, span, v) : ZERO;
        Charge c = charge(a, membranes[v], a->is_alpha ? currents[v] : next_currents[v], x, threshold, g.leak[v]);
        Vector output = get(all->grad_outputs, row, span, v);
        Vector membrane = a->emits_membrane ? grad.membrane[v] + output : grad.membrane[v];
        Vector spike = a->emits_membrane || a->delay ? grad.spike[v] : grad.spike[v] + output;
        Vector through_reset = ZERO, by_threshold = ZERO, charged = ZERO;

        // The reset in this step, and the spike.
        if (a->when == AT_ONCE) {
            charged = reset_back(a, membrane, c.charged, c.spike, threshold, &through_reset, &by_threshold);
            if (!all->detach_reset) spike += through_reset;
        }
        Vector through_spike = spike * slope(all, c.potential - threshold, threshold);
        Vector potential = a->when == AT_ONCE ? through_spike : through_spike + membrane;

        // The reset for the last step's spike, and the leak.
        Vector above = ZERO;
        if (a->when == BEFORE_LEAK) charged = potential;
        else charged += reset_back(a, potential, c.charged, c.above, threshold, &above, &by_threshold);
        Vector before = c.leak * charged;
        if (a->when == BEFORE_LEAK) before = reset_back(a, before, membranes[v], c.above, threshold, &above, &by_threshold);
        Vector through_above = ZERO;
        if (a->delay || (!all->detach_reset && a->when != AT_ONCE)) {
            above = (all->detach_reset ? ZERO : above) + (a->delay ? output : ZERO);
            through_above = above * slope(all, membranes[v] - threshold, threshold);
        }
        grad.membrane[v] = before + through_above;

        // The synapse.
        Vector current = a->is_alpha ? reset(a, grad.current[v], c.above, ZERO) : grad.current[v] + charged;
        grad.current[v] = g.decay[v] * current + (a->is_alpha ? charged : ZERO);
        grad.drive[v] = g.gain[v] * current;
        grad.spike[v] = g.feedback[v] * grad.drive[v];
        Vector held = a->holds ? charged * c.start * (1 - g.leak[v]) : ZERO;
        put(all->grad_inputs, row, span, v, grad.drive[v] + held);
        if (all->grad_settings.length) {
            grad.threshold[v] += by_threshold - through_spike - through_above;
            grad.leak[v] += charged * c.start * (1 - x);
            grad.decay[v] += current * currents[v];
            grad.gain[v] += current * (next_currents[v] - g.decay[v] * currents[v]) / g.gain[v];
        }
    }
    if (a->width) add_product(a, span, (float *)grad.spike, (float *)grad.drive, all->recurrent_columns.at);
}

static Floats row_of(Floats rows, Size row, Size length) {
    return rows.length ? (Floats){rows.at + row * length, length} : rows;
}

// It computes the states again, which costs less than storing them.
static void general_backward(const struct general_backward *arguments, Thread *thread) {
    const struct general_backward copy = *arguments;  // So that the compiler knows that no store changes it.
    const struct general_backward *all = &copy;
    const struct general *a = &all->layer;
    REQUIRE(thread, has_right_sizes(a) && HOLDS(all->recurrent_columns, a->recurrent_rows.length));
    REQUIRE(thread, HOLDS(all->grad_outputs, a->inputs.length) && HOLDS(all->grad_inputs, a->inputs.length));
    REQUIRE(thread, HOLDS_OR_EMPTY(all->grad_state, 3. * a->neurons) && HOLDS_OR_EMPTY(all->grad_settings, 4. * a->neurons));
    Group group = new_group(a, thread);
    Group grad = new_group(a, thread);
    Vector *membranes = new_values(a, thread, a->steps + 1.);
    Vector *currents = new_values(a, thread, a->steps + 1.);
    Vector *states[] = {grad.membrane, grad.current, grad.spike};
    Vector *settings[] = {grad.threshold, grad.leak, grad.decay, grad.gain};
    for (Span span; take_group(a, thread, &group, &span);) {
        const Size n = span.vectors;
        for (Size t = 0; t <= a->steps; t++) {
            memcpy(membranes + t * n, group.membrane, n * sizeof(Vector));
            memcpy(currents + t * n, group.current, n * sizeof(Vector));
            if (t < a->steps) take_step(a, group, span, t, (Floats){0});
        }
        for (int i = 0; i < 3; i++) read_span(states[i], row_of(all->grad_state, i, a->neurons), span);
        for (int i = 0; i < 4; i++) memset(settings[i], 0, n * sizeof(Vector));
        for (Size t = a->steps - 1; t >= 0; t--)
            step_back(all, group, grad, span, t, membranes + t * n, currents + t * n, currents + (t + 1) * n);
        for (int i = 0; i < 3 && all->grad_state.length; i++)
            write_span(row_of(all->grad_state, i, a->neurons), states[i], span);
        for (int i = 0; i < 4 && all->grad_settings.length; i++)
            write_span(row_of(all->grad_settings, i, a->neurons), settings[i], span);
    }
}
