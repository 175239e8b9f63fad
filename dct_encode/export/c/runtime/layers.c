/* A layer is computed one position at a time, for all steps and channels. These are that position's values. */
static int32_t values[STEPS][WIDEST];

/* A layer's output, as [position][step][channel]. With neither array, the mask itself is the spikes. */
typedef struct {
    int channels;
    uint32_t *mask; /* A bit for each value that is not 0. Each step's channels start a new word. */
    int8_t *small;
    int32_t *large;
} Map;

/* How a window moves along the rows or the columns of its input. */
typedef enum { PLAIN, TRANSPOSED, ADAPTIVE } AxisKind;
typedef struct {
    AxisKind kind;
    int inputs, outputs, taps, stride, dilation, padding;
} Axis;

typedef struct {
    Axis down, across;
} Window;

/* An input that is not 0. */
typedef struct {
    int32_t row; /* Of the weights: tap * channels + channel. */
    int32_t size;
} Event;

/* A convolution or a linear layer. `table` is [tap][input channel][outputs of that channel's group]. */
typedef struct Weights {
    Window window;
    int inputs, outputs, groups;
    int batch; /* How many events can be summed in 16 bits. */
    void (*add_rows)(const struct Weights *, const Event *, int, int32_t *);
    const int8_t *table;
    const uint8_t *nibbles; /* In its place: each weight plus 8, with a row's first half in the low nibbles. */
} Weights;

/* What a spike does to the membrane, and when. HOLD is a synapse filter, which does not leak while input comes. */
typedef enum { NOTHING, SUBTRACT, TO_ZERO, HOLD } Reset;
typedef enum { BEFORE_LEAK, AFTER_CHARGE, AT_ONCE } Moment;
typedef enum { SPIKE, DELAYED_SPIKE, POTENTIAL } Output;
typedef struct {
    Reset reset;
    Moment moment;
    Output output;
    int is_alpha;
    int32_t gain, limit;
    /* For each channel, or NULL. The leak and the synapse's decay are in 4096ths. */
    const int32_t *threshold, *initial, *leak, *decay, *feedback, *recurrent_scale, *recurrent_bias;
    const int8_t *recurrent; /* [from][to] */
} Neurons;

static int words_for(int channels)
{
    return (channels + 31) / 32;
}

/* The index of the lowest bit that is set, by de Bruijn's multiplication. */
static int lowest_bit(uint32_t bits)
{
    static const uint8_t index[32] = {0,  1,  28, 2,  29, 14, 24, 3, 30, 22, 20, 15, 25, 17, 4,  8,
                                      31, 27, 13, 23, 21, 19, 16, 7, 26, 12, 18, 6,  11, 5,  10, 9};
    return index[(uint32_t)((bits & (0u - bits)) * 0x077CB531u) >> 27];
}

/* The value at a channel whose bit is set. A cell is position * STEPS + step. */
static int32_t size_at(const Map *map, int cell, int channel)
{
    int i = cell * map->channels + channel;
    return map->small ? map->small[i] : map->large ? map->large[i] : 1;
}

static int32_t value_at(const Map *map, int position, int step, int channel)
{
    int cell = position * STEPS + step;
    uint32_t bits = map->mask[cell * words_for(map->channels) + channel / 32];
    return bits >> channel % 32 & 1 ? size_at(map, cell, channel) : 0;
}

/* The input under one tap of an output's window, or -1 if there is none. */
static int source_along(const Axis *axis, int output, int tap)
{
    int input = output * axis->stride - axis->padding + tap * axis->dilation;
    if (axis->kind == TRANSPOSED) {
        int reach = output + axis->padding - tap * axis->dilation;
        input = reach % axis->stride ? -1 : reach / axis->stride;
    } else if (axis->kind == ADAPTIVE) {
        input = (int)((int64_t)output * axis->inputs / axis->outputs) + tap;
        if ((int64_t)input * axis->outputs >= (int64_t)(output + 1) * axis->inputs)
            return -1;
    }
    return input >= 0 && input < axis->inputs ? input : -1;
}

/* The inputs of the window that `look_at` was last given: each one's position, and which tap lies on it. */
static struct {
    int position, tap;
} seen[MOST_TAPS];

/* Returns how many there are. */
static int look_at(const Window *window, int at)
{
    int count = 0;
    for (int down = 0; down < window->down.taps; down++) {
        int y = source_along(&window->down, at / window->across.outputs, down);
        for (int across = 0; y >= 0 && across < window->across.taps; across++) {
            int x = source_along(&window->across, at % window->across.outputs, across);
            if (x >= 0) {
                seen[count].position = y * window->across.inputs + x;
                seen[count++].tap = down * window->across.taps + across;
            }
        }
    }
    return count;
}

/* Up to the end of the last word of a mask. WIDEST has room for that. */
static void clear(int channels)
{
    for (int t = 0; t < STEPS; t++)
        memset(values[t], 0, (size_t)words_for(channels) * 32 * sizeof(int32_t));
}

static void store(const Map *map, int at)
{
    const int channels = map->channels;
    for (int t = 0; t < STEPS; t++) {
        const int cell = at * STEPS + t;
        for (int first = 0; first < channels; first += 32) {
            uint32_t bits = 0;
            for (int bit = 0; bit < 32; bit++)
                bits |= (uint32_t)(values[t][first + bit] != 0) << bit;
            map->mask[cell * words_for(channels) + first / 32] = bits;
        }
        if (map->large)
            memcpy(map->large + cell * channels, values[t], (size_t)channels * sizeof(int32_t));
        int8_t *small = map->small;
        for (int c = 0; small && c < channels; c++)
            small[cell * channels + c] = (int8_t)values[t][c];
    }
}

/* Currents wait in a ring of positions, until the stage that adds them has caught up. */
static void keep(int32_t *slot, int channels)
{
    for (int t = 0; t < STEPS; t++)
        memcpy(slot + t * channels, values[t], (size_t)channels * sizeof(int32_t));
}

static void add_kept(const int32_t *slot, int channels)
{
    for (int t = 0; t < STEPS; t++)
        for (int c = 0; c < channels; c++)
            values[t][c] += slot[t * channels + c];
}

static int32_t within(int32_t value, int32_t limit)
{
    return value > limit ? limit : value < -limit ? -limit : value;
}

/* They are held within their range, so that no input can overflow a sum. */
static void add_spikes(const int8_t *spikes, int channels, int positions, int at)
{
    for (int t = 0; t < STEPS; t++)
        for (int c = 0; c < channels; c++)
            values[t][c] += within(spikes[(t * channels + c) * positions + at], INPUT_PEAK);
}

static void add_to_outputs(int32_t *out, int channels, int positions, int at)
{
    for (int t = IS_LAST ? STEPS - 1 : 0; t < STEPS; t++)
        for (int c = 0; c < channels; c++)
            out[c * positions + at] += values[t][c];
}

static void add_map(const Map *map, int at)
{
    const int words = words_for(map->channels);
    for (int t = 0; t < STEPS; t++)
        for (int word = 0; word < words; word++)
            for (uint32_t bits = map->mask[(at * STEPS + t) * words + word]; bits; bits &= bits - 1) {
                int c = 32 * word + lowest_bit(bits);
                values[t][c] += size_at(map, at * STEPS + t, c);
            }
}

/* Add another position's channels, in the order of `sources`. A -1 stands for nothing. */
static void add_channels(const Map *map, int position, const int32_t *sources, int channels)
{
    for (int c = 0; position >= 0 && c < channels; c++)
        for (int t = 0; sources[c] >= 0 && t < STEPS; t++)
            values[t][c] += value_at(map, position, t, sources[c]);
}

/* The same from anywhere. A source is position * channels + channel. */
static void add_moved(const Map *map, const int32_t *sources, int channels)
{
    for (int c = 0; c < channels; c++)
        for (int t = 0; sources[c] >= 0 && t < STEPS; t++)
            values[t][c] += value_at(map, sources[c] / map->channels, t, sources[c] % map->channels);
}

static void add_window(const Map *map, const Window *window, int at)
{
    for (int i = look_at(window, at); i-- > 0;)
        add_map(map, seen[i].position);
}

static void take_largest(const Map *map, const Window *window, int at)
{
    const int count = look_at(window, at);
    for (int i = 0; i < count; i++)
        for (int t = 0; t < STEPS; t++)
            for (int c = 0; c < map->channels; c++) {
                int32_t value = value_at(map, seen[i].position, t, c);
                values[t][c] = !i || value > values[t][c] ? value : values[t][c];
            }
}

/* How much the largest of the window's running sums grows at each step. */
static void take_growth_of_largest(const Map *map, const Window *window, int at)
{
    const int count = look_at(window, at);
    for (int c = 0; c < map->channels; c++) {
        for (int i = 0; i < count; i++) {
            int32_t total = 0;
            for (int t = 0; t < STEPS; t++) {
                total += value_at(map, seen[i].position, t, c);
                values[t][c] = !i || total > values[t][c] ? total : values[t][c];
            }
        }
        for (int t = STEPS - 1; t > 0; t--)
            values[t][c] -= values[t - 1][c];
    }
}

static void multiply_by_map(const Map *map, int at)
{
    for (int t = 0; t < STEPS; t++)
        for (int c = 0; c < map->channels; c++)
            values[t][c] *= value_at(map, at, t, c);
}

static void multiply(const int32_t *factors, int channels)
{
    for (int t = 0; t < STEPS; t++)
        for (int c = 0; c < channels; c++)
            values[t][c] *= factors[c];
}

static void add_bias(const int32_t *bias, int channels)
{
    for (int t = 0; t < STEPS; t++)
        for (int c = 0; c < channels; c++)
            values[t][c] += bias[c];
}

/* A batch norm for each step. The tables are [step][channel]. */
static void scale_each_step(const int32_t *factors, const int32_t *bias, int channels)
{
    for (int t = 0; t < STEPS; t++)
        for (int c = 0; c < channels; c++)
            values[t][c] = values[t][c] * factors[t * channels + c] + bias[t * channels + c];
}

static void rectify(int channels)
{
    for (int t = 0; t < STEPS; t++)
        for (int c = 0; c < channels; c++)
            values[t][c] = values[t][c] < 0 ? 0 : values[t][c];
}

static void cap(const int32_t *ceiling, int channels)
{
    for (int t = 0; t < STEPS; t++)
        for (int c = 0; c < channels; c++)
            values[t][c] = values[t][c] > ceiling[c] ? ceiling[c] : values[t][c];
}

static int16_t short_sums[WIDEST];

/* The inner loop of a layer. It takes four events at a time, and sums in 16 bits, which suits vector instructions. */
static void add_byte_rows(const Weights *weights, const Event *events, int count, int32_t *out)
{
    const int length = weights->outputs;
    memset(short_sums, 0, (size_t)length * sizeof(int16_t));
    for (const Event *e = events; e < events + count; e += 4) {
        const int8_t *a = weights->table + e[0].row * length, *b = weights->table + e[1].row * length;
        const int8_t *c = weights->table + e[2].row * length, *d = weights->table + e[3].row * length;
        const int16_t size[4] = {(int16_t)e[0].size, (int16_t)e[1].size, (int16_t)e[2].size, (int16_t)e[3].size};
        for (int i = 0; i < length; i++)
            short_sums[i] = (int16_t)(short_sums[i] + size[0] * a[i] + size[1] * b[i] + size[2] * c[i] + size[3] * d[i]);
    }
    for (int i = 0; i < length; i++)
        out[i] += short_sums[i];
}

/* The same for packed weights, two events at a time. */
static void add_nibble_rows(const Weights *weights, const Event *events, int count, int32_t *out)
{
    const int half = (weights->outputs + 1) / 2;
    int16_t *low = short_sums, *high = short_sums + WIDEST / 2;
    memset(low, 0, (size_t)half * sizeof(int16_t));
    memset(high, 0, (size_t)half * sizeof(int16_t));
    for (const Event *e = events; e < events + count; e += 2) {
        const uint8_t *a = weights->nibbles + e[0].row * half, *b = weights->nibbles + e[1].row * half;
        const int16_t size[2] = {(int16_t)e[0].size, (int16_t)e[1].size};
        for (int i = 0; i < half; i++) {
            low[i] = (int16_t)(low[i] + size[0] * ((a[i] & 15) - 8) + size[1] * ((b[i] & 15) - 8));
            high[i] = (int16_t)(high[i] + size[0] * ((a[i] >> 4) - 8) + size[1] * ((b[i] >> 4) - 8));
        }
    }
    for (int i = 0; i < half; i++)
        out[i] += low[i];
    for (int i = half; i < weights->outputs; i++)
        out[i] += high[i - half];
}

/* For groups, and for events that are too large for 16 bits. */
static void add_any_rows(const Weights *weights, const Event *events, int count, int32_t *out)
{
    const int length = weights->outputs / weights->groups, half = (length + 1) / 2;
    for (int e = 0; e < count; e++) {
        const int row = events[e].row, group = row % weights->inputs / (weights->inputs / weights->groups);
        for (int i = 0; i < length; i++) {
            int weight = weights->table ? weights->table[row * length + i]
                                        : (weights->nibbles[row * half + i % half] >> 4 * (i / half) & 15) - 8;
            out[group * length + i] += events[e].size * weight;
        }
    }
}

/* Three more are there to fill up the last four. */
static Event listed[BATCH + 3];

static void add_events(const Weights *weights, int count, int32_t *out)
{
    memset(listed + count, 0, 3 * sizeof(Event));
    weights->add_rows(weights, listed, count, out);
}

/* Only the inputs that are not 0 cost additions. */
static void add_weighted(const Map *map, const Weights *weights, int at)
{
    const Map input = *map;
    const int taps = look_at(&weights->window, at), words = words_for(input.channels), batch = weights->batch;
    for (int t = 0; t < STEPS; t++) {
        int count = 0;
        for (int i = 0; i < taps; i++) {
            const int cell = seen[i].position * STEPS + t, first_row = seen[i].tap * input.channels;
            for (int word = 0; word < words; word++)
                for (uint32_t bits = input.mask[cell * words + word]; bits; bits &= bits - 1) {
                    int c = 32 * word + lowest_bit(bits);
                    listed[count].row = first_row + c;
                    listed[count].size = size_at(&input, cell, c);
                    if (++count == batch) {
                        add_events(weights, count, values[t]);
                        count = 0;
                    }
                }
        }
        add_events(weights, count, values[t]);
    }
}

static int32_t membranes[LARGEST_STATE * WIDEST];

/* Integrate-and-fire neurons: u += x; spike = u > threshold; u -= spike * threshold. */
static void fire_if(const Neurons *neurons, int channels)
{
    const int32_t *threshold = neurons->threshold;
    for (int c = 0; c < channels; c++)
        membranes[c] = neurons->initial[c] - (neurons->initial[c] > threshold[c]) * threshold[c];
    for (int t = 0; t < STEPS; t++)
        for (int c = 0; c < channels; c++) {
            int32_t u = membranes[c] + values[t][c], spike = u > threshold[c];
            membranes[c] = u - spike * threshold[c];
            values[t][c] = spike;
        }
}

/* u * leak / 4096, with halves rounded up. The offset spares C the shift of a negative number. */
static int32_t leaked(int32_t u, int32_t leak)
{
    const int64_t offset = (int64_t)1 << 32;
    return (int32_t)((((int64_t)u * leak + 2048 + (offset << 12)) >> 12) - offset);
}

/* From a synapse filter's fine state to bytes. The factor is in 4096ths. */
static void rescale(int32_t factor, int channels)
{
    for (int t = 0; t < STEPS; t++)
        for (int c = 0; c < channels; c++)
            values[t][c] = within(leaked(values[t][c], factor), 127);
}

/* The state of all neurons of the stream that is running. */
static int32_t *stream_state;

/* A state for neurons that start anew. A membrane is kept less its initial value, so at rest all is 0. */
static int32_t *at_rest(int size)
{
    return (int32_t *)memset(membranes, 0, (size_t)size * sizeof(int32_t));
}

static int32_t after_reset(const Neurons *n, int32_t u, int32_t fired, int32_t threshold)
{
    return !fired ? u : n->reset == SUBTRACT ? u - threshold : n->reset == TO_ZERO ? 0 : u;
}

/* Add what the last step's spikes send back to their own layer. */
static void add_recurrence(const Neurons *n, const int32_t *spikes, int32_t *x, int channels)
{
    for (int from = 0; from < channels; from++) {
        if (spikes[from] && n->feedback)
            x[from] += n->feedback[from];
        for (int to = 0; spikes[from] && n->recurrent && to < channels; to++)
            x[to] += n->recurrent[from * channels + to] * n->recurrent_scale[to];
    }
    for (int c = 0; n->recurrent_bias && c < channels; c++)
        x[c] += n->recurrent_bias[c];
}

/* Leaky neurons: i = decay * i + x; u = leak * u + i; spike = u > threshold. Without a synapse, i is x.
 * Their state is the membranes, and with a synapse also the currents and the last spikes. */
static void fire_lif(const Neurons *neurons, int32_t *state, int channels)
{
    const Neurons n = *neurons;
    for (int t = 0; t < STEPS; t++) {
        int32_t *x = values[t];
        for (int c = 0; n.gain > 1 && c < channels; c++)
            x[c] *= n.gain;
        if (n.decay)
            add_recurrence(&n, state + 2 * channels, x, channels);
        for (int c = 0; c < channels; c++) {
            const int32_t threshold = n.threshold[c];
            const int32_t before = state[c] + n.initial[c];
            const int32_t fired = before > threshold;
            int32_t inflow = x[c];
            if (n.decay) {
                const int32_t current = within(leaked(state[channels + c], n.decay[c]) + x[c], n.limit);
                inflow = n.is_alpha ? state[channels + c] : current;
                state[channels + c] = n.is_alpha ? after_reset(&n, current, fired, threshold) : current;
            }
            const int32_t start = n.moment == BEFORE_LEAK ? after_reset(&n, before, fired, threshold) : before;
            const int32_t charged = (n.reset == HOLD && x[c] ? start : leaked(start, n.leak[c])) + inflow;
            const int32_t potential = n.moment == BEFORE_LEAK ? charged : after_reset(&n, charged, fired, threshold);
            const int32_t spike = potential > threshold;
            const int32_t u = within(n.moment == AT_ONCE ? after_reset(&n, charged, spike, threshold) : potential, n.limit);
            state[c] = u - n.initial[c];
            if (n.decay)
                state[2 * channels + c] = spike;
            x[c] = n.output == POTENTIAL ? u : n.output == DELAYED_SPIKE ? fired : spike;
        }
    }
}

/* Signed neurons, whose count of spikes follows total / threshold up and down, but not below 0. */
static void fire_signed(const Neurons *neurons, int channels)
{
    for (int c = 0; c < channels; c++) {
        const int32_t threshold = neurons->threshold[c];
        int32_t total = neurons->initial[c], sent = 0;
        for (int t = 0; t < STEPS; t++) {
            total += values[t][c];
            values[t][c] = (total > sent + threshold) - (sent > 0 && total < sent);
            sent += values[t][c] * threshold;
        }
    }
}
