"""The LSTM in floating point: the Flax module, its equations and the weights' pytree."""
