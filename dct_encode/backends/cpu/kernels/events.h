// Divide a convolution into tasks, and list its events: the inputs that are not 0. A linear layer is a 1x1 convolution.
//
// A line is one row of pixels, with their channels. Lines are numbered through all images. A task is some bands of
// output lines, and some tiles of output channels.
#pragma once

#include "vectors.h"

ARGUMENTS(convolution,
    Size steps, images, height, width, channels;
    Size out_height, out_width, outputs;
    Size kernel_height, kernel_width, stride_y, stride_x, padding_y, padding_x;
    Size band;              // The lines that must stay together, because they are pooled.
    Size tile;              // The outputs whose sums fit in the registers, and whose weights fit in the cache.
    Size task_bands, task_tiles;
    Size listed_bands;      // Events are listed for this many at a time, which bounds the memory.
    Bytes counts;           // The input [steps, images, height, width, channels] is `counts * unit`,
    Floats values;          // or else values[t] - decay * values[t + 1].
    double unit, decay;
    Floats weights;         // [outputs, channels, kernel_height, kernel_width], unless `channels_last`.
    Flag channels_last;
    Flag is_dense;          // Every input counts as an event. Only for float weights.
    Bytes integer_weights;  // Or these: [kernel_height, kernel_width, channels, outputs in whole vectors].
);

enum { BLOCK = 64, FLOAT_VECTORS = 12, BYTE_VECTORS = 4, MAX_COUNT = 64 };

// Which of BLOCK inputs are events, and how many events were listed before them.
typedef struct { uint64_t bits; Size before; } Block;

// One thread's share of the work.
typedef struct {
    struct convolution c;
    Thread *thread;
    Size bands, pixels;     // In one image's output, and in one step of the whole output.
    Size line, line_blocks; // The inputs in a line, and the blocks that cover them.
    Size rows, row_length;  // Of the weights, which have a row for each input in a window.

    Size share, end_band, first_tile, end_tile;  // The task. `share` is its number along the bands.
    Size first_band, last_band;                  // The bands whose events are listed,
    Size first_pixel, last_pixel;                // their output pixels,
    Size first_line;                             // and the first input line that they see.
    Size next_tile, first_output, outputs;       // The present tile.
    float *table;                                // Its float weights [rows, tile],
    Size table_end;                              // and the output after the last that they were loaded for.

    Size room;              // The lines whose events fit in the arrays below.
    int8_t *line_counts;
    float *line_values;
    Block *blocks;          // [line, step, block]
    uint32_t *offsets;      // Each event's place in its line, times `row_length`.
    float *sizes;           // Its value, for float weights,
    int8_t *integer_sizes;  // or for integer weights.
    Size largest_size;      // Of those integers, and whether any is negative.
    bool is_signed;
} Worker;

// Returns whether the sizes fit the buffers, and are small enough for every index to fit its type.
static bool start_worker(Worker *w, const struct convolution *c, Thread *thread) {
    bool is_integer = c->integer_weights.length;
    double inputs = (double)c->steps * c->images * c->height * c->width;
    double outputs = (double)c->steps * c->images * c->out_height * c->out_width * c->outputs;
    double rows = (double)c->kernel_height * c->kernel_width * c->channels;
    Size lanes = is_integer ? VECTOR_BYTES : LANES;
    Size row_length = is_integer ? divide_up(c->outputs, lanes) * lanes : c->tile;
    bool is_valid = inputs && inputs < 0x1p48 && outputs && outputs < 0x1p48 && rows * row_length < 0x1p32 &&
                    (c->kernel_height | c->kernel_width | c->stride_y | c->stride_x) < 1 << 24 &&
                    c->band && c->band <= 8 && c->task_bands && c->task_tiles && c->listed_bands &&
                    c->tile && c->tile % lanes == 0 && c->tile <= lanes * (is_integer ? BYTE_VECTORS : FLOAT_VECTORS);
    is_valid &= c->values.length ? HOLDS(c->values, inputs * c->channels) : HOLDS(c->counts, inputs * c->channels);
    is_valid &= is_integer ? HOLDS(c->integer_weights, rows * row_length) : HOLDS(c->weights, rows * c->outputs);
    if (!is_valid || (double)c->width * c->channels >= 0x1p32 || (is_integer && (c->values.length || c->is_dense))) {
        return false;
    }

    *w = (Worker){*c, thread, .rows = (Size)rows, .row_length = row_length, .line = c->width * c->channels};
    w->bands = divide_up(c->out_height, c->band);
    w->pixels = c->images * c->out_height * c->out_width;
    w->line_blocks = w->line / BLOCK + 1;
    w->line_counts = SCRATCH(thread, int8_t, w->line + BLOCK);
    w->line_values = SCRATCH(thread, float, c->values.length ? w->line : 0);
    return true;
}

// Copies one line of one step. Of floats, `line_counts` then only says which are not 0.
static void read_line(Worker *w, Size step, Size line) {
    Size length = w->line, step_length = w->c.images * w->c.height * length;
    Size start = step * step_length + line * length;
    int8_t *restrict counts = w->line_counts;
    float *restrict values = w->line_values;
    float decay = step + 1 < w->c.steps ? (float)w->c.decay : 0;
    memset(counts + length, 0, BLOCK);
    if (w->c.values.length) {
        const float *now = w->c.values.at + start;
        for (Size i = 0; i < length; i++) values[i] = decay ? now[i] - decay * now[step_length + i] : now[i];
        for (Size i = 0; i < length; i++) counts[i] = values[i] != 0;
    } else if (length) {
        memcpy(counts, w->c.counts.at + start, length);
    }
}

// The line that was read, with its zeros.
static void copy_line(const Worker *w, float *restrict sizes) {
    if (w->c.values.length) memcpy(sizes, w->line_values, w->line * sizeof(float));
    else for (Size i = 0; i < w->line; i++) sizes[i] = w->line_counts[i] * (float)w->c.unit;
}

// Lists the events of the line that was read, after the `first` that are there. Returns how many there are then.
static Size list_line(Worker *w, Block *blocks, Size first) {
    uint32_t *restrict offsets = w->offsets;
    const int8_t *restrict counts = w->line_counts;
    Size end = first;
    for (Size start = 0, length = w->line; start <= length; start += BLOCK) {
        uint64_t bits = nonzero_bits(counts + start);
        *blocks++ = (Block){bits, end};
        Size next = end;
        end += __builtin_popcountll(bits);
        do {  // Eight at a time, even past the last one, since the CPU cannot foresee where a shorter loop would end.
            for (int i = 0; i < 8; i++, bits &= bits - 1) offsets[next++] = start + __builtin_ctzll(bits | 1ull << 63);
        } while (next < end);
    }
    int8_t *restrict integers = w->integer_sizes;
    float *restrict sizes = w->sizes, unit = (float)w->c.unit;
    if (integers) for (Size e = first; e < end; e++) integers[e] = counts[offsets[e]];
    else if (w->c.values.length) for (Size e = first; e < end; e++) sizes[e] = w->line_values[offsets[e]];
    else for (Size e = first; e < end; e++) sizes[e] = counts[offsets[e]] * unit;
    for (Size e = first; e < end; e++) offsets[e] *= (uint32_t)w->row_length;
    return end;
}

// Lists the events that the output's lines from `first` to `last` see, both included.
static void list_events(Worker *w, Size first, Size last) {
    const struct convolution c = w->c;
    Size top = clamp(first % c.out_height * c.stride_y - c.padding_y, 0, c.height);
    Size bottom = clamp(last % c.out_height * c.stride_y - c.padding_y + c.kernel_height, 0, c.height);
    w->first_line = first / c.out_height * c.height + top;
    Size lines = last / c.out_height * c.height + bottom - w->first_line;
    if (lines > w->room || !w->blocks) {
        w->room = lines;
        double inputs = (double)lines * c.steps * w->line + BLOCK;
        w->blocks = SCRATCH(w->thread, Block, (double)lines * c.steps * w->line_blocks);
        w->offsets = SCRATCH(w->thread, uint32_t, inputs);
        if (c.integer_weights.length) w->integer_sizes = SCRATCH(w->thread, int8_t, inputs);
        else w->sizes = SCRATCH(w->thread, float, inputs);
        if (w->thread->status != DONE) return;
    }
    Size events = 0;
    for (Size i = 0; i < lines * c.steps; i++) {
        read_line(w, i % c.steps, w->first_line + i / c.steps);
        if (c.is_dense) copy_line(w, w->sizes + i * w->line);
        else events = list_line(w, w->blocks + i * w->line_blocks, events);
    }
    int8_t least = 0, most = 1;
    for (Size e = 0; e < (w->integer_sizes ? events : 0); e++) {
        least = w->integer_sizes[e] < least ? w->integer_sizes[e] : least;
        most = w->integer_sizes[e] > most ? w->integer_sizes[e] : most;
    }
    w->is_signed = least < 0;
    w->largest_size = larger(-least, most);
    if (w->largest_size > MAX_COUNT) w->thread->status = NEEDS_TORCH;
}

// Moves on to the next few bands of this task or of a new one, and lists their events.
static bool next_bands(Worker *w) {
    const struct convolution c = w->c;
    if (w->last_band == w->end_band) {
        Size bands = c.images * w->bands, shares = divide_up(bands, c.task_bands);
        Size tiles = divide_up(c.outputs, c.tile), task;
        if (!take_task(w->thread, shares * divide_up(tiles, c.task_tiles), &task)) return false;
        w->share = task % shares;
        w->last_band = w->share * c.task_bands;
        w->end_band = smaller(bands, w->last_band + c.task_bands);
        w->first_tile = task / shares * c.task_tiles;
        w->end_tile = smaller(tiles, w->first_tile + c.task_tiles);
    }
    w->first_band = w->last_band;
    w->last_band = smaller(w->end_band, w->first_band + c.listed_bands);
    w->next_tile = w->first_tile;
    Size first = w->first_band / w->bands * c.out_height + w->first_band % w->bands * c.band;
    Size end = w->last_band / w->bands * c.out_height + w->last_band % w->bands * c.band;
    w->first_pixel = first * c.out_width;
    w->last_pixel = end * c.out_width;
    list_events(w, first, end - 1);
    return w->thread->status == DONE;
}

// Moves on to the next tile of outputs for those bands.
static bool next_tile(Worker *w) {
    if (w->next_tile == w->end_tile) return false;
    w->first_output = w->next_tile++ * w->c.tile;
    w->outputs = smaller(w->c.tile, w->c.outputs - w->first_output);
    return true;
}

// The input that one output pixel sees, without the padding.
typedef struct {
    Size first_line, lines;  // Counted from the first that is listed.
    uint64_t from, to;       // Within each line.
    uint32_t origin;         // Added to the offset of an event in the first line, it gives the event's weights.
    uint32_t next_origin;    // What that grows by with each line. These sums may wrap around.
} Window;

INLINE Window window_at(const Worker *w, Size image, Size y, Size x) {
    const struct convolution *c = &w->c;
    Size top = y * c->stride_y - c->padding_y, left = x * c->stride_x - c->padding_x;
    Size first = clamp(top, 0, c->height), end = clamp(top + c->kernel_height, 0, c->height);
    uint32_t pixel = (uint32_t)c->channels * (uint32_t)w->row_length;
    return (Window){
        .first_line = image * c->height + first - w->first_line,
        .lines = end - first,
        .from = clamp(left, 0, c->width) * c->channels,
        .to = clamp(left + c->kernel_width, 0, c->width) * c->channels,
        .origin = (uint32_t)((first - top) * c->kernel_width - left) * pixel,
        .next_origin = (uint32_t)c->kernel_width * pixel,
    };
}

INLINE Window window_of(const Worker *w, Size pixel) {
    Size line = pixel / w->c.out_width;
    return window_at(w, line / w->c.out_height, line % w->c.out_height, pixel % w->c.out_width);
}

// The number of the first event at or after a place in one of the window's lines.
INLINE Size event_at(const Worker *w, Window window, Size line, Size step, uint64_t place) {
    Block block = w->blocks[((window.first_line + line) * w->c.steps + step) * w->line_blocks + place / BLOCK];
    return block.before + __builtin_popcountll(block.bits & ((1ull << place % BLOCK) - 1));
}

// Where the present tile starts in an array [steps, pixels, outputs].
INLINE Size tile_start(const Worker *w, Size step, Size pixels, Size pixel) {
    return (step * pixels + pixel) * w->c.outputs + w->first_output;
}
