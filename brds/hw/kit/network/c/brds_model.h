/* A whole model in C99, word for word. It allocates nothing and calls no library. */
#ifndef BRDS_MODEL_H
#define BRDS_MODEL_H

#include "brds_engine.h"

#ifdef __cplusplus
extern "C" {
#endif

/* One stream. */
typedef struct {
    brds_engine_state engines;
    int has_begun;
} brds_state;

/* Starts a sequence. */
void brds_reset(brds_state *state);

/* One step: a frame of a stream, or a whole sample of a model that has no state. */
void brds_step(brds_state *state, const brds_word x[BRDS_INPUTS], brds_word y[BRDS_OUTPUTS]);

/* A whole sequence, from its start. y gets BRDS_OUTPUTS words for each step. work may be null. */
void brds_run(brds_state *state, const brds_word *x, size_t steps, brds_word *y, brds_word *work);

/* Whether every constant is as it was exported: a test of the memory that holds them. */
int brds_is_intact(void);

#ifdef __cplusplus
}
#endif

#endif
