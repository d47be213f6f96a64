/* How the programmed engines are described. docs/engine.md defines each instruction. */
#ifndef BRDS_ENGINE_H
#define BRDS_ENGINE_H

#include "brds_sizes.h"

#define BRDS_DECLARED(type, name) type name;
typedef struct { BRDS_FIELDS(BRDS_DECLARED) } brds_instruction;

typedef struct {
    const brds_instruction *program;
    const brds_lane_word *weights;
    const int16_t *scales;
    const brds_word *constants, *tables; /* A table has an offset and a slope for each segment. */
    int32_t program_depth, weights_depth, scales_depth, constants_depth, tables_depth;
    int32_t lanes, word_bits, segments, opening, input_at;
    int32_t values_at; /* Among those of all engines. */
    uint32_t checksum;
} brds_engine;

/* What the engines work in. */
typedef struct {
    brds_word values[BRDS_VALUES];
    brds_word operands[BRDS_OPERANDS];
} brds_engine_state;

extern const brds_engine brds_engines[BRDS_ENGINES];

#endif
