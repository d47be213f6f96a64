/* The datapath. This file is the same for every model. */
#include "brds_model.h"
#include "brds_weights.h"
#include "brds_words.h"
#if BRDS_EXACT
#include "brds_exact_gate.h"
#else
#include "brds_paper_gate.h"
#endif
#if BRDS_HAS_HEAD
#include "brds_engine_step.h"
#endif

#define HAS(kind) (BRDS_KINDS >> (kind) & 1)

static brds_exact second_sweep(brds_state *state, const brds_layer *layer, int unit,
                               const brds_word *x, const brds_word *m) {
    brds_exact z[4];
    slots(state, &layer->sweeps[1], unit, x, m, z);
    return fit(fit(z[0] + z[1]) + fit(z[2] + z[3]));
}

static void lstm_step(brds_state *state, const brds_layer *layer, const brds_word *x) {
    brds_word *h = state->h + layer->h_at, *c = state->c + layer->c_at, *m = state->scratch[0];
    const int projects = HAS(BRDS_PROJECTED_LSTM) && layer->kind == BRDS_PROJECTED_LSTM;
    for (int unit = 0; unit < layer->units; unit++) {
        brds_exact z[4], kept, admitted;
        slots(state, &layer->sweeps[0], unit, x, h, z);
        kept = mul(look_up(&layer->gate, z[0]), within(c[unit], layer->c_lowest, layer->c_highest),
                   layer->frac_gate);
        admitted = mul(look_up(&layer->gate, z[1]), look_up(&layer->candidate, z[2]),
                       layer->admitted_shift);
        c[unit] = (brds_word)fit(kept + admitted);
        m[unit] = narrow(mul(look_up(&layer->gate, z[3]), look_up(&layer->output, c[unit]), layer->output_shift),
                         layer->narrowing_m);
    }
    for (int unit = 0; unit < layer->outputs; unit++)
        h[unit] = projects ? narrow(second_sweep(state, layer, unit, x, m), layer->narrowing_h) : m[unit];
}

static brds_word blend(const brds_layer *layer, brds_exact u, brds_exact z_n, brds_exact h) {
    const brds_exact v = fit(((brds_exact)1 << layer->frac_gate) - u);
    return (brds_word)fit(mul(u, h, layer->frac_gate) +
                          mul(v, look_up(&layer->candidate, z_n), layer->admitted_shift));
}

/* A GRU's c is its h before narrowing, and so can hold the new one until every row has read the old. */
static void gru_step(brds_state *state, const brds_layer *layer, const brds_word *x) {
    brds_word *h = state->h + layer->h_at, *c = state->c + layer->c_at;
    brds_word *m = state->scratch[0], *u = state->scratch[1];
    const brds_word *before = BRDS_EXACT ? c : h;
    const int resets_before = HAS(BRDS_GRU_RESET_BEFORE) && layer->kind == BRDS_GRU_RESET_BEFORE;
    for (int unit = 0; unit < layer->units; unit++) {
        brds_exact z[4];
        slots(state, &layer->sweeps[0], unit, x, h, z);
        if (resets_before) {
            u[unit] = (brds_word)look_up(&layer->gate, fit(z[0] + z[1]));
            m[unit] = narrow(mul(look_up(&layer->gate, fit(z[2] + z[3])), before[unit], layer->frac_gate),
                             layer->narrowing_m);
        } else {
            const brds_exact reset = mul(look_up(&layer->gate, z[1]), z[3], layer->frac_gate);
            c[unit] = blend(layer, look_up(&layer->gate, z[0]), fit(z[2] + reset), before[unit]);
        }
    }
    for (int unit = 0; unit < layer->units; unit++) {
        if (resets_before) c[unit] = blend(layer, u[unit], second_sweep(state, layer, unit, x, m), before[unit]);
        h[unit] = narrow(c[unit], layer->narrowing_h);
    }
}

const brds_word *brds_layer_step(brds_state *state, int number, const brds_word *x) {
    const brds_layer *layer = &brds_layers[number];
    const int has_gru = HAS(BRDS_GRU) || HAS(BRDS_GRU_RESET_BEFORE);
    const int has_lstm = HAS(BRDS_LSTM) || HAS(BRDS_PROJECTED_LSTM);
    if (has_gru && (!has_lstm || layer->kind >= BRDS_GRU)) gru_step(state, layer, x);
    else lstm_step(state, layer, x);
    return state->h + layer->h_at;
}

void brds_reset(brds_state *state) {
    for (const brds_layer *layer = brds_layers; layer < brds_layers + BRDS_LAYERS; layer++)
        for (int unit = 0; unit < layer->units; unit++) {
            const size_t at = 2 * (size_t)unit;
            if (unit < layer->outputs)
                state->h[layer->h_at + unit] = (brds_word)(layer->start ? word_at(layer->start, at) : 0);
            state->c[layer->c_at + unit] = (brds_word)(layer->start ? word_at(layer->start, at + 1) : 0);
        }
#if BRDS_GIVES == BRDS_GIVES_MEAN
    for (int n = 0; n < BRDS_OUTPUTS; n++) state->sums[n] = 0;
    state->steps = 0;
#endif
}

#if BRDS_HAS_HEAD
/* From the last layer's h to the outputs. */
static void finish(brds_state *state, const brds_word *h, const brds_word *x, brds_word *y) {
    brds_word *inputs = inputs_of(brds_engines, &state->head);
    for (int n = 0; n < BRDS_H_SIZE; n++) inputs[n] = h[n];
    for (int n = 0; n < BRDS_SKIPPED; n++) inputs[BRDS_H_SIZE + n] = x[n];
    run_engines(&state->head, 1, y);
#if BRDS_GIVES == BRDS_GIVES_MEAN
    state->steps++;
    for (int n = 0; n < BRDS_OUTPUTS; n++) {
        state->sums[n] += (int64_t)y[n] - LOWEST; /* Never negative, so that division rounds down. */
        y[n] = (brds_word)(state->sums[n] / state->steps + LOWEST);
    }
#endif
}
#else
/* Copies what the host reads of a layer's state into the outputs of the steps that it belongs to. */
static void emit(const brds_state *state, const brds_layer *layer, brds_word *h_step, brds_word *c_step) {
    for (int n = 0; layer->h_sent_at >= 0 && n < layer->outputs; n++)
        h_step[layer->h_sent_at + n] = state->h[layer->h_at + n];
    for (int n = 0; layer->c_sent_at >= 0 && n < layer->units; n++)
        c_step[layer->c_sent_at + n] = state->c[layer->c_at + n];
}
#endif

#define Y_STRIDE (BRDS_GIVES == BRDS_GIVES_EACH ? BRDS_OUTPUTS : 0)

#if BRDS_STREAMS
void brds_step(brds_state *state, const brds_word x[BRDS_INPUTS], brds_word y[BRDS_OUTPUTS]) {
    const brds_word *h = x;
    for (int layer = 0; layer < BRDS_LAYERS; layer++) h = brds_layer_step(state, layer, h);
#if BRDS_HAS_HEAD
    finish(state, h, x, y);
#else
    for (int layer = 0; layer < BRDS_LAYERS; layer++) emit(state, &brds_layers[layer], y, y);
#endif
}

void brds_run(brds_state *state, const brds_word *x, size_t steps, brds_word *y, brds_word *work) {
    (void)work;
    brds_reset(state);
    for (size_t step = 0; step < steps; step++) brds_step(state, x + step * BRDS_INPUTS, y + step * Y_STRIDE);
}
#else
void brds_run(brds_state *state, const brds_word *x, size_t steps, brds_word *y, brds_word *work) {
    const brds_word *below = x, *last_state = state->h;
    size_t width = 0, spare = 0;
    brds_reset(state);
    for (int number = 0; number < BRDS_LAYERS; number++) {
        const brds_layer *layer = &brds_layers[number];
        const size_t outputs = (size_t)layer->outputs;
        const int is_second_half = layer->paired && layer->direction == BRDS_BACKWARD;
        brds_word *h = work + spare * steps * BRDS_WIDEST_H;
        width = layer->paired ? 2 * outputs : outputs;
        for (size_t step = 0; step < steps; step++) {
            const size_t read = layer->direction == BRDS_FORWARD ? step : steps - 1 - step;
            const size_t given = layer->direction == BRDS_BACKWARD ? read : step;
            const brds_word *own = brds_layer_step(state, number, below + read * (size_t)layer->inputs);
            for (size_t n = 0; n < outputs; n++) h[given * width + (is_second_half ? outputs : 0) + n] = own[n];
#if !BRDS_HAS_HEAD
            emit(state, layer, y + given * BRDS_OUTPUTS, y + step * BRDS_OUTPUTS);
#endif
        }
        if (!is_second_half) last_state = state->h + layer->h_at;
        if (is_second_half || !layer->paired) below = h, spare = !spare;
    }
#if BRDS_HAS_HEAD
    if (BRDS_GIVES == BRDS_GIVES_LAST) finish(state, last_state, x, y);
    else
        for (size_t step = 0; step < steps; step++) finish(state, below + step * width, x, y + step * Y_STRIDE);
#else
    (void)last_state;
#endif
}
#endif

int brds_is_intact(void) {
    for (const brds_array *array = brds_arrays; array < brds_arrays + BRDS_ARRAYS; array++) {
        uint32_t checksum = 0;
        for (uint32_t n = 0; n < array->count; n++) checksum += (2 * n + 1) * array->bytes[n];
        if (checksum != array->checksum) return 0;
    }
#if BRDS_HAS_HEAD
    return engines_are_intact();
#else
    return 1;
#endif
}
