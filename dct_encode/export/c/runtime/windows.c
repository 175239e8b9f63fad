/* Sound: the DCT across the logarithms of a frame's energy in the mel bands. It changes the frame. */
static void across_bands(float *frame, int channel, float *coefficients)
{
    static float energies[BANDS];
    memset(energies, 0, sizeof energies);
    float sum = 0;
    for (int i = 0; i < FRAME; i++)
        sum += frame[i];
    for (int i = 0; i < FRAME; i++)
        frame[i] = (frame[i] - sum / FRAME) * taper[i];
    for (int bin = 0; bin < BINS; bin++) {
        float real = 0, imaginary = 0;
        for (int i = 0, angle = 0; i < FRAME; i++, angle = (angle + bin) % FRAME) {
            real += frame[i] * circle[2 * angle];
            imaginary += frame[i] * circle[2 * angle + 1];
        }
        for (int band = 0; band < BANDS; band++)
            energies[band] += (real * real + imaginary * imaginary) * bands[band * BINS + bin];
    }
    float total = 0;
    for (int band = 0; band < BANDS; band++)
        total += energies[band];
    memset(coefficients, 0, FREQUENCIES * sizeof *coefficients);
    for (int band = 0; band < BANDS; band++) {
        const float loudness = log1pf((energies[band] + MASKING * total / BANDS) * energy_scales[channel]);
        for (int f = 0; f < FREQUENCIES; f++)
            coefficients[f] += loudness * cosines[f * BANDS + band];
    }
}

/* Sound: the DCT along the last FRAMES of those. The first frame also stands in for those before it. */
static void sound_coefficients(net_state *state, float *frame, int channel, float *coefficients)
{
    float *const history = state->history + channel * FRAMES * FREQUENCIES;
    float *const newest = history + (FRAMES - 1) * FREQUENCIES;
    memmove(history, history + FREQUENCIES, (FRAMES - 1) * FREQUENCIES * sizeof *history);
    across_bands(frame, channel, newest);
    for (int t = 0; t < FRAMES - 1 && !state->has_begun; t++)
        memcpy(history + t * FREQUENCIES, newest, FREQUENCIES * sizeof *history);
    const int orders = FEATURES / FREQUENCIES;
    for (int i = 0; i < FEATURES; i++)
        for (int t = 0; t < FRAMES; t++)
            coefficients[i] += history[t * FREQUENCIES + i / orders] * time_cosines[i % orders * FRAMES + t];
}

/* Sensors: the DCT of the samples themselves. */
static void sensor_coefficients(net_state *state, float *frame, int channel, float *coefficients)
{
    (void)state;
    (void)channel;
    for (int f = 0; f < FEATURES; f++)
        for (int i = 0; i < FRAME; i++)
            coefficients[f] += frame[i] * cosines[f * FRAME + i];
}

/* The signed integrate-and-fire generator. A spike carries LEVELS of charge. */
static int8_t generate(int32_t *charge, float current)
{
    const float whole = floorf(current + 0.5f);
    *charge += whole > LEVELS ? LEVELS : whole > -LEVELS ? (int32_t)whole : -LEVELS;
    const int spike = (2 * *charge > LEVELS) - (2 * *charge < -LEVELS);
    *charge -= spike * LEVELS;
    return (int8_t)spike;
}

/* The coefficients of a channel's latest samples. The next call overwrites them. */
static const float *transform_latest(net_state *state, int channel)
{
    static float frame[FRAME], coefficients[FEATURES];
    for (int i = 0; i < FRAME; i++)
        frame[i] = state->samples[channel * FRAME + (state->oldest + i) % FRAME];
    memset(coefficients, 0, sizeof coefficients);
    COEFFICIENTS(state, frame, channel, coefficients);
    return coefficients;
}

/* Take in one sample of each channel. If that completes a step, write its spikes and return 1. */
static int take_sample(net_state *state, const float *sample, int8_t *spikes)
{
    /* The first sample also stands in for those before the stream began. */
    for (int copies = state->has_begun ? 1 : FRAME; copies > 0; copies--) {
        for (int c = 0; c < NET_CHANNELS; c++)
            state->samples[c * FRAME + state->oldest] = sample[c] - offsets[c];
        state->oldest = (state->oldest + 1) % FRAME;
    }
    for (int c = 0; c < NET_CHANNELS && !state->has_begun; c++)
        transform_latest(state, c);
    state->has_begun = 1;
    if (++state->since_last_step < HOP)
        return 0;
    state->since_last_step = 0;
    for (int c = 0; c < NET_CHANNELS; c++) {
        const float *const coefficients = transform_latest(state, c);
        for (int f = 0, i = c * FEATURES; f < FEATURES; f++, i++)
            spikes[i] = generate(&state->charges[i], coefficients[f] * gains[i]);
    }
    return 1;
}
