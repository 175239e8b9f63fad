/* Reads a picture's raw pixels, and prints its class. to_a_chip.py builds it. */
#include "eye.h"
#include <stdio.h>

int main(void)
{
    static uint8_t pixels[EYE_HEIGHT][EYE_WIDTH][EYE_CHANNELS];
    if (fread(pixels, sizeof pixels, 1, stdin) != 1) {
        fprintf(stderr, "Expected %u bytes of pixels.\n", (unsigned)sizeof pixels);
        return 1;
    }
    puts(eye_class_names[eye_classify(pixels[0][0])]);
    return 0;
}
