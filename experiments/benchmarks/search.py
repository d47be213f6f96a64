"""The whole search against the paper's Fig. 5 in plain PyTorch, from one dense model.

  brds train --config=ptb_small --workdir=runs/ptb
  python -m experiments.benchmarks.search --dense_from=runs/ptb

Times run from the start of a process to the winner's test score, with no compilation cache.
"""

import contextlib
import copy
import functools
import io
import math
import pickle
import shlex
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from absl import app, flags

from brds.results.run import Searched
from experiments.benchmarks.harness import Timing, race, show

_DENSE_FROM = flags.DEFINE_string("dense_from", None, "A workdir with a dense language model.")
_RATES = flags.DEFINE_list("peer_rates", "0.4,0.8,1.6", "Learning rates to try for the peer.")
# In so few steps on this task, the weighting and the mask's learning do not pay for their time.
_QUICK = (
    "--config.search.steps=220 --config.search.recovery.imitation=0.65 "
    "--config.search.score_size=4096 --config.search.calibration_size=8192 "
    "--config.search.recovery.weighting=0 --config.search.recovery.mask_learning=0"
)
_LONG = "--config.search.steps=1600 --config.search.recovery.imitation=0.5"
_OURS = flags.DEFINE_multi_string(
    "ours", [_QUICK, _LONG], "The flags of one brds search; give it again for another."
)
_ROUND_STEPS, _RISES, _WALK, _SPARSITY, _DELTA = 200, 7, 3, 0.875, 0.03


def _ours(source: str, options: str) -> Callable[[], Searched]:
    def work() -> Searched:
        from brds import cli
        from brds.stages.workdir import Workdir

        with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
            # The peer's pairs, named one by one, so that the source's own search is never reused.
            pairs = ",".join(f"{_SPARSITY + n * _DELTA:.3f}" for n in range(-_WALK, _WALK + 1))
            fields = {"spar_x": pairs, "recipe": "full", "recovery.per_layer": True}
            fields |= {"uniform_baseline": False, "dense_control": False}  # The peer has neither.
            start = ["search", f"--dense_from={source}", f"--workdir={folder}"]
            start += [f"--config.search.{name}={value}" for name, value in fields.items()]
            cli.main([*start, *shlex.split(options)])
            return Workdir(folder).results_at(Searched)

    return work


def _hand_over(source: str, path: Path) -> None:
    """Gives the peer the same weights and batches, so that it needs no JAX."""
    from brds.interop.torch import state_dicts
    from brds.stages.assembly import load_task
    from brds.stages.workdir import Workdir
    from brds.training.checkpoints import Checkpoints
    from brds.training.model import outline

    workdir = Workdir(source)
    config = workdir.saved_config()
    assert config is not None
    task = load_task(config)
    dense = Checkpoints(workdir.checkpoints).load("dense", outline(task, config.model).model)
    batches = {split: task.eval_batches(split) for split in ("valid", "test")}
    batches["train"] = map(task.train_batch, range((_RISES + _WALK) * _ROUND_STEPS))
    data = {
        split: [(b.inputs, np.where(b.valid, b.targets, -100)) for b in part]
        for split, part in batches.items()
    }
    path.write_bytes(pickle.dumps((dense.outer | state_dicts.state_dict(dense.lstm), data)))


class _Figure5:
    """13 rounds: 7 up to the overall sparsity, then 3 each way. 7 pairs are scored."""

    def __init__(self, path: Path, rate: float) -> None:
        from experiments.benchmarks.torch_model import MaskedModel

        tensors, self.data = pickle.loads(path.read_bytes())  # Our own file, written just now.
        self.model, self.rate = MaskedModel(tensors), rate
        self.last = {name: matrix.data.clone() for name, matrix in self.model.matrices.items()}

    def perplexity(self, split: str) -> float:
        import torch

        nats, state = 0.0, None
        with torch.no_grad():
            for inputs, targets in self.data[split]:
                loss, state = self.model(inputs, targets, state)
                nats += loss.item()
        return math.exp(nats / sum((targets >= 0).sum() for _, targets in self.data[split]))

    def play(self, depth: int, spar_x: float, spar_h: float) -> None:
        model = self.model
        for name, matrix in model.matrices.items():
            width, was_kept = matrix.shape[1], model.masks[name].bool()
            keep = width - math.floor((spar_x if "_ih" in name else spar_h) * width + 1e-9)
            self.last[name] = matrix.data.where(was_kept, self.last[name])
            kept = (self.last[name].abs().double() + 1e3 * was_kept).topk(keep).indices
            model.masks[name] = matrix.new_zeros(matrix.shape).scatter_(1, kept, 1)
            matrix.data.copy_(self.last[name] * model.masks[name])
        state = None
        for step in range(_ROUND_STEPS):
            inputs, targets = self.data["train"][depth * _ROUND_STEPS + step]
            loss, state = model(inputs, targets, state)
            model.learn(loss / inputs.shape[1], self.rate * (1 - step / _ROUND_STEPS))

    def snapshot(self) -> Any:
        return copy.deepcopy((self.model.state_dict(), self.model.masks, self.last))

    def restore(self, snapshot: Any) -> None:
        weights, self.model.masks, self.last = copy.deepcopy(snapshot)
        self.model.load_state_dict(weights)

    def __call__(self) -> float:
        for depth in range(_RISES):
            self.play(depth, *[_SPARSITY * (depth + 1) / _RISES] * 2)
        scored = [(self.perplexity("valid"), self.snapshot())]
        for direction in (_DELTA, -_DELTA):
            self.restore(scored[0][1])
            for n in range(1, _WALK + 1):
                self.play(_RISES + n - 1, _SPARSITY + n * direction, _SPARSITY - n * direction)
                scored.append((self.perplexity("valid"), self.snapshot()))
        best, winner = min(scored, key=lambda entry: entry[0])
        self.restore(winner)
        self.perplexity("test")
        return best


def main(_: Sequence[str]) -> None:
    source = _DENSE_FROM.value
    if source is None:
        raise app.UsageError("give --dense_from")
    with tempfile.TemporaryDirectory() as folder:
        _hand_over(source, path := Path(folder, "peer.pickle"))
        dense = _Figure5(path, 0).perplexity("valid")
        peers: dict[str, Timing] = {}
        for rate in _RATES.value:
            name = f"Fig. 5, rate {rate}"
            peers |= race({name: functools.partial(_Figure5, path, float(rate))}, rounds=0)
            show("PyTorch", {name: peers[name]}, f"perplexity {peers[name].result:.2f}")
    # Every rate does the same work, so the peer is given its best score and its best time.
    peer = min(peers.values(), key=lambda timing: timing.result, default=None)
    peer = peer and peer._replace(seconds=min(timing.seconds for timing in peers.values()))
    for options in _OURS.value:
        timings = race({"brds": functools.partial(_ours, source, options)}, rounds=0)
        results, seconds = timings["brds"].result, timings["brds"].seconds
        np.testing.assert_allclose(results.dense.valid, dense, 1e-4)  # Both score a model alike.
        best = results.best.valid
        found = f"perplexity {best:.2f}"
        if peer:
            found += f": {best / peer.result - 1:+.1%}, in {seconds / peer.seconds:.2f} of its time"
        if control := results.dense_control:
            found += f"; {best / control.valid - 1:+.1%} against the control's {control.valid:.2f}"
        show(options, timings, found)


if __name__ == "__main__":
    app.run(main)
