/* Holds the model against the golden vectors of the bundle in argv[1]. */
#include <stdio.h>
#include <stdlib.h>

#include "brds_model.h"

static brds_state state;
static brds_word x[BRDS_GOLDEN_STEPS * BRDS_INPUTS];
static brds_word y[BRDS_GOLDEN_STEPS * BRDS_OUTPUTS], wanted[BRDS_GOLDEN_STEPS * BRDS_OUTPUTS];

static int read_words(const char *bundle, const char *name, brds_word *words, long count) {
    const int64_t sign = (int64_t)1 << (BRDS_BITS - 1);
    char path[4096];
    unsigned long word;
    long n = 0;
    snprintf(path, sizeof path, "%s/golden/%s", bundle, name);
    FILE *file = fopen(path, "r");
    while (file && n < count && fscanf(file, "%lx", &word) == 1) words[n++] = (brds_word)(((int64_t)word ^ sign) - sign);
    if (file) fclose(file);
    if (n < count) fprintf(stderr, "FAIL: %s is missing or cut off; export the bundle again\n", path);
    return n == count;
}

int main(int argc, char **argv) {
    const char *bundle = argc > 1 ? argv[1] : "..";
    const long outputs = (long)(sizeof y / sizeof *y);
    if (!read_words(bundle, "x.mem", x, (long)(sizeof x / sizeof *x))) return EXIT_FAILURE;
    if (!read_words(bundle, "y.mem", wanted, outputs)) return EXIT_FAILURE;
    for (int sequence = 0; sequence < 2; sequence++) {
        brds_run(&state, x, BRDS_GOLDEN_STEPS, y, NULL);
        for (long n = 0; n < outputs; n++)
            if (y[n] != wanted[n]) {
                fprintf(stderr, "FAIL: word %ld of step %ld is %ld, not %ld; export the bundle again\n",
                        n % BRDS_OUTPUTS, n / BRDS_OUTPUTS, (long)y[n], (long)wanted[n]);
                return EXIT_FAILURE;
            }
    }
    if (!brds_is_intact()) {
        fprintf(stderr, "FAIL: brds_weights.c has been changed; export the bundle again\n");
        return EXIT_FAILURE;
    }
    printf("PASS %ld words\n", 2 * outputs);
    return EXIT_SUCCESS;
}
