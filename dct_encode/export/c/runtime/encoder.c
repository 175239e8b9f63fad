/* The input on its way through the encoder. A signal is a plane with one row. Three planes in a row may be RGB. */
static float image[PLANES][AREA];

/* A channel's values lie together here, and apart in `pixels`. */
static void read_pixels(const pixel *pixels, int channels, float full_scale, const float *black, const float *range)
{
    const int length = PLANES * AREA / channels;
    for (int i = 0; i < PLANES * AREA; i++) {
        const int c = i / length;
        image[i / AREA][i % AREA] = black[c] + pixels[i % length * channels + c] / full_scale * range[c];
    }
}

/* Multiply each pixel's three planes by a matrix, or by its transpose, and add any offsets. */
static void mix_colours(int first, const float *matrix, int transposed, const float *offsets)
{
    const int down = transposed ? 1 : 3, across = transposed ? 3 : 1;
    for (int i = 0; i < AREA; i++) {
        const float a = image[first][i], b = image[first + 1][i], c = image[first + 2][i];
        for (int p = 0; p < 3; p++) {
            const float *row = matrix + p * down;
            image[first + p][i] = a * row[0] + b * row[across] + c * row[2 * across] + (offsets ? offsets[p] : 0);
        }
    }
}

/* Bring each channel into the range that the encoder was calibrated to. */
static void scale_channels(int channels, const float *offsets, const float *gains)
{
    for (int i = 0; i < PLANES * AREA; i++) {
        const int c = i / (PLANES * AREA / channels);
        image[i / AREA][i % AREA] = (image[i / AREA][i % AREA] - offsets[c]) * gains[c];
    }
}

/* The orthonormal DCT of each column, written as a row. `cosines` holds cos(pi * i / (2 * length)) for a period. */
static void dct_columns(const float *in, float *out, int length, int columns, const float *cosines, int inverse)
{
    static float sums[ROWS > COLUMNS ? ROWS : COLUMNS];
    const float first_norm = sqrtf(1.0f / length), norm = sqrtf(2.0f / length);
    for (int to = 0; to < length; to++) {
        int angle = inverse ? 0 : to;
        memset(sums, 0, (size_t)columns * sizeof *sums);
        for (int from = 0; from < length; from++) {
            const float factor = cosines[angle] * ((inverse ? from : to) ? norm : first_norm);
            for (int column = 0; column < columns; column++)
                sums[column] += factor * in[from * columns + column];
            angle += 2 * to + inverse;
            angle -= angle >= 4 * length ? 4 * length : 0;
        }
        for (int column = 0; column < columns; column++)
            out[column * length + to] = sums[column];
    }
}

static void dct(float *plane, int inverse)
{
    static float turned[AREA];
    dct_columns(plane, turned, ROWS, COLUMNS, cosines_down, inverse);
    dct_columns(turned, plane, COLUMNS, ROWS, cosines_across, inverse);
}

static float clamp(float x, float least, float most)
{
    return x < least ? least : x > most ? most : x;
}

/* A larger value's charge would spread over its block. */
static void saturate(float bound)
{
    for (int i = 0; i < PLANES * AREA; i++)
        image[i / AREA][i % AREA] = clamp(image[i / AREA][i % AREA], -bound, bound);
}

/* Whitening with fixed gains, for a plane or for three of RGB. Their mean has other gains than the rest. */
static void whiten_fixed(int first, int planes, const float *brightness_gains, const float *colour_gains)
{
    for (int p = first; p < first + planes; p++)
        dct(image[p], 0);
    for (int i = 0; i < AREA; i++) {
        float mean = 0;
        for (int p = first; p < first + planes; p++)
            mean += image[p][i] / planes;
        for (int p = first; p < first + planes; p++)
            image[p][i] = mean * brightness_gains[i] + (image[p][i] - mean) * colour_gains[i];
    }
    for (int p = first; p < first + planes; p++) {
        dct(image[p], 1);
        for (int i = 0; i < AREA; i++)
            image[p][i] = clamp(image[p][i], -1, 1);
    }
}

/* Give the planes a mean of 0, and the widest a range of 1. A flat image becomes 0. */
static void normalise(int first, int planes)
{
    float spread = 0, peak = 0, total = 0;
    for (int p = first; p < first + planes; p++) {
        float low = image[p][0], high = image[p][0];
        for (int i = 0; i < AREA; i++) {
            low = image[p][i] < low ? image[p][i] : low;
            high = image[p][i] > high ? image[p][i] : high;
            total += image[p][i] - image[first][0]; /* A large offset would swamp the sum. */
        }
        spread = fmaxf(spread, high - low);
        peak = fmaxf(peak, fmaxf(-low, high));
    }
    const float origin = image[first][0], scale = spread > ROUNDING * peak ? 1 / spread : 0;
    for (int p = first; p < first + planes; p++)
        for (int i = 0; i < AREA; i++)
            image[p][i] = (image[p][i] - origin - total / (planes * AREA)) * scale;
}

/* The power of the white noise that would give fourth differences of this mean magnitude (Immerkaer, 1996). */
static float noise_in_differences(const float *x)
{
    const int is_square = ROWS >= 3 && COLUMNS >= 3, is_tall = ROWS > COLUMNS;
    const int rows = ROWS - (is_square ? 2 : 4 * is_tall), columns = COLUMNS - (is_square ? 2 : 4 * !is_tall);
    const int near = is_square || !is_tall ? 1 : COLUMNS, far = is_square ? COLUMNS : near;
    float total = 0;
    if (rows < 1 || columns < 1)
        return 0;
    for (int i = 0; i < rows * columns; i++) {
        float curves[3];
        for (int k = 0; k < 3; k++) {
            const float *at = x + i / columns * COLUMNS + i % columns + k * far;
            curves[k] = at[0] - 2 * at[near] + at[2 * near];
        }
        total += fabsf(curves[0] - 2 * curves[1] + curves[2]) / (rows * columns);
    }
    return total * total * 1.57079633f / (is_square ? 36 : 70);
}

/* From 0 to 1, by the skewness. Strokes on a plain ground are edges already, and are not sharpened. */
static float likeness_to_drawing(const float *x)
{
    float squares = 0, cubes = 0;
    for (int i = 0; i < AREA; i++) {
        squares += x[i] * x[i] / AREA;
        cubes += x[i] * x[i] * x[i] / AREA;
    }
    squares = fmaxf(squares, TINY);
    return clamp(fabsf(cubes / squares / sqrtf(squares)) - DRAWING_SKEWNESS, 0, 1);
}

/* For linear interpolation: the knot before x, and the share of the one after. */
typedef struct {
    int knot;
    float share;
} Between;

static Between between(const float *knots, int count, float x)
{
    Between found = {0, 0};
    while (found.knot < count - 1 && knots[found.knot + 1] <= x)
        found.knot++;
    if (found.knot < count - 1)
        found.share = (x - knots[found.knot]) / (knots[found.knot + 1] - knots[found.knot]);
    return found;
}

/* Gains are computed on a grid of frequencies. A coefficient lies on one of its points, or between up to four. */
typedef struct {
    float frequency, weight;
    Between ring;
} Point;

static int points_around(int coefficient, Point *points)
{
    const Between y = between(grid_down, GRID_ROWS, (float)(coefficient / COLUMNS));
    const Between x = between(grid_across, GRID_COLUMNS, (float)(coefficient % COLUMNS));
    int count = 0;
    for (int below = 0; below <= (y.share > 0); below++)
        for (int right = 0; right <= (x.share > 0); right++) {
            const float down = grid_down[y.knot + below] / ROWS, across = grid_across[x.knot + right] / COLUMNS;
            points[count].frequency = sqrtf(down * down + across * across);
            points[count].weight = (below ? y.share : 1 - y.share) * (right ? x.share : 1 - x.share);
            points[count].ring = between(ring_centres, RINGS, points[count].frequency);
            count++;
        }
    return count;
}

/* For each plane, and each ring of frequency. The extra ring takes the last one's neighbour, which has no share. */
static float ring_power[3][RINGS + 1], ring_gains[3][RINGS + 1], ring_sizes[RINGS + 1];

static void measure_rings(int first, int planes)
{
    memset(ring_power, 0, sizeof ring_power);
    memset(ring_sizes, 0, sizeof ring_sizes);
    for (int i = 1; i < AREA; i++) { /* The mean is in no ring. */
        Point points[4];
        for (int k = points_around(i, points); k-- > 0;)
            for (int outer = 0; outer < 2; outer++) {
                const int ring = points[k].ring.knot + outer;
                const float weight = points[k].weight * (outer ? points[k].ring.share : 1 - points[k].ring.share);
                ring_sizes[ring] += weight;
                for (int p = 0; p < planes; p++)
                    ring_power[p][ring] += weight * image[first + p][i] * image[first + p][i];
            }
    }
    for (int p = 0; p < planes; p++)
        for (int ring = 0; ring < RINGS; ring++)
            ring_power[p][ring] /= ring_sizes[ring] > 0 ? ring_sizes[ring] : 1;
}

/* A Wiener filter, times a pull towards a typical photograph's spectrum, which the brightness decides. */
static void choose_ring_gains(int plane, float noise, float likeness)
{
    float finest = 0, reference = 0;
    for (int ring = 0; ring < RINGS; ring++) {
        finest += ring_power[plane][ring] * finest_rings[ring];
        reference += ring_power[0][ring] / typical_power[ring] * reference_rings[ring];
    }
    for (int ring = 0; ring < RINGS; ring++) {
        const float excess = fmaxf(ring_power[0][ring] / typical_power[ring], TINY) / fmaxf(reference, TINY);
        const float pull = powf(excess, -ADAPTATION / 2) * powf(fminf(excess / BLURRED, 1), -DEBLURRING / 2);
        const float wiener = fmaxf(1 - fminf(finest, noise) / fmaxf(ring_power[plane][ring], TINY), MIN_WIENER_GAIN);
        const float gain = ring_sizes[ring] > 0 ? wiener * clamp(pull, 1 / MAX_CORRECTION, MAX_CORRECTION) : 1;
        ring_gains[plane][ring] = gain * powf(hypotf(ring_centres[ring], FLOOR), -EXPONENT * likeness);
    }
}

static void apply_gains(int first, int planes)
{
    for (int i = 0; i < AREA; i++) {
        Point points[4];
        float gains[3] = {0, 0, 0};
        for (int k = points_around(i, points); k-- > 0;) {
            const Between ring = points[k].ring;
            const float floored = logf(points[k].frequency * points[k].frequency + FLOOR * FLOOR) / 2;
            const float brightness = expf(floored * EXPONENT), colour = COLOUR_GAIN * expf(floored * COLOUR_EXPONENT);
            for (int p = 0; p < planes; p++) {
                const float own = ring_gains[p][ring.knot] * (1 - ring.share) + ring_gains[p][ring.knot + 1] * ring.share;
                gains[p] += points[k].weight * own * (p ? colour : brightness);
            }
        }
        for (int p = 0; p < planes; p++)
            image[first + p][i] *= gains[p];
    }
}

static void scale_to_spike_rate(int first, int planes)
{
    float magnitude = 0, moment = 0;
    for (int p = first; p < first + planes; p++)
        for (int i = 0; i < AREA; i++) {
            const float square = image[p][i] * image[p][i];
            magnitude += fabsf(image[p][i]);
            moment += square * square;
        }
    moment = fmaxf(moment / (planes * AREA) / MAX_FOURTH_MOMENT, TINY);
    const float gain = 1 / fmaxf(magnitude / (planes * AREA) / SPIKE_RATE, sqrtf(sqrtf(moment)));
    for (int p = first; p < first + planes; p++)
        for (int i = 0; i < AREA; i++)
            image[p][i] = clamp(image[p][i] * gain, -1, 1);
}

/* Whitening that adapts to the image, for a plane, or for three of RGB with their `opponent` colours. */
static void whiten_auto(int first, const float *opponent, int may_be_drawing)
{
    const int planes = opponent ? 3 : 1;
    float noise[3];
    normalise(first, planes);
    if (opponent)
        mix_colours(first, opponent, 0, NULL);
    const float likeness = may_be_drawing ? likeness_to_drawing(image[first]) : 0;
    for (int p = 0; p < planes; p++) {
        noise[p] = noise_in_differences(image[first + p]);
        dct(image[first + p], 0);
    }
    measure_rings(first, planes);
    for (int p = 0; p < planes; p++)
        choose_ring_gains(p, noise[p], likeness);
    apply_gains(first, planes);
    for (int p = 0; p < planes; p++)
        dct(image[first + p], 1);
    if (opponent)
        mix_colours(first, opponent, 1, NULL);
    scale_to_spike_rate(first, planes);
}

/* The same for one plane, unless it is a drawing: most of its values are alike, and at one end of its range. */
static void whiten_unless_drawing(int plane, int is_picture)
{
    static float drawing[AREA];
    float low = image[plane][0], high = low, ground = 0, deviation = 0;
    int dark = 0, on_ground = 0;
    for (int i = 0; i < AREA; i++) {
        low = fminf(low, image[plane][i]);
        high = fmaxf(high, image[plane][i]);
    }
    for (int i = 0; i < AREA; i++) {
        drawing[i] = high - low > ROUNDING * fmaxf(-low, high) ? (image[plane][i] - low) / (high - low) : 0;
        dark += drawing[i] < 0.5f;
    }
    for (int i = 0; i < AREA; i++)
        if ((2 * dark > AREA ? drawing[i] : 1 - drawing[i]) < GROUND_WIDTH) {
            ground += drawing[i];
            on_ground++;
        }
    ground /= on_ground;
    for (int i = 0; i < AREA; i++)
        if ((2 * dark > AREA ? drawing[i] : 1 - drawing[i]) < GROUND_WIDTH)
            deviation += fabsf(drawing[i] - ground) / on_ground;
    const float is_wide = clamp(((float)on_ground / AREA - LEAST_GROUND) / GROUND_FADE, 0, 1);
    const float likeness = is_wide * clamp(2 - deviation / PLAIN_GROUND, 0, 1), ink = fmaxf(ground, 1 - ground);
    whiten_auto(plane, NULL, is_picture);
    for (int i = 0; i < AREA; i++)
        image[plane][i] = likeness * (drawing[i] - ground) / ink + (1 - likeness) * image[plane][i];
}

/* One pixel's signed integrate-and-fire generator. Each step's current is a mix of the frequencies' components. */
static void generate(const float *components, int index, int8_t *spikes)
{
    const int stride = PLANES * OUT_ROWS * OUT_COLUMNS * (ON_OFF_GAP ? 2 : 1), gap = ON_OFF_GAP ? ON_OFF_GAP : 1;
    float charge = 0, current = 0;
    for (int t = 0; t < STEPS; t++) {
        if (!t || schedule[t] != schedule[t - 1]) {
            current = 0;
            for (int f = 0; f < FREQUENCIES; f++)
                current += components[f] * shares[schedule[t] * FREQUENCIES + f];
        }
        charge += current;
        const int8_t up = charge > TRIGGER * POSITIVE, down = charge < TRIGGER * NEGATIVE;
        charge -= up * POSITIVE + down * NEGATIVE;
        if (ON_OFF_GAP) {
            spikes[t * stride + index + index / gap * gap] = up;
            spikes[t * stride + index + index / gap * gap + gap] = down;
        } else {
            spikes[t * stride + index] = (int8_t)(up - down);
        }
    }
}

/* Split a block into frequencies, and make its pixels' spikes. Blocks that overlap lie side by side in the output. */
static void encode_block(int plane, int top, int left, int8_t *spikes)
{
    static float coefficients[FREQUENCIES], components[FREQUENCIES];
    memset(coefficients, 0, sizeof coefficients);
    for (int place = 0; place < BLOCK_ROWS * BLOCK_COLUMNS; place++) {
        const int y = top * BLOCK_STRIDE + place / BLOCK_COLUMNS, x = left * BLOCK_STRIDE + place % BLOCK_COLUMNS;
        const float value = image[plane][(y < ROWS ? y : ROWS - 1) * COLUMNS + (x < COLUMNS ? x : COLUMNS - 1)];
        for (int f = 0; f < FREQUENCIES; f++)
            coefficients[f] += value * analysis[place * FREQUENCIES + f];
    }
    for (int place = 0; place < BLOCK_ROWS * BLOCK_COLUMNS; place++) {
        const int y = top * BLOCK_ROWS + place / BLOCK_COLUMNS, x = left * BLOCK_COLUMNS + place % BLOCK_COLUMNS;
        for (int f = 0; f < FREQUENCIES; f++)
            components[f] = coefficients[f] * synthesis[place * FREQUENCIES + f];
        if (y < OUT_ROWS && x < OUT_COLUMNS)
            generate(components, (plane * OUT_ROWS + y) * OUT_COLUMNS + x, spikes);
    }
}

static void encode_blocks(int8_t *spikes)
{
    for (int plane = 0; plane < PLANES; plane++)
        for (int top = 0; top * BLOCK_ROWS < OUT_ROWS; top++)
            for (int left = 0; left * BLOCK_COLUMNS < OUT_COLUMNS; left++)
                encode_block(plane, top, left, spikes);
}
