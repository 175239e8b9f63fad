/* Sound: the DCT across the logarithms of a window's energy in the mel bands. It changes the window. */
static void sound_coefficients(float *window, int channel, float *coefficients)
{
    static float energies[BANDS];
    memset(energies, 0, sizeof energies);
    for (int i = 0; i < WINDOW; i++)
        window[i] *= taper[i];
    for (int bin = 0; bin < BINS; bin++) {
        float real = 0, imaginary = 0;
        for (int i = 0, angle = 0; i < WINDOW; i++, angle = (angle + bin) % WINDOW) {
            real += window[i] * circle[2 * angle];
            imaginary += window[i] * circle[2 * angle + 1];
        }
        for (int band = 0; band < BANDS; band++)
            energies[band] += (real * real + imaginary * imaginary) * bands[band * BINS + bin];
    }
    for (int band = 0; band < BANDS; band++) {
        const float loudness = log1pf(energies[band] * energy_scales[channel]);
        for (int f = 0; f < FREQUENCIES; f++)
            coefficients[f] += loudness * cosines[f * BANDS + band];
    }
}

/* Sensors: the DCT of the window itself. */
static void sensor_coefficients(float *window, int channel, float *coefficients)
{
    (void)channel;
    for (int f = 0; f < FREQUENCIES; f++)
        for (int i = 0; i < WINDOW; i++)
            coefficients[f] += window[i] * cosines[f * WINDOW + i];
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

/* Take in one sample of each channel. If that completes a step, write its spikes and return 1. */
static int take_sample(net_state *state, const float *sample, int8_t *spikes)
{
    static float window[WINDOW], coefficients[FREQUENCIES];
    /* The first sample also stands in for those before the stream began. */
    for (int copies = state->has_begun ? 1 : WINDOW; copies > 0; copies--) {
        for (int c = 0; c < NET_CHANNELS; c++)
            state->samples[c * WINDOW + state->oldest] = sample[c] - offsets[c];
        state->oldest = (state->oldest + 1) % WINDOW;
    }
    state->has_begun = 1;
    if (++state->since_last_step < HOP)
        return 0;
    state->since_last_step = 0;
    for (int c = 0; c < NET_CHANNELS; c++) {
        for (int i = 0; i < WINDOW; i++)
            window[i] = state->samples[c * WINDOW + (state->oldest + i) % WINDOW];
        memset(coefficients, 0, sizeof coefficients);
        COEFFICIENTS(window, c, coefficients);
        for (int f = 0, i = c * FREQUENCIES; f < FREQUENCIES; f++, i++)
            spikes[i] = generate(&state->charges[i], coefficients[f] * gains[i]);
    }
    return 1;
}
