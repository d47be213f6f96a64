/* The accelerator in C99, word for word. It allocates nothing and calls no library. */
#ifndef BRDS_MODEL_H
#define BRDS_MODEL_H

#include "brds_sizes.h"
#if BRDS_HAS_HEAD
#include "brds_engine.h"
#endif

#ifdef __cplusplus
extern "C" {
#endif

/* One stream. Only h and c, and the sums of a mean, outlive a step. */
typedef struct {
    brds_word h[BRDS_H_TOTAL]; /* Layer by layer. */
    brds_word c[BRDS_C_TOTAL];
#if BRDS_GIVES == BRDS_GIVES_MEAN
    int64_t sums[BRDS_OUTPUTS];
    uint32_t steps;
#endif
#if BRDS_HAS_HEAD
    brds_engine_state head;
#endif
    brds_word scratch[2][BRDS_WIDEST];
    brds_word products[BRDS_MOST_LANES];
} brds_state;

/* Starts a sequence. */
void brds_reset(brds_state *state);

#if BRDS_STREAMS
/* One step. Outputs that come once a sequence are those that it would have if it ended here. */
void brds_step(brds_state *state, const brds_word x[BRDS_INPUTS], brds_word y[BRDS_OUTPUTS]);
#endif

/* A whole sequence of at least one step, from its start. y gets BRDS_OUTPUT_WORDS(steps) words.
   work has room for BRDS_WORK_WORDS(steps), and may be null if that is 0. */
void brds_run(brds_state *state, const brds_word *x, size_t steps, brds_word *y, brds_word *work);

/* One step of one layer, or of one half of a bidirectional one. Returns its h, in the state. */
const brds_word *brds_layer_step(brds_state *state, int layer, const brds_word *x);

/* Whether every constant is as it was exported: a test of the memory that holds them. */
int brds_is_intact(void);

#ifdef __cplusplus
}
#endif
#endif
