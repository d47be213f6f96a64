/* Holds the model against the golden vectors and the memories of the bundle in argv[1]. */
#include <ctype.h>
#include <stdio.h>
#include <stdlib.h>

#include "brds_golden.h"
#include "brds_model.h"
#include "brds_weights.h"

#define ROOM (BRDS_GOLDEN_STEPS * (BRDS_WIDEST + BRDS_OUTPUTS))

static const char *bundle;
static char path[4096];
static brds_state state;
static brds_word x[BRDS_GOLDEN_STEPS * BRDS_INPUTS], inputs[BRDS_GOLDEN_STEPS * BRDS_INPUTS + ROOM];
static brds_word h[ROOM], c[ROOM], wanted[ROOM], y[BRDS_OUTPUT_WORDS(BRDS_GOLDEN_STEPS)];
static brds_word work[BRDS_WORK_WORDS(BRDS_GOLDEN_STEPS) + 1];
static long compared;

static void fail(const char *cause) {
    fprintf(stderr, "FAIL: %s %s; export the bundle again\n", path, cause);
    exit(EXIT_FAILURE);
}

static FILE *open_file(const char *name) {
    FILE *file;
    snprintf(path, sizeof path, "%s/%s", bundle, name);
    if (!(file = fopen(path, "rb"))) fail("is missing");
    return file;
}

/* The next word of a .mem file, and its digits as a checksum. Returns 0 at the end. */
static int next_word(FILE *file, uint32_t *word, uint32_t *checksum) {
    int digits = 0, in_comment = 0, letter;
    *word = 0;
    while ((letter = fgetc(file)) != EOF) {
        if (letter == 0) continue; /* Half of a letter in UTF-16. */
        in_comment = letter != '\n' && (in_comment || letter == '/');
        if (!in_comment && isxdigit(letter)) {
            const uint32_t digit = (uint32_t)(isdigit(letter) ? letter - '0' : tolower(letter) - 'a' + 10);
            *word = *word << 4 | digit;
            *checksum = *checksum * 31 + digit + 1;
            digits++;
        } else if (digits) break;
    }
    if (in_comment) ungetc('/', file);
    return digits;
}

static void read_words(const char *name, brds_word *words, int count) {
    const int64_t sign = (int64_t)1 << (BRDS_BITS - 1);
    FILE *file = open_file(name);
    uint32_t word, unused = 0;
    for (int n = 0; n < count; n++) {
        if (!next_word(file, &word, &unused)) fail("is cut off");
        words[n] = (brds_word)(((int64_t)word ^ sign) - sign);
    }
    fclose(file);
}

static void read_golden(int layer, char signal, brds_word *words, int width) {
    char name[32];
    snprintf(name, sizeof name, "layer%d/%c.mem", layer, signal);
    read_words(name, words, BRDS_GOLDEN_STEPS * width);
}

static void compare(const brds_word *found, const brds_word *golden, int count, int step) {
    char cause[96];
    for (int n = 0; n < count; n++, compared++)
        if (found[n] != golden[n]) {
            snprintf(cause, sizeof cause, "has %ld for word %d of step %d, and the C model gives %ld",
                     (long)golden[n], n, step, (long)found[n]);
            fail(cause);
        }
}

static void check_layer(int number) {
    const brds_layer *layer = &brds_layers[number];
    read_golden(number, 'x', inputs, layer->inputs);
    brds_reset(&state);
    for (int step = 0; step < BRDS_GOLDEN_STEPS; step++) {
        const brds_word *own = brds_layer_step(&state, number, inputs + step * layer->inputs);
        for (int n = 0; n < layer->outputs; n++) h[step * layer->outputs + n] = own[n];
        for (int n = 0; n < layer->units; n++) c[step * layer->units + n] = state.c[layer->c_at + n];
    }
    for (int is_h = 0; is_h < 2; is_h++) {
        const int width = is_h ? layer->outputs : layer->units;
        read_golden(number, is_h ? 'h' : 'c', wanted, width);
        for (int step = 0; step < BRDS_GOLDEN_STEPS; step++)
            compare((is_h ? h : c) + step * width, wanted + step * width, width, step);
    }
}

/* A layer's golden vectors are in its own order of steps. */
static int in_order(int is_flipped, int step) { return is_flipped ? BRDS_GOLDEN_STEPS - 1 - step : step; }

static void check_sent(int number, char signal, int at, int width, int is_flipped) {
    if (at < 0) return;
    read_golden(number, signal, wanted, width);
    for (int step = 0; step < BRDS_GOLDEN_STEPS; step++) {
        const int own = in_order(is_flipped, step);
        compare(y + step * BRDS_OUTPUTS + at, wanted + own * width, width, own);
    }
}

static void check_outputs(void) {
    read_golden(0, 'x', inputs, BRDS_INPUTS);
    for (int n = 0; n < BRDS_GOLDEN_STEPS * BRDS_INPUTS; n++) {
        const int step = in_order(brds_layers[0].direction != BRDS_FORWARD, n / BRDS_INPUTS);
        x[n] = inputs[step * BRDS_INPUTS + n % BRDS_INPUTS];
    }
    brds_run(&state, x, BRDS_GOLDEN_STEPS, y, work);
    if (BRDS_HAS_HEAD) {
        read_words("head/y.mem", wanted, BRDS_OUTPUT_WORDS(BRDS_GOLDEN_STEPS));
        for (int at = 0; at < BRDS_OUTPUT_WORDS(BRDS_GOLDEN_STEPS); at += BRDS_OUTPUTS)
            compare(y + at, wanted + at, BRDS_OUTPUTS, at / BRDS_OUTPUTS);
    }
    for (int number = 0; !BRDS_HAS_HEAD && number < BRDS_LAYERS; number++) {
        const brds_layer *layer = &brds_layers[number];
        check_sent(number, 'h', layer->h_sent_at, layer->outputs, layer->direction == BRDS_BACKWARD);
        check_sent(number, 'c', layer->c_sent_at, layer->units, 0);
    }
}

/* A changed weight need not show in a few steps. */
static void check_constants(void) {
    for (size_t n = 0; n < sizeof brds_memories / sizeof *brds_memories; n++) {
        FILE *file = open_file(brds_memories[n].name);
        uint32_t word, checksum = 0;
        while (next_word(file, &word, &checksum)) continue;
        fclose(file);
        if (checksum != brds_memories[n].checksum) fail("is not the memory that the C model was made from");
    }
    snprintf(path, sizeof path, "brds_weights.c");
    if (!brds_is_intact()) fail("has been changed");
}

int main(int argc, char **argv) {
    bundle = argc > 1 ? argv[1] : "..";
    for (int number = 0; number < BRDS_LAYERS; number++) check_layer(number);
    check_outputs();
    check_constants();
    printf("PASS %ld words\n", compared);
    return EXIT_SUCCESS;
}
