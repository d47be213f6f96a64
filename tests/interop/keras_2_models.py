"""Makes `fixtures/keras_2.tar.xz`: tiny models, with their inputs and TensorFlow's outputs.

It needs TensorFlow 2.15 on Python 3.10: python - < keras_2_models.py
"""

import os
import tarfile

import numpy as np
import tensorflow as tf
from tensorflow import keras
from tensorflow.keras import backend as K
from tensorflow.keras import layers

keras.utils.set_random_seed(0)
RNG = np.random.default_rng(0)
X = RNG.normal(size=(4, 8, 3)).astype(np.float32)
TOKENS = RNG.integers(1, 9, (4, 8)) * (np.arange(8) < np.array([[3], [8], [5], [6]]))


def operations(x):
    x = layers.Conv1D(3, 3)(tf.pad(1 - x * 0.5, [[0, 0], [2, 0], [0, 0]]))
    h = layers.Bidirectional(layers.GRU(2, return_sequences=True))(x)
    parts = [h[:, -1, :], tf.reduce_mean(h, axis=1), tf.reduce_max(h[..., ::2], 1)]
    joined = tf.nn.relu(tf.concat(parts, axis=-1)) / 2 + np.arange(10, dtype=np.float32) / 10
    return tf.nn.softmax(layers.Dense(3)(joined))


def lambdas(x):
    h = layers.LSTM(3, return_sequences=True)(layers.Lambda(lambda t: (t - 1.5) / 2)(x))
    h = layers.Lambda(lambda t: tf.transpose(tf.squeeze(K.expand_dims(t), axis=-1), [0, 2, 1]))(h)
    h = layers.TimeDistributed(layers.Dense(4))(h)
    parts = [
        layers.Lambda(lambda t: K.sum(t, axis=1))(h),
        layers.Lambda(lambda t: -t[:, -1, 1:])(h),
        layers.Lambda(lambda t: K.mean(t[0] * t[1], 1))([h, h]),
    ]
    return layers.Dense(2)(layers.Concatenate()(parts))


def masks(x):
    x = layers.Embedding(9, 3, mask_zero=True, embeddings_initializer="orthogonal")(x)
    h = layers.Bidirectional(layers.LSTM(3, return_sequences=True))(x)
    return layers.Dense(2)(layers.RNN(layers.GRUCell(3))(h))


def nested(x):
    inner = keras.Input(X.shape[1:])
    encoder = keras.Model(inner, layers.LSTM(3, return_sequences=True)(inner))
    _, *state = layers.LSTM(3, return_state=True)(x)
    head = keras.Sequential([layers.Dense(3, "tanh"), layers.Dense(2)])
    return head(layers.LSTM(3)(encoder(x), initial_state=state))


def spectrum(x):
    magnitudes = tf.abs(tf.signal.stft(x, 10, 4, pad_end=True))
    bands = tf.math.log(tf.tensordot(magnitudes, np.float32(RNG.random((9, 3))), 1) + 1e-6)
    return layers.GRU(3)((bands - tf.reduce_mean(bands)) / tf.math.reduce_std(bands))


def foreign(x):
    return layers.LSTM(3)(layers.Lambda(lambda t: (os.getcwd(), t)[1])(x))


GIVEN = {masks: TOKENS, spectrum: X.reshape(4, -1)}
with tarfile.open("keras_2.tar.xz", "w:xz") as archive:
    for build in (operations, lambdas, masks, nested, spectrum, foreign):
        x, name = GIVEN.get(build, X), build.__name__
        given = keras.Input(x.shape[1:])
        (model := keras.Model(given, build(given))).save(f"{name}.h5")
        np.savez(f"{name}.npz", x=x, y=np.concatenate([model(one[None]) for one in x]))
        archive.add(f"{name}.h5")
        archive.add(f"{name}.npz")
