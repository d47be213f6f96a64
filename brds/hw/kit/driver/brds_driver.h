/* Runs the accelerator over a transport of your own. C99, with no allocation and no library. */
#ifndef BRDS_DRIVER_H
#define BRDS_DRIVER_H

#include <stddef.h>
#include <stdint.h>

#include "brds_streams.h"

#ifdef __cplusplus
extern "C" {
#endif

/* A step fills whole beats. */
#define BRDS_STEP_BYTES(words, a_beat) (((words) + (a_beat)-1) / (a_beat) * (a_beat)*BRDS_SLOT_BYTES)
#define BRDS_X_BYTES(steps) ((size_t)(steps)*BRDS_STEP_BYTES(BRDS_INPUTS, BRDS_INPUT_WORDS_A_BEAT))
#define BRDS_Y_BYTES(steps) \
    ((size_t)(BRDS_OUTPUTS_EACH_STEP ? (steps) : 1) * BRDS_OUTPUT_BEATS * BRDS_OUTPUT_WORDS_A_BEAT * BRDS_SLOT_BYTES)

typedef enum {
    BRDS_OK,
    BRDS_TRANSPORT_FAILED,
    BRDS_NOT_A_WORD,     /* An input does not fit BRDS_INPUT_BITS. */
    BRDS_WRONG_LENGTH,   /* No steps, or not a whole sequence within BRDS_MAX_STEPS. */
    BRDS_ANOTHER_CIRCUIT /* The load is for one. */
} brds_status;

/* Bytes are those of each beat in turn, lowest first. Both functions return 0 if they succeed. */
typedef struct {
    /* Sends one packet of x, and fills y. It must take outputs while it sends, since the accelerator
       stops when they are not taken. */
    int (*exchange)(void *context, const uint8_t *x, size_t x_bytes, uint8_t *y, size_t y_bytes,
                    int ends_sequence);
    /* Sends one packet to the load port. */
    int (*load)(void *context, const uint32_t *beats, size_t count);
    void *context;
} brds_transport;

/* Rounds half to even, and clamps. NaN gives 0. */
int32_t brds_to_word(double input);
void brds_to_floats(const int32_t *y, size_t rows, double *values);
#ifdef BRDS_OUTPUT_SCALE /* Only where the outputs are one part, and so have one format. */
double brds_to_float(int32_t output);
#endif

brds_status brds_pack(const int32_t *x, size_t steps, uint8_t *packet);
void brds_unpack(const uint8_t *packet, size_t rows, int32_t *y);

/* x has BRDS_INPUTS words for each step. y gets BRDS_OUTPUTS for each, or for a sequence that ends if
   BRDS_OUTPUTS_EACH_STEP is 0. The packets have room for BRDS_X_BYTES(steps) and BRDS_Y_BYTES(steps).
   Only brds_core can carry a sequence on into the next call. */
brds_status brds_exchange(const brds_transport *transport, const int32_t *x, size_t steps,
                          int ends_sequence, int32_t *y, uint8_t *x_packet, uint8_t *y_packet);

/* Sends new weights: the brds_load_beats of any bundle for this circuit. */
brds_status brds_load(const brds_transport *transport, const uint32_t *beats, size_t count);

extern const uint32_t brds_load_beats[BRDS_LOAD_BEATS]; /* In brds_load.c. */

#ifdef __cplusplus
}
#endif
#endif
