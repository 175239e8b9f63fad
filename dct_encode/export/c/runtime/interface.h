/* A spiking network with its encoder. It allocates nothing, and its buffers are static: make one call at a time. */
#ifndef net_h_included
#define net_h_included

#include <limits.h>
#include <stdint.h>

#if INT_MAX < 2147483647
#error "This code needs an int of at least 32 bits. Compile it for a 32-bit processor."
#endif

#ifdef NET_OUTPUTS
#error "Another exported network has the same macros. Export one of the two under another name."
#endif

#ifdef __cplusplus
extern "C" {
#endif

/* SIZES */

/* The outputs for one input. Times NET_LOGIT_SCALE they are the network's, before any last softmax or sigmoid.
 * ORDER */
void net_logits(const pixel *pixels, int32_t *out);

/* The same for spikes [NET_STEPS][NET_SPIKES] of -1, 0 and 1. A step is in the order of the encoder's own output. */
void net_run(const int8_t *spikes, int32_t *out);

/* CLASSIFY */

#ifdef __cplusplus
}
#endif

#endif
