/* Reading packed words, and the arithmetic units. Only brds_model.c includes this. */
#define HIGHEST ((brds_exact)(((uint32_t)1 << (BRDS_BITS - 1)) - 1))
#define LOWEST (-HIGHEST - 1)

typedef char right_shifts_must_keep_the_sign[(brds_exact)-3 >> 1 == -2 ? 1 : -1];

/* The `bits` bits that start at bit `at`, from the lowest of the first byte. */
static inline uint32_t unsigned_at(const uint8_t *bytes, size_t at, int bits) {
    const uint8_t *p = bytes + at / 8;
    uint32_t field = (p[0] | (uint32_t)p[1] << 8 | (uint32_t)p[2] << 16 | (uint32_t)p[3] << 24) >> at % 8;
    if (BRDS_BITS > 25) field |= (uint32_t)p[4] << 24 << (8 - at % 8);
    return field & (UINT32_MAX >> (32 - bits));
}

static inline brds_exact signed_at(const uint8_t *bytes, size_t at, int bits) {
    const brds_exact sign = (brds_exact)1 << (bits - 1);
    return ((brds_exact)unsigned_at(bytes, at, bits) ^ sign) - sign;
}

static inline brds_exact word_at(const uint8_t *words, size_t n) { return signed_at(words, n * BRDS_BITS, BRDS_BITS); }

static inline brds_exact within(brds_exact value, brds_exact lowest, brds_exact highest) {
    return value < lowest ? lowest : value > highest ? highest : value;
}

static inline brds_exact fit(brds_exact exact) {
    return BRDS_WRAP ? ((exact & (2 * HIGHEST + 1)) ^ -LOWEST) + LOWEST
                     : within(exact, LOWEST, HIGHEST);
}

static inline brds_exact drop(brds_exact exact, int shift) {
    return BRDS_NEAREST && shift ? ((exact >> (shift - 1)) + 1) >> 1 : exact >> shift;
}

static inline brds_exact mul(brds_exact a, brds_exact b, int shift) { return fit(drop(a * b, shift)); }

/* A wide h or m as an activation. On the paper's datapath, they are the same. */
static inline brds_word narrow(brds_exact wide, int shift) {
    const brds_exact highest = (brds_exact)(((uint32_t)1 << (BRDS_ACTIVATION_BITS - 1)) - 1);
    if (!BRDS_EXACT) return (brds_word)wide;
    return (brds_word)within(shift ? ((wide >> (shift - 1)) + 1) >> 1 : wide, -highest - 1, highest);
}

static inline brds_exact look_up(const brds_table *table, brds_exact word) {
    const brds_exact v = within(word, table->lowest, table->highest);
    const size_t entry = 2 * (size_t)((v >> table->shift) + table->half);
    return fit(drop(word_at(table->entries, entry + 1) * v, table->frac) + word_at(table->entries, entry));
}
