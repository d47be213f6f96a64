/* A whole model. This file is the same for every one. */
#include "brds_model.h"
#include "brds_engine_step.h"

void brds_reset(brds_state *state) { state->has_begun = 0; }

void brds_step(brds_state *state, const brds_word x[BRDS_INPUTS], brds_word y[BRDS_OUTPUTS]) {
    for (int32_t n = 0; n < BRDS_INPUTS; n++) inputs_of(brds_engines, &state->engines)[n] = x[n];
    run_engines(&state->engines, !state->has_begun, y);
    state->has_begun = 1;
}

void brds_run(brds_state *state, const brds_word *x, size_t steps, brds_word *y, brds_word *work) {
    (void)work;
    brds_reset(state);
    for (size_t step = 0; step < steps; step++) brds_step(state, x + step * BRDS_INPUTS, y + step * BRDS_OUTPUTS);
}

int brds_is_intact(void) { return engines_are_intact(); }
