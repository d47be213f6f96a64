/* How the model's constants are laid out. Firmware needs only brds_model.h.
   Every array is a run of bits, from the lowest of its first byte, and ends in four spare bytes. */
#ifndef BRDS_WEIGHTS_H
#define BRDS_WEIGHTS_H

#include "brds_sizes.h"

enum { BRDS_LSTM, BRDS_PROJECTED_LSTM, BRDS_GRU, BRDS_GRU_RESET_BEFORE };
enum { BRDS_FORWARD, BRDS_BACKWARD, BRDS_REVERSED };
enum { BRDS_GAPS, BRDS_MASK, BRDS_NONE };

typedef struct {
    const uint8_t *entries; /* Each segment's b, and then its a. */
    brds_word lowest, highest;
    int half, shift, frac;
} brds_table;

/* The stored weights of x or of h: unit by unit, and in each the four slots in turn. */
typedef struct {
    const uint8_t *weights, *addresses;
    int weight_bits, kind, address_bits; /* Of a gap, or of a row's mask. */
    brds_count keep, counts[4];
    brds_count total; /* A unit's weights, or on the exact datapath its rows. */
    int lanes, shift;
} brds_side;

typedef struct {
    int units, passes, sums;
    brds_side x, h;
    const uint8_t *biases; /* On the exact datapath, each is followed by its two scales. */
} brds_sweep;

typedef struct {
    int kind, direction, paired, inputs, units, outputs, h_at, c_at;
    int h_sent_at, c_sent_at; /* Among a step's outputs, or -1. */
    int frac_gate, admitted_shift, output_shift, narrowing_h, narrowing_m;
    brds_word c_lowest, c_highest;
    const uint8_t *start; /* Each unit's h and c, or null. */
    brds_sweep sweeps[2];
    brds_table gate, candidate, output;
} brds_layer;

/* Every array, for brds_is_intact. */
typedef struct {
    const uint8_t *bytes;
    uint32_t count, checksum;
} brds_array;

extern const brds_layer brds_layers[BRDS_LAYERS];
extern const brds_array brds_arrays[BRDS_ARRAYS];

#endif
