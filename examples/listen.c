/* Reads 16-bit samples at 8 kHz from standard input, and names the digit in every CLIP of them.
 * spoken_digits.py writes ear.h and ear.c, and compiles this. The network knows only digits, so it always names one. */
#include "ear.h"
#include <stdio.h>

int main(void)
{
    static ear_state state;
    int16_t sample;
    int heard = 0;
    ear_reset(&state);
    while (fread(&sample, sizeof sample, 1, stdin) == 1) {
        const float value = sample; /* In the units that the encoder was calibrated on. */
        ear_push(&state, &value, 1);
        if (++heard == CLIP) {
            puts(ear_class_names[ear_classify(&state)]);
            fflush(stdout);
            ear_reset(&state);
            heard = 0;
        }
    }
    return 0;
}
