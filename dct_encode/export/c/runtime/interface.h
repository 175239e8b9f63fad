/* A spiking network with its encoder. It allocates nothing, and its buffers are static: make one call at a time. */
#ifndef NET_H
#define NET_H

#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* SIZES */

/* The names of the classes, in UTF-8. */
extern const char *const net_class_names[NET_OUTPUTS];

/* The index of the largest output. `pixels` is [HEIGHT][WIDTH][CHANNELS]. */
int net_classify(const pixel *pixels);

/* The outputs for an image. Times LOGIT_SCALE they are the logits. */
void net_logits(const pixel *pixels, int32_t *out);

/* The outputs, summed over the steps, for spikes [STEPS][SPIKES] of -1, 0 and 1. A step has its channels first. */
void net_run(const int8_t *spikes, int32_t *out);

#ifdef __cplusplus
}
#endif

#endif
