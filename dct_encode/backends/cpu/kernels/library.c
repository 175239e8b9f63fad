// The whole library. setup.py compiles this file once for each instruction set, whose name it passes as ISA.

#include "encoder.c"
#include "gradients.c"
#include "layers.c"
#include "neurons.c"
#include "general.c"  // It uses the helpers of neurons.c.

EXPORTED const Size FOR_ISA(vector_bytes) = VECTOR_BYTES;

EXPORT_KERNEL(encode)
EXPORT_KERNEL(lif_forward)
EXPORT_KERNEL(lif_backward)
EXPORT_KERNEL(signed_forward)
EXPORT_KERNEL(phase_forward)
EXPORT_KERNEL(general_forward)
EXPORT_KERNEL(general_backward)
EXPORT_KERNEL(weighted_layer)
EXPORT_KERNEL(spiking_layer)
EXPORT_KERNEL(phase_layer)
EXPORT_KERNEL(weight_gradient)
