/* The outputs for one input. Times NET_LOGIT_SCALE they are the network's, before any last softmax or sigmoid.
 * ORDER */
void net_logits(const pixel *pixels, int32_t *out);

/* The same for the encoder's output [NET_STEPS][NET_SPIKES], in which a step is in the order of its tensor.
 * It is spikes of -1, 0 and 1, or analog input as bytes from -127 to 127. */
void net_run(const int8_t *spikes, int32_t *out);
