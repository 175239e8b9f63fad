/* Reads an input and its spikes at a time. Writes the outputs for each, and the input's class. */
#include "net.h"
#include <stdio.h>

int main(void)
{
    static PIXEL pixels[NET_HEIGHT * NET_WIDTH * NET_CHANNELS];
    static int8_t spikes[NET_STEPS * NET_SPIKES];
    static int32_t out[2 * NET_OUTPUTS + 1];
    while (fread(pixels, sizeof pixels, 1, stdin) && fread(spikes, sizeof spikes, 1, stdin)) {
        net_logits(pixels, out);
        net_run(spikes, out + NET_OUTPUTS);
#if NET_CLASSES
        out[2 * NET_OUTPUTS] = net_classify(pixels);
#endif
        fwrite(out, sizeof out, 1, stdout);
    }
#if NET_CLASSES
    for (int i = 0; i < NET_CLASSES; i++)
        fprintf(stderr, "%s%c", net_class_names[i], 0);
#endif
    return 0;
}
