"""A PyTorch module, run on the CPU in evaluation mode."""

import inspect
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch.nn.utils import rnn

from brds.interop.runtimes import sampling
from brds.interop.runtimes.base import Arrays, Choose, Sample
from brds.interop.runtimes.tapped import Call, Tap, TappedRuntime
from brds.interop.torch import modules
from brds.interop.torch.modules import tensors_in, to_array
from brds.nn import wiring
from brds.nn.weights import LayerState, State
from brds.support.errors import BrdsError

# Where a module may want its batch axis, and whether it takes more than one sample a call.
_ARRANGEMENTS = ((0, True), (1, True), (0, False), (1, False), (None, False))


def _batch_first(module: Any, x: Any) -> tuple[np.ndarray, np.ndarray]:
    """Returns a module's input as (batch, time, X), and a mask of the steps that are real."""
    if isinstance(x, rnn.PackedSequence):
        x, lengths = rnn.pad_packed_sequence(x, batch_first=True)
        return to_array(x), np.arange(x.shape[1]) < lengths.numpy()[:, None]
    x = to_array(x)
    if isinstance(module, torch.nn.RNNCellBase):
        x = x.reshape(-1, 1, x.shape[-1])
    elif x.ndim == 2:
        x = x[None]
    elif not module.batch_first:
        x = x.swapaxes(0, 1)
    return x, np.ones(x.shape[:2], bool)


def _as_given(module: Any, x: Any, real: np.ndarray, h: np.ndarray, last: State) -> Any:
    """Returns what `module` would return for `x`, had it computed `h` and `last`."""
    dtype = module.weight_hh.dtype if hasattr(module, "weight_hh") else module.weight_hh_l0.dtype
    output: Any = torch.tensor(h, dtype=dtype)
    states = [torch.tensor(np.stack(part), dtype=dtype) for part in zip(*last, strict=True)]
    is_cell = isinstance(module, torch.nn.RNNCellBase)
    if is_cell:
        states = [part[0] if x.dim() == 2 else part[0, 0] for part in states]
    elif isinstance(x, rnn.PackedSequence):
        order = torch.arange(len(h)) if x.sorted_indices is None else x.sorted_indices
        packed = rnn.pack_padded_sequence(output[order], torch.tensor(real.sum(1))[order], True)
        output = x._replace(data=packed.data)
    elif x.dim() == 2:
        output, states = output[0], [part[:, 0] for part in states]
    elif not module.batch_first:
        output = output.transpose(0, 1).contiguous()
    state = states[0] if isinstance(module, torch.nn.GRU | torch.nn.GRUCell) else tuple(states)
    return state if is_cell else (output, state)


class TorchRuntime(TappedRuntime):
    """Copies a module, and replaces the `forward` of each chosen layer by a tap."""

    def __init__(self, module: Any, arrays: Arrays, choose: Choose) -> None:
        self._module = modules.clone(module).cpu().eval()
        self._dtype = next(self._module.parameters()).dtype
        self.layers, self._taps = choose(None), []
        others = list(inspect.signature(self._module.forward).parameters)[1:]
        self._tap_modules()
        self._arrange(arrays, others)

    def _tap_modules(self) -> None:
        names = [layer.name for layer in self.layers]
        for path, module in self._module.named_modules():
            if isinstance(module, torch.nn.LSTM | torch.nn.GRU):
                held = [f"{path or 'lstm'}.l{n}" for n in range(module.num_layers)]
            else:
                held = [path or "lstm"] * isinstance(module, torch.nn.LSTMCell | torch.nn.GRUCell)
            if not set(held) & set(names):
                continue
            first = names.index(held[0]) if held[0] in names else 0
            if names[first : first + len(held)] != held:
                raise BrdsError(f"{path} runs all its layers in one call; give --layers={path}")
            self._tap(module, Tap(held[0], self.entries_of(range(first, first + len(held)))))
        self._taps.sort(key=lambda tap: tap.layers[0])
        if sum(len(tap.layers) for tap in self._taps) < len(self.stack):
            raise BrdsError(
                f"{names[0]} is not PyTorch's own LSTM, GRU or cell, so brds cannot tap it; "
                'give scope="lstm", and the inputs that reach it'
            )

    def _tap(self, module: Any, tap: Tap) -> None:
        own = module.forward

        def forward(input: Any, hx: Any = None) -> Any:
            x, real = _batch_first(module, input)
            if tap.script:
                h, last = tap.next_outputs(real)
                if getattr(module, "bidirectional", False):
                    backward = wiring.flipped(h.swapaxes(0, 1), real.T).swapaxes(0, 1)
                    h = np.concatenate([tap.outputs_of(tap.layers[-2]), backward], -1)
                result = _as_given(module, input, real, h, last)
            else:
                shape = len(tap.layers), len(x), -1
                parts: list[Any] = [to_array(part).reshape(shape) for part in tensors_in(hx)]
                start = tuple(map(LayerState, parts[0], parts[-1])) if parts else None
                tap.calls.append(Call(x, real, start))
                result = own(input, hx)
            is_cell = isinstance(module, torch.nn.RNNCellBase)
            self._states += tensors_in(result if is_cell else result[1])
            return result

        module.forward = forward
        self._taps.append(tap)

    def _arrange(self, arrays: Arrays, others: list[str]) -> None:
        """Finds how the module takes its samples by trying the usual ways: it declares none."""
        main, errors = sampling.main_arrays(arrays, others), []
        rank = main[0].ndim
        ranks = [rank, rank - 1] if main[1:] else [rank - 1, rank]
        for rank, (self._axis, batches) in itertools.product(filter(None, ranks), _ARRANGEMENTS):
            try:
                self._dealt = sampling.deal(arrays, others, [None] * rank)
                self.samples = self._dealt.samples
                self._output_axes = self._find_output_axes() if batches else None
                if len(self.record(self.samples[:1])[0].real) > 1:
                    return
            except BrdsError as error:
                errors.append(error)
        raise errors[0] if errors else BrdsError("each sample is one step; give sequences")

    def _tensor(self, values: Sequence[np.ndarray]) -> torch.Tensor:
        axis = self._axis if np.ndim(values[0]) else 0
        array = values[0] if axis is None else np.stack(values, axis)
        return torch.tensor(array, dtype=self._dtype if array.dtype.kind == "f" else torch.int64)

    def _forward(self, samples: Sequence[Sample]) -> list[np.ndarray]:
        main, *others = map(self._tensor, zip(*samples, strict=True))
        named = dict(zip(self._dealt.names, others, strict=True))
        named |= {name: value.item() for name, value in self._dealt.constants.items()}
        with torch.no_grad():
            # A fresh copy, since a module may carry its state from one call to the next.
            result = modules.clone(self._module, share_weights=True)(main, **named)
        outputs = [part for part in tensors_in(result) if part.is_floating_point()]
        return list(map(to_array, self._without_states(outputs)))
