/* The engine in C99, word for word. It allocates nothing and calls no library. */
#ifndef BRDS_MODEL_H
#define BRDS_MODEL_H

#include "brds_sizes.h"

#ifdef __cplusplus
extern "C" {
#endif

/* One stream. */
typedef struct {
    brds_word values[BRDS_VALUES];
    brds_word operands[BRDS_OPERANDS];
    int has_begun;
} brds_state;

/* Starts a sequence. */
void brds_reset(brds_state *state);

/* One step: a frame of a stream, or a whole sample of a model that has no state. */
void brds_step(brds_state *state, const brds_word x[BRDS_INPUTS], brds_word y[BRDS_OUTPUTS]);

/* A whole sequence, from its start. y gets BRDS_OUTPUTS words for each step. work may be null. */
void brds_run(brds_state *state, const brds_word *x, size_t steps, brds_word *y, brds_word *work);

/* The memories, in brds_weights.c. */
extern const brds_instruction brds_program[BRDS_PROGRAM_DEPTH];
extern const brds_lane_word brds_weights[BRDS_WEIGHTS_DEPTH * BRDS_LANES];
extern const int16_t brds_scales[BRDS_SCALES_DEPTH];
extern const brds_word brds_constants[BRDS_CONSTANTS_DEPTH];
extern const brds_word brds_tables[2 * BRDS_TABLES_DEPTH]; /* An offset and a slope for each. */

#ifdef __cplusplus
}
#endif

#endif
