"""What a task may offer beyond the members that it must have."""

from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from brds.nn.head import FloatHead
from brds.nn.weights import Activity, Layers, State
from brds.tasks.protocol import Batch, Params, Task


class Logits(NamedTuple):
    """A classifier's scores before the softmax.

    Attributes:
      values: the scores of each decision in a batch.
      weights: such that the task's loss is the sum of weights * cross-entropy; 0 at padding.
    """

    values: Float[Array, "*decisions classes"]
    weights: Float[Array, "*decisions"]


class BaseTask(Task):
    """A `Task` with a default for each optional member. Subclass it, and set those that apply.

    Attributes:
      facts: JSON values about the data. Its "sha256" guards against resuming on other data.
      files: JSON values to write into the workdir, by file name.
      pretrained: the LSTM to start from, in place of a random one.
      biasless: layers whose bias must stay 0, since their own model has no place for one.
      embedding: the name of the (tokens, X) parameter, if `encode` only looks up its rows.
      output_layer: the names of an (outputs, H) weight and of its bias or None, if h is read
        only as h @ weight.T + bias, at each step or averaged over the real ones.
      reads_cell: `read` passes c on, so in fixed point c must not saturate.
      host_reads: the entries of the stack, each with "h" or "c", that the task reads; unset, all
        that `read` passes on. The accelerator sends those, and always the last layer's h.
      decides_once: there is one output for a sequence, so the report gives that one's latency.
      retraining_steps: the winner's steps where the config gives none.
      overfits: the data is so little that a long run gains nothing from a higher rate than a short.
      unvaried_batch: `train_batch` without its variation of the inputs, in case that does harm.
      longest_sequence: the steps that a backward layer's buffers need; unset, those held out.
    """

    facts: Mapping[str, Any] = {}
    files: Mapping[str, Any] = {}
    pretrained: Layers | None = None
    biasless: Sequence[int] = ()
    embedding: str | None = None
    output_layer: tuple[str, str | None] | None = None
    reads_cell: bool = False
    host_reads: Collection[tuple[int, str]] | None = None
    decides_once: bool = False
    retraining_steps: int | None = None
    overfits: bool = False
    unvaried_batch: Callable[[int], Batch] | None = None
    longest_sequence: int | None = None

    def initial_state(self, batch: Batch) -> State | None:
        """Returns each layer's (h, c) for a batch that continues no other. Traced by JAX.

        None stands for the layers' own initial state.
        """
        return None

    def settled_batch(self, step: int) -> Batch:
        """Returns training inputs on which the state is as in real use. Its targets are unread."""
        return self.train_batch(step)

    def read(self, activity: Activity) -> Any:
        """Returns what `loss`, `predict` and `logits` are given as h. Traced by JAX.

        Args:
          activity: `outputs` has each layer's h at every step, and `state` its last (h, c).
        """
        return activity.outputs[-1]

    def logits(
        self, params: Params, h: Float[Array, "time batch H"], batch: Batch
    ) -> Logits | None:
        """Returns a classifier's logits, so that it can be distilled, or None. Traced by JAX."""
        return None

    def chip_head(self, params: Params) -> FloatHead | None:
        """Returns the layers after h if the accelerator could run them, or else None."""
        return None

    def host_weights(self, params: Params) -> Mapping[str, Any]:
        """Returns the float layers around the LSTM, for the bundle."""
        return params

    def weights_around(self, params: Params) -> Mapping[str, Any]:
        """Returns all the model's weights outside the stack, as they are stored."""
        return params

    def host_bytes(self, params: Params, head_is_on_the_chip: bool) -> int:
        """Returns the bytes of the weights that the host must keep."""
        around = sum(
            np.asarray(part).nbytes for part in jax.tree.leaves(self.weights_around(params))
        )
        head = self.chip_head(params) if head_is_on_the_chip else None
        return max(0, around - head.float_bytes) if head else around

    def predict_from_head(self, outputs: Array, batch: Batch) -> Any:
        """Returns what `predict` would, from the outputs of `chip_head`. Traced by JAX."""
        return outputs

    def write_copy(self, layers: Layers, folder: Path) -> None:
        """Writes the pruned `layers` into the workdir `folder`, in a form of the task's own."""

    def write_model(self, params: Params, layers: Layers, folder: Path) -> None:
        """Writes the retrained `params` and `layers`. By default, it calls `write_copy`."""
        self.write_copy(layers, folder)
