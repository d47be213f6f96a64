#include "brds_driver.h"

#define HIGHEST ((int32_t)(((uint32_t)1 << (BRDS_INPUT_BITS - 1)) - 1))
#define LOWEST (-HIGHEST - 1)

int32_t brds_to_word(double input) {
    const double scaled = input * BRDS_INPUT_SCALE;
    int32_t word;
    if (!(scaled > LOWEST && scaled < HIGHEST)) return scaled > 0 ? HIGHEST : scaled < 0 ? LOWEST : 0;
    word = (int32_t)scaled;
    word -= word > scaled;
    return word + (scaled - word > 0.5 || (scaled - word >= 0.5 && word % 2));
}

void brds_to_floats(const int32_t *y, size_t rows, double *values) {
    for (size_t row = 0; row < rows; row++)
        for (size_t n = 0; n < BRDS_OUTPUTS; n++) *values++ = *y++ / BRDS_OUTPUT_SCALE_OF(n);
}

#ifdef BRDS_OUTPUT_SCALE
double brds_to_float(int32_t output) { return output / BRDS_OUTPUT_SCALE; }
#endif

brds_status brds_pack(const int32_t *x, size_t steps, uint8_t *packet) {
    for (size_t step = 0; step < steps; step++)
        for (size_t slot = 0; slot < BRDS_X_BYTES(1) / BRDS_SLOT_BYTES; slot++) {
            const int32_t word = slot < BRDS_INPUTS ? *x++ : 0;
#if BRDS_INPUT_BITS < 32
            if (word < LOWEST || word > HIGHEST) return BRDS_NOT_A_WORD;
#endif
            for (int n = 0; n < BRDS_SLOT_BYTES; n++) *packet++ = (uint8_t)((uint32_t)word >> 8 * n);
        }
    return BRDS_OK;
}

void brds_unpack(const uint8_t *packet, size_t rows, int32_t *y) {
    for (size_t row = 0; row < rows; row++)
        for (size_t output = 0; output < BRDS_OUTPUTS; output++) {
            const uint8_t *bytes = packet + row * BRDS_Y_BYTES(1) + BRDS_OUTPUT_SLOT_OF(output) * BRDS_SLOT_BYTES;
            int32_t word = (bytes[BRDS_SLOT_BYTES - 1] ^ 0x80) - 0x80;
            for (int n = BRDS_SLOT_BYTES - 2; n >= 0; n--) word = word * 256 + bytes[n];
            *y++ = word;
        }
}

brds_status brds_exchange(const brds_transport *transport, const int32_t *x, size_t steps,
                          int ends_sequence, int32_t *y, uint8_t *x_packet, uint8_t *y_packet) {
    const size_t rows = BRDS_OUTPUTS_EACH_STEP ? steps : ends_sequence != 0;
    if (!steps || (BRDS_MAX_STEPS > 0 && (steps > BRDS_MAX_STEPS || !ends_sequence))) return BRDS_WRONG_LENGTH;
    if (brds_pack(x, steps, x_packet) != BRDS_OK) return BRDS_NOT_A_WORD;
    if (transport->exchange(transport->context, x_packet, BRDS_X_BYTES(steps), y_packet,
                            rows * BRDS_Y_BYTES(1), ends_sequence))
        return BRDS_TRANSPORT_FAILED;
    brds_unpack(y_packet, rows, y);
    return BRDS_OK;
}

brds_status brds_load(const brds_transport *transport, const uint32_t *beats, size_t count) {
    if (count < 4 || beats[3] != BRDS_SIGNATURE) return BRDS_ANOTHER_CIRCUIT;
    return transport->load(transport->context, beats, count) ? BRDS_TRANSPORT_FAILED : BRDS_OK;
}
