/* For a bare Cortex-M7. Prints the outputs for the images in images.h, and then the bytes of stack that it used. */
#include "images.h"
#include "net.h"

enum { WRITE_TEXT = 0x04, EXIT = 0x18, EXITED_WELL = 0x20026, PAINT = 0x5EEDF00D, PAINTED_WORDS = 4096 };
extern uint32_t data_source[], data_start[], data_end[], bss_end[], stack_top[];

static void semihost(int operation, const void *argument)
{
    register int r0 __asm__("r0") = operation;
    register const void *r1 __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xAB" : "+r"(r0) : "r"(r1) : "memory");
}

static void print(uint32_t number)
{
    char text[10] = "00000000\n";
    for (int i = 7; i >= 0; i--, number >>= 4)
        text[i] = "0123456789abcdef"[number & 15];
    semihost(WRITE_TEXT, text);
}

static void reset(void)
{
    volatile uint32_t *word;
    *(volatile uint32_t *)0xE000ED88 |= 0xF << 20; /* Switch the FPU on. */
    for (word = data_start; word < bss_end; word++)
        *word = word < data_end ? data_source[word - data_start] : 0;
    volatile uint32_t *const bottom = (volatile uint32_t *)((uintptr_t)stack_top - 4 * PAINTED_WORDS);
    for (word = bottom; word < bottom + PAINTED_WORDS - 64; word++)
        *word = PAINT;
    for (unsigned image = 0; image < sizeof images / sizeof *images; image++) {
        int32_t out[NET_OUTPUTS];
#ifdef NET_NEURON_STATE /* A stream: each image is a recording, and the outputs are the bits of floats. */
        static net_state state;
        float logits[NET_OUTPUTS];
        net_reset(&state);
        net_push(&state, images[image], sizeof *images / sizeof **images / NET_CHANNELS);
        net_logits(&state, logits);
        __builtin_memcpy(out, logits, sizeof out);
#else
        net_logits(images[image], out);
#endif
        for (int i = 0; i < NET_OUTPUTS; i++)
            print((uint32_t)out[i]);
    }
    for (word = bottom; *word == PAINT; word++)
        continue;
    print((uintptr_t)stack_top - (uintptr_t)word);
    semihost(EXIT, (const void *)EXITED_WELL);
}

__attribute__((section(".vectors"), used)) static const struct {
    void *stack;
    void (*reset)(void);
} vectors = {stack_top, reset};
