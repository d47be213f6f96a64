/* Runs the engines' programs. Only brds_model.c includes this. */
#include "brds_engine.h"

/* C leaves the right shift of a negative number to the compiler. */
static int64_t shifted(int64_t value, int shift) { return value < 0 ? ~(~value >> shift) : value >> shift; }

static int64_t rounded(int64_t value, int shift) {
    return shifted(BRDS_FLOORS ? value : value + ((int64_t)1 << shift >> 1), shift);
}

static int64_t clamped(int64_t value, int64_t limit) {
    return value < -limit ? -limit : value >= limit ? limit - 1 : value;
}

static int64_t fitted(int64_t value, int bits) {
    const int64_t limit = (int64_t)1 << (bits - 1);
    return BRDS_WRAPS ? (int64_t)(((uint64_t)value + (uint64_t)limit) % (uint64_t)(2 * limit)) - limit
                      : clamped(value, limit);
}

static brds_lane_sum lane_sum(const brds_engine *engine, const brds_instruction *in, const brds_word *operands,
                              int32_t row) {
    const int bits = in->gap_bits + in->weight_bits, word_bits = (int)engine->word_bits;
    const uint64_t first = (uint64_t)(row / engine->lanes) * (uint64_t)in->keep * (uint64_t)bits;
    const uint32_t gaps = ((uint32_t)1 << in->gap_bits) - 1, sign = (uint32_t)1 << (in->weight_bits - 1);
    const size_t line = (size_t)in->constant + (size_t)(first / (uint64_t)word_bits);
    const brds_lane_word *next = engine->weights + line * (size_t)engine->lanes + (size_t)(row % engine->lanes);
    int count = word_bits - (int)(first % (uint64_t)word_bits);
    uint64_t held = *next >> (word_bits - count);
    int32_t column = -1;
    brds_lane_sum sum = 0;
    for (int32_t n = 0; n < (int32_t)in->keep; n++) {
        if (count < bits) {
            held |= (uint64_t)*(next += engine->lanes) << count;
            count += word_bits;
        }
        const uint32_t weight = (uint32_t)(held >> in->gap_bits) & (2 * sign - 1);
        column += (int32_t)(held & gaps) + 1;
        const brds_lane_sum product = ((brds_lane_sum)(weight ^ sign) - (brds_lane_sum)sign) * operands[column];
        if (!BRDS_FITS_PRODUCTS) sum += product;
        else sum = (brds_lane_sum)fitted(sum + fitted(rounded(product, in->shift), BRDS_BITS), BRDS_BITS);
        held >>= bits;
        count -= bits;
    }
    return sum;
}

static int64_t looked_up(const brds_engine *engine, const brds_instruction *in, int64_t argument) {
    const int64_t held = clamped(argument, (int64_t)(engine->segments / 2) << in->segment_shift);
    const brds_word *entry = engine->tables + 2 * (in->constant + shifted(held, in->segment_shift));
    return rounded(held * entry[1], in->shift) + entry[0];
}

/* Returns where the next output goes. */
static brds_word *execute(const brds_engine *engine, const brds_instruction *in, brds_engine_state *state,
                          int32_t iteration, brds_word *output) {
    brds_word *values = state->values + engine->values_at;
    const brds_word *addends = in->b_is_constant ? engine->constants : values;
    const int is_operand = in->target == BRDS_TARGET_OPERANDS;
    int32_t a = in->a + iteration * in->a_step, b = in->b + iteration * in->b_step, y = in->y + iteration * in->y_step;
    for (int32_t n = 0; n < in->length; n++, a += in->a_stride, b += in->b_stride, y += in->y_stride) {
        int64_t result = addends[b];
        switch (in->operation) {
        case BRDS_OPERATION_PRODUCT: result = rounded(values[a] * result, in->shift); break;
        case BRDS_OPERATION_MAXIMUM: result = values[a] > result ? values[a] : result; break;
        case BRDS_OPERATION_TABLE: result = looked_up(engine, in, values[a]); break;
        case BRDS_OPERATION_MATRIX:
            result += rounded((int64_t)lane_sum(engine, in, state->operands, n) * engine->scales[a],
                              BRDS_FITS_PRODUCTS ? 0 : in->shift);
            break;
        default: result += in->constant ? rounded((int64_t)values[a] * in->constant, in->shift) : 0;
        }
        result = fitted(result, is_operand ? BRDS_OPERAND_BITS : BRDS_BITS);
        const brds_word word = (brds_word)(in->rectified && result < 0 ? 0 : result);
        if (in->target == BRDS_TARGET_OUTPUT) *output++ = word;
        else (is_operand ? state->operands : values)[y] = word;
    }
    return output;
}

static brds_word *inputs_of(const brds_engine *engine, brds_engine_state *state) {
    return state->values + engine->values_at + engine->input_at;
}

/* One step through every engine, from the words at inputs_of(brds_engines). */
static void run_engines(brds_engine_state *state, int is_first_step, brds_word *y) {
    for (int number = 0; number < BRDS_ENGINES; number++) {
        const brds_engine *engine = &brds_engines[number];
        brds_word *output = number + 1 < BRDS_ENGINES ? inputs_of(engine + 1, state) : y;
        int32_t place = is_first_step ? 0 : engine->opening, loop_start = place, iteration = 0;
        while (place < engine->program_depth) {
            const brds_instruction *in = &engine->program[place++];
            output = execute(engine, in, state, iteration, output);
            if (!in->repeats) continue;
            if (++iteration < in->repeats) place = loop_start;
            else loop_start = place, iteration = 0;
        }
    }
}

static void add_to(uint32_t *checksum, uint32_t *count, int64_t word) {
    *checksum += (2 * (*count)++ + 1) * (uint32_t)word;
}

#define BRDS_ADD(word) add_to(&checksum, &count, word);
#define BRDS_ADD_FIELD(type, name) BRDS_ADD(engine->program[n].name)

static int engines_are_intact(void) {
    for (const brds_engine *engine = brds_engines; engine < brds_engines + BRDS_ENGINES; engine++) {
        uint32_t checksum = 0, count = 0;
        for (int32_t n = 0; n < engine->program_depth; n++) { BRDS_FIELDS(BRDS_ADD_FIELD) }
        for (int32_t n = 0; n < engine->weights_depth * engine->lanes; n++) BRDS_ADD(engine->weights[n])
        for (int32_t n = 0; n < engine->scales_depth; n++) BRDS_ADD(engine->scales[n])
        for (int32_t n = 0; n < engine->constants_depth; n++) BRDS_ADD(engine->constants[n])
        for (int32_t n = 0; n < 2 * engine->tables_depth; n++) BRDS_ADD(engine->tables[n])
        if (checksum != engine->checksum) return 0;
    }
    return 1;
}
