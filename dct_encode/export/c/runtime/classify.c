int net_classify(const input_type *input)
{
    static output_type out[NET_OUTPUTS];
    int best = 0;
    net_logits(input, out);
    for (int i = 1; i < NET_OUTPUTS; i++)
        if (out[i] > out[best])
            best = i;
    return NET_OUTPUTS == 1 ? out[0] > 0 : best;
}
