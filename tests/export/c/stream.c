/* Reads a count and that many samples, twice over. Pushes them to two streams in turn, in chunks of growing length.
 * Writes each stream's logits. */
#include "net.h"
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

int main(void)
{
    int32_t length;
    while (fread(&length, sizeof length, 1, stdin)) {
        const size_t values = (size_t)length * NET_CHANNELS;
        float *samples = (float *)malloc(2 * values * sizeof(float));
        static net_state states[2];
        static float bad[NET_CHANNELS];
        float logits[NET_OUTPUTS];
        if (fread(samples, sizeof(float), 2 * values, stdin) != 2 * values)
            return 1;
        bad[NET_CHANNELS - 1] = NAN;
        net_reset(&states[0]);
        net_reset(&states[1]);
        for (int done = 0, count = 0; done < length; done += count++)
            for (int s = 0; s < 2; s++) {
                const float *chunk = samples + s * values + (size_t)done * NET_CHANNELS;
                if (net_push(&states[s], bad, 1) != -1 || net_push(&states[s], chunk, count < length - done ? count : length - done) < 0)
                    return 2;
            }
        for (int s = 0; s < 2; s++) {
            net_logits(&states[s], logits);
            fwrite(logits, sizeof logits, 1, stdout);
        }
        free(samples);
    }
    return 0;
}
