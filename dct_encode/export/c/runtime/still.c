void net_run(const int8_t *spikes, int32_t *out)
{
    memset(out, 0, NET_OUTPUTS * sizeof *out);
    run_layers(spikes, out);
}

void net_logits(const pixel *pixels, int32_t *out)
{
    static int8_t spikes[NET_STEPS * NET_SPIKES];
    encode(pixels, spikes);
    net_run(spikes, out);
}
