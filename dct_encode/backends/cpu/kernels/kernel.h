// What all kernels share: their arguments, the checks of those, scratch memory, and the queue of tasks.
//
// Python calls a kernel on several threads at once, with the same arguments. Each thread checks the sizes, and then
// takes tasks until none is left.
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__ || __SIZEOF_POINTER__ != 8
#error "The kernels need a little-endian 64-bit machine."
#endif

// Every argument has one of these types, or is a double. Python can pass a Size only from 0 to 2^32 - 1.
typedef int64_t Size;
typedef int64_t Flag;
typedef struct { float *at; Size length; } Floats;
typedef struct { int8_t *at; Size length; } Bytes;
typedef struct { int64_t *at; Size length; } Indices;

typedef enum { DONE, WRONG_SIZE, OUT_OF_MEMORY, NEEDS_TORCH } Status;
typedef struct { Size next_task, status; } Job;
typedef struct { Job *job; void *scratch; Status status; } Thread;

#ifdef _WIN32
#define EXPORTED __declspec(dllexport)
#else
#define EXPORTED __attribute__((visibility("default")))
#endif
#define INLINE static inline __attribute__((always_inline))
#define JOIN(name, isa) name##_##isa
#define JOIN_EXPANDED(name, isa) JOIN(name, isa)
#define FOR_ISA(name) JOIN_EXPANDED(name, ISA)

// Declares a struct and exports its text, from which Python learns each argument's name, type and place.
#define ARGUMENTS(name, ...)                                  \
    EXPORTED const char *FOR_ISA(name##_text) = #__VA_ARGS__; \
    struct name { __VA_ARGS__ }

#define EXPORT_KERNEL(name)                          \
    EXPORTED void FOR_ISA(name)(Job *job) {          \
        Thread thread = {job, NULL, DONE};           \
        name((const struct name *)(job + 1), &thread); \
        finish(&thread);                             \
    }

// Start a product of sizes with a double, so that it cannot overflow. An optional buffer may also be empty.
#define HOLDS(buffer, count) ((double)(buffer).length == (count))
#define HOLDS_OR_EMPTY(buffer, count) (!(buffer).length || HOLDS(buffer, count))
#define REQUIRE(thread, condition)         \
    if (!(condition)) {                    \
        (thread)->status = WRONG_SIZE;     \
        return;                            \
    }

INLINE Size smaller(Size a, Size b) { return a < b ? a : b; }
INLINE Size larger(Size a, Size b) { return a > b ? a : b; }
INLINE Size clamp(Size value, Size least, Size most) { return larger(least, smaller(value, most)); }
INLINE Size divide_up(Size a, Size b) { return (a + b - 1) / b; }

enum { CACHE_LINE = 64 };
#define SCRATCH(thread, type, count) ((type *)allocate(thread, (double)sizeof(type) * (count)))

// Memory that lasts until the kernel ends. If there is none, the thread gets no task, so use it only within tasks.
static void *allocate(Thread *thread, double bytes) {
    void **block = bytes < 0x1p46 ? malloc((size_t)bytes + CACHE_LINE) : NULL;
    if (!block) {
        thread->status = OUT_OF_MEMORY;
        return NULL;
    }
    *block = thread->scratch;
    thread->scratch = block;
    return (char *)block + CACHE_LINE - (uintptr_t)block % CACHE_LINE;
}

static bool take_task(Thread *thread, Size tasks, Size *task) {
    if (thread->status != DONE) return false;
    *task = __atomic_fetch_add(&thread->job->next_task, 1, __ATOMIC_RELAXED);
    return *task < tasks;
}

static void finish(Thread *thread) {
    while (thread->scratch) {
        void **block = thread->scratch;
        thread->scratch = *block;
        free(block);
    }
    if (thread->status != DONE) __atomic_store_n(&thread->job->status, thread->status, __ATOMIC_RELAXED);
}

// A pattern repeats without end, so it can hold one value for all neurons, for each channel, or for each neuron.
// This copies `count` values from number `first` on. An empty pattern is all zeros.
static void read_pattern(float *restrict values, Floats pattern, Size first, Size count) {
    if (pattern.length <= 1) {
        float value = pattern.length ? pattern.at[0] : 0;
        for (Size i = 0; i < count; i++) values[i] = value;
        return;
    }
    for (Size done = 0, from = first % pattern.length; done < count; from = 0) {
        Size part = smaller(count - done, pattern.length - from);
        memcpy(values + done, pattern.at + from, part * sizeof(float));
        done += part;
    }
}
