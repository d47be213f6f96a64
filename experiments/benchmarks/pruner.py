"""`brds.row_mask` against `torch.topk` and scatter: python -m experiments.benchmarks.pruner"""

import functools
from collections.abc import Callable, Sequence

import numpy as np
from absl import app, flags

from experiments.benchmarks.harness import race, show

_ROWS = flags.DEFINE_integer("rows", 6000, "Rows of 1,500 weights.")
_WIDTH, _KEEP = 1500, 188


def _weights(rows: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((rows, _WIDTH), np.float32)


def _ours(rows: int) -> Callable[[], np.ndarray]:
    import jax.numpy as jnp

    import brds

    weights, keep = jnp.asarray(_weights(rows)), jnp.int32(_KEEP)
    return lambda: np.asarray(brds.row_mask(weights, keep))


def _peer(rows: int) -> Callable[[], np.ndarray]:
    import torch

    weights = torch.from_numpy(_weights(rows))

    def work() -> np.ndarray:
        kept = weights.abs().topk(_KEEP, sorted=False).indices
        return torch.zeros_like(weights, dtype=torch.bool).scatter_(1, kept, True).numpy()

    return work


def main(_: Sequence[str]) -> None:
    rows = _ROWS.value
    timings = race(
        {"brds": functools.partial(_ours, rows), "PyTorch": functools.partial(_peer, rows)}
    )
    ours, peer = timings.values()
    # PyTorch breaks ties as it likes, so compare the magnitudes kept and not their columns.
    kept = [np.sort(np.abs(_weights(rows))[t.result].reshape(rows, _KEEP)) for t in (ours, peer)]
    np.testing.assert_array_equal(kept[0], kept[1])
    show(
        f"row_mask, {rows} x {_WIDTH}", timings, f"{peer.seconds / ours.seconds:.2f} times as fast"
    )


if __name__ == "__main__":
    app.run(main)
