/* The exact datapath's Gate module. Only brds_model.c includes this. */
#define ROW_BITS (BRDS_BITS + 2 * BRDS_SCALE_BITS) /* A bias, x's scale and h's scale. */

/* Whole bytes and nibbles have loops of their own, in multiples that a compiler can vectorise. */
static inline brds_sum dense_sum(const brds_side *side, size_t first, int count, const brds_word *vector) {
    const int bits = side->weight_bits;
    const signed char *bytes = (const signed char *)side->weights + first * (size_t)bits / 8;
    brds_sum total = 0;
    int n = 0;
    if (bits == 8)
        for (; n < (count & -16); n++) total += (brds_sum)bytes[n] * vector[n];
    if (bits == 4 && first % 2 == 0) {
        for (int pair = 0; pair < (count / 2 & -16); pair++)
            total += (brds_sum)(signed char)(((bytes[pair] & 15) ^ 8) - 8) * vector[2 * pair] +
                     (brds_sum)(signed char)(bytes[pair] >> 4) * vector[2 * pair + 1];
        n = count & -32;
    }
    for (; n < count; n++)
        total += (brds_sum)signed_at(side->weights, (first + (size_t)n) * (size_t)bits, bits) * vector[n];
    return total;
}

static inline brds_sum sum(const brds_side *side, size_t row, int count, const brds_word *vector) {
    const size_t first = row * (size_t)count, bits = (size_t)side->weight_bits;
    const size_t address_bits = (size_t)side->address_bits;
    size_t at = first;
    brds_sum total = 0;
    if (side->kind == BRDS_NONE) return dense_sum(side, first, count, vector);
    if (side->kind == BRDS_GAPS)
        for (; at < first + (size_t)count; at++) {
            vector += unsigned_at(side->addresses, at * address_bits, side->address_bits);
            total += (brds_sum)signed_at(side->weights, at * bits, side->weight_bits) * *vector++;
        }
    else /* A weight is read for every column and multiplied by its bit, which spares a branch. */
        for (size_t bit = row * address_bits; at < first + (size_t)count; bit++) {
            const int is_kept = side->addresses[bit / 8] >> bit % 8 & 1;
            total += (brds_sum)(signed_at(side->weights, at * bits, side->weight_bits) & -is_kept) * *vector++;
            at += (size_t)is_kept;
        }
    return total;
}

/* A sum that has several slots comes in the last of them, and the others are 0. */
static void slots(brds_state *state, const brds_sweep *sweep, int unit, const brds_word *x,
                  const brds_word *h, brds_exact z[4]) {
    size_t rows[2] = {(size_t)unit * sweep->x.total, (size_t)unit * sweep->h.total};
    size_t at = (size_t)unit * (size_t)sweep->sums * ROW_BITS;
    (void)state;
    for (int slot = 0; slot < 4; slot++) {
        int64_t total;
        z[slot] = 0;
        if (!sweep->x.counts[slot] && !sweep->h.counts[slot]) continue;
        total = signed_at(sweep->biases, at, BRDS_BITS);
        at += BRDS_BITS;
        for (int n = 0; n < 2; n++, at += BRDS_SCALE_BITS) {
            const brds_side *side = n ? &sweep->h : &sweep->x;
            if (side->counts[slot]) {
                const int64_t exact = sum(side, rows[n]++, (int)side->counts[slot], n ? h : x);
                const int64_t half = (int64_t)1 << side->shift >> 1;
                total += (exact * signed_at(sweep->biases, at, BRDS_SCALE_BITS) + half) >> side->shift;
            }
        }
        z[slot] = (brds_exact)(total < LOWEST ? LOWEST : total > HIGHEST ? HIGHEST : total);
    }
}
