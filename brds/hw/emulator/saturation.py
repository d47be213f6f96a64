"""Running an accelerator while counting, for every signal, the words that overflow."""

from collections import Counter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from brds.hw.arithmetic.datapath import Datapath, Format
from brds.hw.design.accelerator import Accelerator
from brds.hw.design.layer import Layer
from brds.hw.emulator import head, stack, steps
from brds.hw.emulator.decoding import Decoded, decode_layer
from brds.hw.emulator.tracing import signal_formats
from brds.hw.network.fixed import Fixed
from brds.nn import wiring


class Counted(NamedTuple):
    """One signal, and the largest magnitude that its format holds."""

    owner: str  # Such as "layer 0".
    name: str
    limit: float


class Tally:
    """How many words each signal has carried, and how many of those overflowed."""

    def __init__(self) -> None:
        self._words, self._overflows = Counter[Counted](), Counter[Counted]()

    def add(self, signal: Counted, words: int, overflows: int) -> None:
        """Counts more words of a signal."""
        self._words[signal] += words
        self._overflows[signal] += overflows

    def shares(self) -> dict[Counted, float]:
        """Returns the share of words that overflowed, for each signal in which any did."""
        return {signal: n / self._words[signal] for signal, n in self._overflows.items() if n}


def _counted_formats(layer: Layer) -> dict[str, str]:
    """Returns each signal's format. A bounded function is flat past its table's ends."""
    flat = {
        f"{name}_input"
        for table, use in layer.geometry.graph.tables.items()
        for name in use.signals
        if layer.cell.tables[table].is_bounded
    }
    formats = signal_formats(layer).items()
    return {name: format for name, format in formats if format and name not in flat}


@jax.jit
def _run_layer(datapath: Datapath, decoded: Decoded, x: Array, valid: Array) -> Any:
    def observe(signals: steps.Signals, live: Array) -> Any:
        counts = {}
        for name in _counted_formats(decoded.layer):
            word, overflowed = signals[name]
            real = jnp.broadcast_to(live, (*word.shape[:-1], len(live)))
            counts[name] = real.sum(dtype=jnp.int32), (real & overflowed).sum(dtype=jnp.int32)
        return steps.words("h", "c")(signals, live), counts

    state = stack.first_layer_state(datapath, decoded.layer, x.shape[1])
    return steps.run_layer(datapath, decoded, x, state, valid, observe)


def run(accelerator: Accelerator, x: Any, valid: np.ndarray, tally: Tally) -> np.ndarray:
    """Returns what the chip sends for words of (time, batch, X), and adds the counts to `tally`."""
    stack.require_room(accelerator, valid)
    (datapath, layers), traces = accelerator, []

    def run_entry(n: int, x: Any) -> np.ndarray:
        decoded = decode_layer(datapath, layers[n], x.shape[1], every_word=True)
        (words, counts), last = jax.device_get(_run_layer(datapath, decoded, x, valid))
        for name, format in _counted_formats(layers[n]).items():
            signal = Counted(f"layer {n}", name, layers[n].frac.of(format, datapath).limit)
            tally.add(signal, *(int(part.sum(dtype=np.int64)) for part in counts[name]))
        h, c = steps.batch_first(words)
        traces.append(stack.LayerTrace(x, h, c, last))
        return np.asarray(traces[-1].h)

    def count_block(name: str, made: Fixed) -> None:
        signal = Counted("the head", name, Format(accelerator.bits, made.frac).limit)
        at_an_end = np.isin(made.words, (datapath.cell.lowest, datapath.cell.highest))
        tally.add(signal, made.words.size, int(at_an_end.sum()))

    h = wiring.through(wiring.cells_of(layers), x, valid, run_entry)[-1]
    if accelerator.head:
        return head.run(accelerator, x, h, valid, count_block)
    return stack.sent_words(accelerator, traces, valid)
