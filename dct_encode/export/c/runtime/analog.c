/* An analog value as the byte that the first layer takes. */
static int8_t as_byte(float value)
{
    const float whole = floorf(value * INPUT_FACTOR + 0.5f);
    return (int8_t)(whole > 127 ? 127 : whole > -127 ? whole : -127);
}
