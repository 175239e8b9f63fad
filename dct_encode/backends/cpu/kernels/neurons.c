// A layer of neurons over all steps. Each kernel replaces `neuron.base.run_steps` for one step function.
//
// Currents and spikes are [steps, neurons], and states and settings are patterns. backends/neurons.py passes the
// arguments in their order here. A task takes a few neurons through all steps, so that their state stays in cache.

#include <math.h>

#include "steps.h"

enum { TASK_NEURONS = 1024, TASK_VECTORS = TASK_NEURONS / LANES };
typedef struct { Size first, count, vectors; } Span;

static bool take_neurons_by(Thread *thread, Size neurons, Size task_size, Span *span) {
    Size task;
    if (!take_task(thread, divide_up(neurons, task_size), &task)) return false;
    span->first = task * task_size;
    span->count = smaller(task_size, neurons - span->first);
    span->vectors = divide_up(span->count, LANES);
    return true;
}

static bool take_neurons(Thread *thread, Size neurons, Span *span) {
    return take_neurons_by(thread, neurons, TASK_NEURONS, span);
}

static void read_span(Vector *values, Floats pattern, Span span) {
    read_pattern((float *)values, pattern, span.first, span.vectors * LANES);
}

static void write_span(Floats target, const Vector *values, Span span) {
    memcpy(target.at + span.first, values, span.count * sizeof(float));
}

// Vector number `v` of the span, in the row that starts at `row`.
INLINE Vector get(Floats source, Size row, Span span, Size v) {
    return load(source.at + row + span.first + v * LANES, span.count - v * LANES);
}

INLINE void put(Floats target, Size row, Span span, Size v, Vector value) {
    store(target.at + row + span.first + v * LANES, value, span.count - v * LANES);
}

ARGUMENTS(lif_forward,
    Size steps, neurons;
    Floats currents;
    Floats membrane, threshold, leak;
    Floats spikes, last_membrane;
    Flag delay, to_zero;
);

// For `lif_step`.
static void lif_forward(const struct lif_forward *arguments, Thread *thread) {
    const struct lif_forward a = *arguments;
    double values = (double)a.steps * a.neurons;
    REQUIRE(thread, HOLDS(a.currents, values) && HOLDS(a.spikes, values) && HOLDS(a.last_membrane, a.neurons));
    Vector membrane[TASK_VECTORS], threshold[TASK_VECTORS], leak[TASK_VECTORS];
    for (Span span; take_neurons(thread, a.neurons, &span);) {
        read_span(membrane, a.membrane, span);
        read_span(threshold, a.threshold, span);
        read_span(leak, a.leak, span);
        for (Size row = 0; row < a.currents.length; row += a.neurons) {
            for (Size v = 0; v < span.vectors; v++) {
                Vector before = membrane[v], current = get(a.currents, row, span, v);
                membrane[v] = lif_charge(before, current, threshold[v], leak[v], a.to_zero, false);
                put(a.spikes, row, span, v, where((a.delay ? before : membrane[v]) > threshold[v], ONE, ZERO));
            }
        }
        write_span(a.last_membrane, membrane, span);
    }
}

ARGUMENTS(lif_backward,
    Size steps, neurons;
    Floats currents, grad_spikes, grad_last_membrane;
    Floats membrane, threshold, leak;
    Floats grad_currents, grad_membrane, grad_threshold, grad_leak;  // The last two only if it `learns`.
    double gamma;
    Flag delay, to_zero, learns;
);

// For autograd's way back through `lif_step`. It computes the membranes again, which costs less than storing them.
static void lif_backward(const struct lif_backward *arguments, Thread *thread) {
    const struct lif_backward a = *arguments;
    double values = (double)a.steps * a.neurons;
    REQUIRE(thread, HOLDS(a.currents, values) && HOLDS(a.grad_spikes, values) && HOLDS(a.grad_currents, values));
    REQUIRE(thread, HOLDS(a.grad_last_membrane, a.neurons) && HOLDS(a.grad_membrane, a.neurons));
    REQUIRE(thread, !a.learns || (HOLDS(a.grad_threshold, a.neurons) && HOLDS(a.grad_leak, a.neurons)));
    Vector threshold[TASK_VECTORS], inverse[TASK_VECTORS], leak[TASK_VECTORS];
    Vector grad_membrane[TASK_VECTORS], grad_threshold[TASK_VECTORS], grad_leak[TASK_VECTORS];
    typedef Vector Step[TASK_VECTORS];
    Step *membranes = SCRATCH(thread, Step, a.steps + 1);
    for (Span span; take_neurons(thread, a.neurons, &span);) {
        read_span(membranes[0], a.membrane, span);
        read_span(threshold, a.threshold, span);
        read_span(leak, a.leak, span);
        read_span(grad_membrane, a.grad_last_membrane, span);
        for (Size v = 0; v < span.vectors; v++) {
            inverse[v] = 1 / threshold[v];
            grad_threshold[v] = grad_leak[v] = ZERO;
        }
        for (Size t = 0; t < a.steps; t++) {
            for (Size v = 0; v < span.vectors; v++) {
                Vector current = get(a.currents, t * a.neurons, span, v);
                membranes[t + 1][v] = lif_charge(membranes[t][v], current, threshold[v], leak[v], a.to_zero, false);
            }
        }
        for (Size t = a.steps - 1; t >= 0; t--) {
            for (Size v = 0; v < span.vectors; v++) {
                Vector before = membranes[t][v];
                Vector ratio = (a.delay ? before : membranes[t + 1][v]) * inverse[v];
                Vector triangle = maximum(ZERO, 1 - maximum(ratio - 1, 1 - ratio));
                Vector grad_spike = get(a.grad_spikes, t * a.neurons, span, v);
                Vector through_spike = grad_spike * (float)a.gamma * triangle * inverse[v];
                // A delayed spike comes from the membrane before this step, so this step's current misses it.
                Vector grad_current = a.delay ? grad_membrane[v] : grad_membrane[v] + through_spike;
                put(a.grad_currents, t * a.neurons, span, v, grad_current);
                Mask fired = before > threshold[v];
                Vector kept = a.to_zero ? where(fired, ZERO, grad_current) : grad_current;
                grad_membrane[v] = a.delay ? leak[v] * kept + through_spike : leak[v] * kept;
                if (a.learns) {
                    grad_threshold[v] -= through_spike * ratio + where(fired, kept, ZERO);
                    grad_leak[v] += kept * before;
                }
            }
        }
        write_span(a.grad_membrane, grad_membrane, span);
        if (a.learns) {
            write_span(a.grad_threshold, grad_threshold, span);
            write_span(a.grad_leak, grad_leak, span);
        }
    }
}

ARGUMENTS(signed_forward,
    Size steps, neurons;
    Floats currents;
    Floats total, count, threshold;
    Floats spikes, last_total, last_count;
);

// For `signed_step`.
static void signed_forward(const struct signed_forward *arguments, Thread *thread) {
    const struct signed_forward a = *arguments;
    double values = (double)a.steps * a.neurons;
    REQUIRE(thread, HOLDS(a.currents, values) && HOLDS(a.spikes, values));
    REQUIRE(thread, HOLDS(a.last_total, a.neurons) && HOLDS(a.last_count, a.neurons));
    Vector total[TASK_VECTORS], count[TASK_VECTORS], threshold[TASK_VECTORS];
    for (Span span; take_neurons(thread, a.neurons, &span);) {
        read_span(total, a.total, span);
        read_span(count, a.count, span);
        read_span(threshold, a.threshold, span);
        for (Size row = 0; row < a.currents.length; row += a.neurons) {
            for (Size v = 0; v < span.vectors; v++) {
                total[v] += get(a.currents, row, span, v);
                Vector spike = signed_spike(total[v], count[v], threshold[v]);
                count[v] += spike;
                put(a.spikes, row, span, v, spike);
            }
        }
        write_span(a.last_total, total, span);
        write_span(a.last_count, count, span);
    }
}

ARGUMENTS(phase_forward,
    Size steps, neurons;
    Floats targets;
    Floats sent, elapsed, range;  // `elapsed` counts the steps since the neurons' start, and is negative before it.
    Floats spikes, last_sent;
    Size length;
    double trigger;
);

// For `phase_step`.
static void phase_forward(const struct phase_forward *arguments, Thread *thread) {
    const struct phase_forward a = *arguments;
    double values = (double)a.steps * a.neurons;
    REQUIRE(thread, HOLDS(a.targets, values) && HOLDS(a.spikes, values) && HOLDS(a.last_sent, a.neurons));
    Vector sent[TASK_VECTORS], elapsed[TASK_VECTORS], level[TASK_VECTORS];
    for (Span span; take_neurons(thread, a.neurons, &span);) {
        read_span(sent, a.sent, span);
        read_span(elapsed, a.elapsed, span);
        read_span(level, a.range, span);
        for (Size i = 0; i < span.count; i++) {
            float halvings = ((float *)elapsed)[i];
            if (halvings > 0) ((float *)level)[i] *= exp2f(-halvings);
        }
        for (Size row = 0; row < a.targets.length; row += a.neurons) {
            for (Size v = 0; v < span.vectors; v++) {
                level[v] = where(elapsed[v] >= 0, level[v] / 2, level[v]);
                Mask is_active = (elapsed[v] >= 0) & (elapsed[v] < (float)a.length);
                Vector missing = where(is_active, get(a.targets, row, span, v) - sent[v], ZERO);
                Vector spike = phase_spike(missing, (float)a.trigger * level[v]);
                sent[v] += spike * level[v];
                elapsed[v] += 1;
                put(a.spikes, row, span, v, spike);
            }
        }
        write_span(a.last_sent, sent, span);
    }
}
