"""The masked, stacked LSTM as a Flax NNX module."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Bool, Float

from brds.nn import recurrence
from brds.nn.weights import LayerMask, Layers, LayerWeights, State, apply_masks
from brds.support.errors import BrdsError


class _Layer(nnx.Module):
    def __init__(self, weights: LayerWeights) -> None:
        self.w_x = nnx.Param(weights.w_x)
        self.w_h = nnx.Param(weights.w_h)
        self.bias = nnx.Param(weights.bias)


class LSTM(nnx.Module):
    """A stack of LSTM layers whose W_x and W_h can each be masked.

    Args:
      input_size: X of the first layer.
      hidden_size: H of every layer.
      num_layers: how many layers are stacked.
      init_scale: parameters start uniform within plus or minus this; 1 / sqrt(H) by default.
      forget_bias: added to the forget gate's initial bias.
      rngs: draws the initial parameters.
    """

    def __init__(
        self,
        input_size: int,
        hidden_size: int,
        num_layers: int = 1,
        *,
        init_scale: float | None = None,
        forget_bias: float = 0.0,
        rngs: nnx.Rngs,
    ) -> None:
        scale = hidden_size**-0.5 if init_scale is None else init_scale

        def draw(width: int) -> _Layer:
            shape = (4 * hidden_size, width + hidden_size + 1)
            drawn = jax.random.uniform(rngs.params(), shape, jnp.float32, -scale, scale)
            bias = drawn[:, -1].at[:hidden_size].add(forget_bias)
            return _Layer(LayerWeights(drawn[:, :width], drawn[:, width:-1], bias))

        self.layers = nnx.List([draw(hidden_size if n else input_size) for n in range(num_layers)])

    @property
    def weights(self) -> Layers:
        """The parameters as one `LayerWeights` a layer. Assign to it to load others."""
        return tuple(
            LayerWeights(layer.w_x[...], layer.w_h[...], layer.bias[...]) for layer in self.layers
        )

    @weights.setter
    def weights(self, layers: Sequence[LayerWeights]) -> None:
        self.layers = nnx.List([_Layer(jax.tree.map(jnp.asarray, layer)) for layer in layers])

    def __call__(
        self,
        x: Float[Array, "time batch X"],
        state: State | None = None,
        *,
        masks: Sequence[LayerMask] | None = None,
        valid: Bool[Array, "time batch"] | None = None,
    ) -> tuple[Float[Array, "time batch H"], State]:
        """Runs the stack.

        Args:
          x: the inputs.
          state: what an earlier call returned; zero by default.
          masks: one a layer. A pruned weight acts as 0 and gets no gradient.
          valid: False at padding, where the output is 0 and the state stands still.

        Returns:
          The last layer's outputs, and each layer's final (h, c).
        """
        layers = self.weights if masks is None else apply_masks(self.weights, tuple(masks))
        width = layers[0].w_x.shape[1]
        if x.ndim != 3 or x.shape[2] != width:
            raise BrdsError(f"x has shape {x.shape}; pass (time, batch, {width})")
        return recurrence.run_stack(
            layers,
            jnp.asarray(x, jnp.float32),
            recurrence.zero_state(layers, x.shape[1]) if state is None else state,
            jnp.ones(x.shape[:2], bool) if valid is None else jnp.asarray(valid, bool),
        )
