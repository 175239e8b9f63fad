int net_classify(const pixel *pixels)
{
    static int32_t out[NET_OUTPUTS];
    int best = 0;
    net_logits(pixels, out);
    for (int i = 1; i < NET_OUTPUTS; i++)
        if (out[i] > out[best])
            best = i;
    return NET_OUTPUTS == 1 ? out[0] > 0 : best;
}
