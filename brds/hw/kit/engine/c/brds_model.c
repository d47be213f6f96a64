/* Runs the engine's program. docs/engine.md defines each instruction. */
#include "brds_model.h"

/* C leaves the right shift of a negative number to the compiler. */
static int64_t shifted(int64_t value, int shift) { return value < 0 ? ~(~value >> shift) : value >> shift; }

static int64_t rounded(int64_t value, int shift) { return shifted(value + ((int64_t)1 << shift >> 1), shift); }

static int64_t clamped(int64_t value, int64_t limit) {
    return value < -limit ? -limit : value >= limit ? limit - 1 : value;
}

static brds_sum row_sum(const brds_instruction *in, const brds_word *operands, int32_t row) {
    const int bits = in->gap_bits + in->weight_bits;
    const uint64_t first = (uint64_t)(row / BRDS_LANES) * (uint64_t)in->keep * (uint64_t)bits;
    const uint32_t gaps = ((uint32_t)1 << in->gap_bits) - 1, sign = (uint32_t)1 << (in->weight_bits - 1);
    size_t next = ((size_t)in->constant + (size_t)(first / BRDS_WORD_BITS)) * BRDS_LANES + (size_t)(row % BRDS_LANES);
    uint64_t held = brds_weights[next] >> first % BRDS_WORD_BITS;
    int count = BRDS_WORD_BITS - (int)(first % BRDS_WORD_BITS);
    int32_t column = -1;
    brds_sum sum = 0;
    for (int32_t n = 0; n < (int32_t)in->keep; n++) {
        if (count < bits) {
            held |= (uint64_t)brds_weights[next += BRDS_LANES] << count;
            count += BRDS_WORD_BITS;
        }
        const uint32_t weight = (uint32_t)(held >> in->gap_bits) & (2 * sign - 1);
        column += (int32_t)(held & gaps) + 1;
        sum += (brds_sum)((int32_t)(weight ^ sign) - (int32_t)sign) * operands[column];
        held >>= bits;
        count -= bits;
    }
    return sum;
}

static int64_t looked_up(const brds_instruction *in, int64_t argument) {
    const int64_t held = clamped(argument, (int64_t)(BRDS_SEGMENTS / 2) << in->segment_shift);
    const brds_word *entry = brds_tables + 2 * (in->constant + shifted(held, in->segment_shift));
    return rounded(held * entry[1], in->shift) + entry[0];
}

static int64_t exact_result(const brds_instruction *in, const brds_state *state, int32_t n, int32_t a, int64_t b) {
    switch (in->operation) {
    case BRDS_OPERATION_PRODUCT: return rounded(state->values[a] * b, in->shift);
    case BRDS_OPERATION_MAXIMUM: return state->values[a] > b ? state->values[a] : b;
    case BRDS_OPERATION_TABLE: return looked_up(in, state->values[a]);
    case BRDS_OPERATION_MATRIX: return rounded((int64_t)row_sum(in, state->operands, n) * brds_scales[a], in->shift) + b;
    default: return in->constant ? rounded((int64_t)state->values[a] * in->constant, in->shift) + b : b;
    }
}

/* Returns where the next output goes. */
static brds_word *execute(const brds_instruction *in, brds_state *state, int32_t iteration, brds_word *output) {
    const brds_word *addends = in->b_is_constant ? brds_constants : state->values;
    const int is_operand = in->target == BRDS_TARGET_OPERANDS;
    const int64_t limit = (int64_t)1 << ((is_operand ? BRDS_ACTIVATION_BITS : BRDS_BITS) - 1);
    int32_t a = in->a + iteration * in->a_step, b = in->b + iteration * in->b_step, y = in->y + iteration * in->y_step;
    for (int32_t n = 0; n < in->length; n++, a += in->a_stride, b += in->b_stride, y += in->y_stride) {
        const int64_t exact = exact_result(in, state, n, a, addends[b]);
        const brds_word word = (brds_word)(in->rectified && exact < 0 ? 0 : clamped(exact, limit));
        if (in->target == BRDS_TARGET_OUTPUT) *output++ = word;
        else (is_operand ? state->operands : state->values)[y] = word;
    }
    return output;
}

void brds_reset(brds_state *state) { state->has_begun = 0; }

void brds_step(brds_state *state, const brds_word x[BRDS_INPUTS], brds_word y[BRDS_OUTPUTS]) {
    int32_t place = state->has_begun ? BRDS_OPENING : 0, loop_start = place, iteration = 0;
    for (int32_t n = 0; n < BRDS_INPUTS; n++) state->values[BRDS_INPUT_AT + n] = x[n];
    state->has_begun = 1;
    while (place < BRDS_PROGRAM_DEPTH) {
        const brds_instruction *in = &brds_program[place++];
        y = execute(in, state, iteration, y);
        if (!in->repeats) continue;
        if (++iteration < in->repeats) place = loop_start;
        else loop_start = place, iteration = 0;
    }
}

void brds_run(brds_state *state, const brds_word *x, size_t steps, brds_word *y, brds_word *work) {
    (void)work;
    brds_reset(state);
    for (size_t step = 0; step < steps; step++) brds_step(state, x + step * BRDS_INPUTS, y + step * BRDS_OUTPUTS);
}
