"""Models of Keras 2 in Keras 3: their configs, TensorFlow functions and plain lambdas."""
