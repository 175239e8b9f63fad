void net_reset(net_state *state)
{
    memset(state, 0, sizeof *state);
}

int net_push(net_state *state, const float *samples, int count)
{
    static int8_t spikes[NET_SPIKES];
    int steps = 0;
    for (int i = 0; i < count; i++)
        for (int c = 0; c < NET_CHANNELS; c++)
            if (!isfinite(samples[(size_t)i * NET_CHANNELS + c]))
                return -1;
    for (int i = 0; i < count; i++) {
        if (!take_sample(state, samples + (size_t)i * NET_CHANNELS, spikes))
            continue;
        memset(state->latest, 0, sizeof state->latest);
        stream_state = state->neurons;
        run_layers(spikes, state->latest);
        /* An output is below 2^30, so a sum has room for 2^33 steps. Long before that, all are halved. */
        const int is_full = state->steps >= (int64_t)1 << 32;
        for (int o = 0; o < NET_OUTPUTS; o++)
            state->sums[o] = state->sums[o] / (1 + is_full) + state->latest[o];
        state->steps = state->steps / (1 + is_full) + 1;
        steps++;
    }
    return steps;
}

void net_logits(const net_state *state, float *logits)
{
    const float steps = IS_MEAN && state->steps ? (float)state->steps : 1;
    for (int o = 0; o < NET_OUTPUTS; o++)
        logits[o] = (IS_LAST ? (float)state->latest[o] : (float)state->sums[o]) / steps * NET_LOGIT_SCALE;
}
