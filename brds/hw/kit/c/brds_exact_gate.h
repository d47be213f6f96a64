/* The exact datapath's Gate module. Only brds_model.c includes this. */
#define ROW_BITS (BRDS_BITS + 2 * BRDS_SCALE_BITS) /* A bias, x's scale and h's scale. */
#define MASK_PIECE 24 /* So many bits of a row's mask are read at once. */

static inline brds_sum product(int16_t weight, brds_word operand) { return (brds_sum)weight * operand; }

static inline int16_t weight_at(const brds_side *side, size_t n) {
    return (int16_t)signed_at(side->weights, n * (size_t)side->weight_bits, side->weight_bits);
}

/* The constant is a de Bruijn sequence: its top five bits tell how far it was shifted. */
static inline size_t lowest_bit(uint32_t bits) {
    static const uint8_t shifts[32] = {0, 1, 28, 2, 29, 14, 24, 3, 30, 22, 20, 15, 25, 17, 4, 8,
                                       31, 27, 13, 23, 21, 19, 16, 7, 26, 12, 18, 6, 11, 5, 10, 9};
    return shifts[(uint32_t)((bits & (0 - bits)) * UINT32_C(0x077CB531)) >> 27];
}

static brds_sum row_sum(const brds_side *side, size_t row, const brds_word *vector) {
    const size_t address_bits = (size_t)side->address_bits, end = (row + 1) * side->keep;
    size_t at = row * side->keep;
    brds_sum total = 0;
    if (side->kind == BRDS_NONE)
        for (; at < end; at++) total += product(weight_at(side, at), *vector++);
    else if (side->kind == BRDS_GAPS)
        for (; at < end; at++) {
            vector += unsigned_at(side->addresses, at * address_bits, side->address_bits);
            total += product(weight_at(side, at), *vector++);
        }
    else
        for (size_t column = 0; at < end; column += MASK_PIECE) {
            uint32_t kept = unsigned_at(side->addresses, row * address_bits + column, MASK_PIECE);
            for (; kept && at < end; kept &= kept - 1)
                total += product(weight_at(side, at++), vector[column + lowest_bit(kept)]);
        }
    return total;
}

/* A unit's four dense rows at once, in the types and the multiples that compilers vectorise. */
static inline void sums_of_bytes(const signed char *rows, size_t keep, const brds_word *vector, brds_sum sums[4]) {
    brds_sum first = 0, second = 0, third = 0, fourth = 0;
    for (size_t n = 0; n < keep / 16 * 16; n++) {
        first += product(rows[n], vector[n]);
        second += product(rows[keep + n], vector[n]);
        third += product(rows[2 * keep + n], vector[n]);
        fourth += product(rows[3 * keep + n], vector[n]);
    }
    sums[0] = first, sums[1] = second, sums[2] = third, sums[3] = fourth;
    for (size_t n = keep / 16 * 16; n < keep; n++)
        for (size_t row = 0; row < 4; row++) sums[row] += product(rows[row * keep + n], vector[n]);
}

static inline int16_t low(signed char pair) { return (int16_t)(((pair & 15) ^ 8) - 8); }
static inline int16_t high(signed char pair) { return (int16_t)(pair >> 4); }

/* The same for 4-bit weights, where two rows share each run of bytes. */
static inline void sums_of_nibbles(const signed char *rows, size_t keep, const brds_word *vector, brds_sum sums[4]) {
    brds_sum first = 0, second = 0, third = 0, fourth = 0;
    for (size_t n = 0; n < keep / 16 * 16; n++) {
        first += product(low(rows[n]), vector[n]);
        second += product(high(rows[n]), vector[n]);
        third += product(low(rows[keep + n]), vector[n]);
        fourth += product(high(rows[keep + n]), vector[n]);
    }
    sums[0] = first, sums[1] = second, sums[2] = third, sums[3] = fourth;
    for (size_t n = keep / 16 * 16; n < keep; n++)
        for (size_t row = 0; row < 4; row++)
            sums[row] += product((row % 2 ? high : low)(rows[row / 2 * keep + n]), vector[n]);
}

static inline void sums_of_unit(const brds_side *side, size_t unit, const brds_word *vector, brds_sum sums[4]) {
    const signed char *bytes = (const signed char *)side->weights;
    const int in_fours = side->kind == BRDS_NONE && side->total == 4;
    if (in_fours && side->weight_bits == 8) sums_of_bytes(bytes + 4 * unit * side->keep, side->keep, vector, sums);
    else if (in_fours && side->weight_bits == 4) sums_of_nibbles(bytes + 2 * unit * side->keep, side->keep, vector, sums);
    else
        for (size_t n = 0, row = unit * side->total; n < 4; n++)
            sums[n] = side->counts[n] ? row_sum(side, row++, vector) : 0;
}

static inline int64_t scaled(int64_t sum, const uint8_t *biases, size_t at, int shift) {
    return (sum * signed_at(biases, at, BRDS_SCALE_BITS) + ((int64_t)1 << shift >> 1)) >> shift;
}

/* A sum that has several slots comes in the last of them, and the others are 0. */
static void slots(brds_state *state, const brds_sweep *sweep, int unit, const brds_word *x,
                  const brds_word *h, brds_exact z[4]) {
    const int pieces = sweep->sums == 4 ? 1 : sweep->sums == 2 ? 2 : 4;
    size_t at = (size_t)unit * (size_t)sweep->sums * ROW_BITS;
    brds_sum of_x[4], of_h[4];
    (void)state;
    sums_of_unit(&sweep->x, (size_t)unit, x, of_x);
    sums_of_unit(&sweep->h, (size_t)unit, h, of_h);
    z[0] = z[1] = z[2] = 0;
    for (int slot = pieces - 1; slot < 4; slot += pieces, at += ROW_BITS) {
        const int64_t total = signed_at(sweep->biases, at, BRDS_BITS) +
                              scaled(of_x[slot], sweep->biases, at + BRDS_BITS, sweep->x.shift) +
                              scaled(of_h[slot], sweep->biases, at + BRDS_BITS + BRDS_SCALE_BITS, sweep->h.shift);
        z[slot] = (brds_exact)(total < LOWEST ? LOWEST : total > HIGHEST ? HIGHEST : total);
    }
}
