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

/* FUNCTIONS */

/* CLASSIFY */

#ifdef __cplusplus
}
#endif

#endif
