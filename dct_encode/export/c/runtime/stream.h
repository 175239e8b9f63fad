/* All that one stream remembers. Any number of streams can run, each with its own, but make one call at a time. */
typedef struct {
    int64_t steps;               /* How many the network has taken. */
    int64_t sums[NET_OUTPUTS];   /* Of the outputs of all those steps. */
    int32_t latest[NET_OUTPUTS]; /* The last step's outputs. Times NET_LOGIT_SCALE, they are the network's. */
    int32_t neurons[NET_NEURON_STATE];
    /* ENCODER STATE */
} net_state;

/* Start a stream. Call this before anything else. */
void net_reset(net_state *state);

/* Feed in `count` more samples, of NET_CHANNELS values each. Returns the number of steps that the network took.
 * If a value is NaN or infinite, it returns -1 and takes none of the samples.
 * ORDER */
int net_push(net_state *state, const float *samples, int count);

/* The network's NET_OUTPUTS logits for the stream so far, before any last softmax or sigmoid. */
void net_logits(const net_state *state, float *logits);
