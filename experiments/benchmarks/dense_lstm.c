/* A dense LSTM of X inputs and H units in floats, laid out so that a compiler can vectorise it. */
float expf(float);

static inline float sigmoid(float z) { return 1 / (1 + expf(-z)); }
static inline float hyperbolic_tangent(float z) { return 2 * sigmoid(2 * z) - 1; }

/* `weights` has a row of 4 H for each input, then for each unit, and then the biases. */
void dense_run(const float *restrict weights, const float *restrict x, int steps, float *restrict y) {
    float h[H] = {0}, c[H] = {0}, z[4 * H];
    for (int step = 0; step < steps; step++, x += X, y += H) {
        for (int row = 0; row < 4 * H; row++) z[row] = weights[(X + H) * 4 * H + row];
        for (int column = 0; column < X + H; column++) {
            const float operand = column < X ? x[column] : h[column - X];
            for (int row = 0; row < 4 * H; row++) z[row] += weights[column * 4 * H + row] * operand;
        }
        for (int unit = 0; unit < H; unit++) {
            c[unit] = sigmoid(z[unit]) * c[unit] + sigmoid(z[H + unit]) * hyperbolic_tangent(z[2 * H + unit]);
            y[unit] = h[unit] = sigmoid(z[3 * H + unit]) * hyperbolic_tangent(c[unit]);
        }
    }
}
