/* The paper's Gate module. Only brds_model.c includes this. */

/* What is left of one side of one row. */
typedef struct {
    const brds_side *side;
    const brds_word *vector; /* From the column after the last one read. */
    size_t at;               /* The next weight's number. */
    int count;
} half_row;

static inline brds_exact next_product(half_row *row) {
    const brds_side *side = row->side;
    row->vector += unsigned_at(side->addresses, row->at * (size_t)side->address_bits, side->address_bits);
    row->count--;
    return word_at(side->weights, row->at++) * *row->vector++;
}

/* Pass by pass and through the tree, since saturation makes the order matter. */
static brds_exact sum_in_order(half_row x, half_row h, int passes, brds_word *level) {
    brds_exact total = 0;
    for (int pass = 0; pass < passes; pass++) {
        int terms = 0;
        for (half_row *row = &x; row; row = row == &x ? &h : NULL)
            for (int lane = 0; lane < row->side->lanes; lane++)
                level[terms++] = (brds_word)(row->count ? fit(drop(next_product(row), row->side->shift)) : 0);
        for (; terms > 1; terms = (terms + 2) / 3)
            for (int n = 0; n < terms; n += 3)
                level[n / 3] = (brds_word)fit((brds_exact)level[n] + (n + 1 < terms ? level[n + 1] : 0) +
                                              (n + 2 < terms ? level[n + 2] : 0));
        total = fit(total + level[0]);
    }
    return total;
}

/* Nothing can saturate while the positive products, and the negative ones, add up to a word. */
static brds_exact sum(const half_row row[2], int passes, brds_word *level) {
    brds_exact total = 0, negative = 0;
    for (int side = 0; side < 2; side++) {
        half_row own = row[side];
        const int shift = own.side->shift, rounds = BRDS_NEAREST && shift;
        if (shift < BRDS_ROOMY_SHIFT) return sum_in_order(row[0], row[1], passes, level);
        while (own.count) {
            brds_exact term = next_product(&own) >> (shift - rounds);
            if (BRDS_NEAREST) term = (term + rounds) >> rounds;
            total += term;
            negative += term < 0 ? term : 0;
        }
    }
    if (BRDS_WRAP || (negative >= LOWEST && total - negative <= HIGHEST)) return fit(total);
    return sum_in_order(row[0], row[1], passes, level);
}

static void slots(brds_state *state, const brds_sweep *sweep, int unit, const brds_word *x,
                  const brds_word *h, brds_exact z[4]) {
    half_row row[2] = {{&sweep->x, x, (size_t)unit * sweep->x.total, 0},
                       {&sweep->h, h, (size_t)unit * sweep->h.total, 0}};
    for (int slot = 0; slot < 4; slot++) {
        for (int side = 0; side < 2; side++) {
            row[side].at += (size_t)row[side].count;
            row[side].count = (int)row[side].side->counts[slot];
        }
        z[slot] = fit(sum(row, sweep->passes, state->products) + word_at(sweep->biases, (size_t)(4 * unit + slot)));
    }
}
