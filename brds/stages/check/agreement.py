"""Whether each device gives the CPU's masks and words, and floats of full float32 accuracy."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import expit

from brds.configs.hardware import Hardware
from brds.configs.schema import Train
from brds.hw import calibration, emulator
from brds.hw.design.accelerator import Accelerator
from brds.hw.design.building import build
from brds.nn import recurrence
from brds.nn.weights import Layers, apply_masks
from brds.pruning import refit
from brds.pruning.patterns import find_pattern
from brds.search import statistics
from brds.stages.check.sample import BATCH, RandomText
from brds.stages.hardware import designing
from brds.stages.hardware.narrow_weights import NarrowWeights
from brds.support import xla
from brds.support.errors import BrdsError, first_line
from brds.training import parallel
from brds.training.model import Model, Pruned
from brds.training.scoring import Evaluator, Inputs

# Sums in another order leave float32 well below this. TF32 and bfloat16 are well above it.
TOLERANCE = 3e-5
_UNITS, _KEEP = 64, 19
_DESIGNS = {
    "16 bits": Hardware(bits=16, bias_correction=False),
    "4-bit weights": Hardware(weight_bits=4, activation_bits=8, bias_correction=False),
}


class Finding(NamedTuple):
    check: str
    device: str
    result: str
    agrees: bool


Comparison = Callable[[Any, Any], tuple[str, bool]]


class Trial(NamedTuple):
    """Something to compute on each device."""

    name: str
    compute: Callable[[], Any]
    compare: Comparison
    reference: Callable[[], Any] | None = None  # Run on the CPU; by default, `compute`.


def _flat(tree: Any) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(jax.device_get(tree))])


def _equal(found: Any, wanted: Any) -> tuple[str, bool]:
    differs = _flat(found) != _flat(wanted)
    return f"{differs.sum():,} of {differs.size:,} differ", not differs.any()


def _near(found: Any, wanted: Any) -> tuple[str, bool]:
    """Compares by the largest relative error of any array."""
    pairs = zip(*map(jax.tree.leaves, (found, wanted)), strict=True)
    errors = [np.linalg.norm(_flat(a) - _flat(b)) / np.linalg.norm(_flat(b)) for a, b in pairs]
    return f"relative error {np.max(errors):.1e}", bool(np.max(errors) <= TOLERANCE)


def _mask_trials() -> Iterator[Trial]:
    # Few distinct values make many ties, and sums that are exact in any order.
    weights = (np.random.default_rng(0).normal(size=(512, 152)) * 8).round().astype("f4") / 8
    weights[0], weights[1] = 0.0, -0.0

    def masks(*names: str) -> list[Any]:
        return [jax.jit(find_pattern(name, 4, 8))(weights, np.int32(_KEEP)) for name in names]

    def by_sorting() -> np.ndarray:
        return (-np.abs(weights)).argsort(1, kind="stable").argsort(1) < _KEEP

    yield Trial("Masks by row, against NumPy", lambda: masks("row"), _equal, by_sorting)
    yield Trial("Masks of other patterns", lambda: masks("unstructured", "block", "bank"), _equal)


def _accelerator(hw: Hardware, evaluator: Evaluator, pruned: Pruned, sample: Inputs) -> Accelerator:
    settings, layers = designing.settings_for(hw, len(pruned.masks)), pruned.model.lstm
    signals = recurrence.record_signals(layers, *sample)
    if hw.is_exact:
        narrow = NarrowWeights(evaluator, pruned, sample.valid.size)
        layers, settings = narrow.layers(settings), narrow.with_scales(settings)
    plans = calibration.calibrate(settings, layers, pruned.masks, signals, sample.valid)
    return jax.device_get(build(settings.datapath, plans, layers))


def _word_trial(name: str, made: Callable[[], Accelerator], x: np.ndarray) -> Trial:
    """Returns a trial of a batch, and of its first stream alone, which takes another path."""
    accelerator = functools.cache(made)
    loud = x * np.geomspace(8, 0.1, BATCH, dtype="f4")[:, None]  # Some streams saturate.

    def words(streams: int) -> Any:
        return emulator.run(accelerator(), accelerator().to_words(loud[:, :streams]))[:2]

    def all_at_once() -> Any:
        return (whole := jax.device_get(words(BATCH))), [part[:, :1] for part in whole]

    return Trial(f"Words, {name}", lambda: (words(BATCH), words(1)), _equal, all_at_once)


def _in_float64(layers: Layers, x: np.ndarray) -> np.ndarray:
    """Returns the paper's equations in NumPy."""
    for layer in layers:
        h = c = np.zeros((x.shape[1], layer.w_h.shape[1]))
        outputs = []
        for step in x.astype(np.float64):
            z = (
                step @ np.asarray(layer.w_x).T
                + h @ np.asarray(layer.w_h).T
                + np.asarray(layer.bias)
            )
            f, i, g, o = np.split(z, 4, 1)
            c = expit(f) * c + expit(i) * np.tanh(g)
            outputs.append(h := expit(o) * np.tanh(c))
        x = np.stack(outputs)
    return x


def _float_trials(evaluator: Evaluator, pruned: Pruned, sample: Inputs) -> Iterator[Trial]:
    model, x = pruned.model, sample.x

    def scored() -> Any:
        return evaluator.assess(lambda pairs: next(iter(pairs))[0], model, "valid")

    def covariance() -> Any:
        with xla.full_float32():  # As around every stage.
            return statistics.input_moments(model.lstm, [sample])[0][0].covariance

    def exact_covariance() -> np.ndarray:
        h = _in_float64(model.lstm[:1], x)
        u = np.concatenate([x, np.concatenate([0 * h[:1], h[:-1]])], 2)
        return np.cov(u.reshape(-1, u.shape[2]).T, bias=True)

    def refitted() -> Any:
        # Under a given mask, since near ties may rightly fall either way on another device.
        mask = np.concatenate(pruned.masks[0][:2], 1)
        weights = np.random.default_rng(0).normal(size=mask.shape).astype("f4")
        with xla.full_float32():
            inputs = refit.prepare(np.zeros(mask.shape[1], "f4"), exact_covariance().astype("f4"))
            return refit.refit(jax.device_put(weights), inputs, lambda *_: jax.device_put(mask))[0]

    yield Trial("Scoring, against float64", scored, _near, lambda: _in_float64(model.lstm, x))
    yield Trial("Statistics, against float64", covariance, _near, exact_covariance)
    yield Trial("Refit", refitted, _near)


def _step_trial(task: RandomText, name: str, width: int) -> Trial:
    """Returns a trial of one step on all devices, against each candidate's plain gradient."""
    candidates, batch = [task.pruned(seed) for seed in range(width)], task.train_batch(0)
    rate = 2.0**12  # So large that the change is not lost in the weights' last bits.

    def changes() -> list[Any]:
        trainer = task.trainer(Train(optimizer="sgd", clip=1e9))
        group = parallel.scatter([trainer.start(one) for one in candidates], width)
        group, _ = trainer.step(group, batch, np.int32(0), np.float32(rate))
        pairs = zip(candidates, parallel.gather(group, width), strict=True)
        return [
            jax.tree.map(lambda a, b: (a - b) / rate, old.model, new.model) for old, new in pairs
        ]

    @jax.jit
    def gradient(pruned: Pruned) -> Model:
        def loss(model: Model) -> Any:
            x, state = task.encode(model.outer, batch), recurrence.first_state(model.lstm, BATCH)
            h, _ = recurrence.run_stack(model.lstm, x, state, jax.numpy.asarray(batch.valid))
            return task.loss(model.outer, h, batch)

        whole = jax.grad(loss)(pruned.model)
        return whole._replace(lstm=apply_masks(whole.lstm, pruned.masks))

    return Trial(name, changes, _near, lambda: list(map(gradient, candidates)))


def _tried(trial: Trial, cpu: Any, devices: dict[str, Any]) -> Iterator[Finding]:
    """Yields a finding for each device. One that fails is a finding too, for the bug report."""

    @functools.cache
    def wanted() -> Any:
        with jax.default_device(cpu), jax.default_matmul_precision("highest"):
            return jax.device_get((trial.reference or trial.compute)())

    for name, device in devices.items():
        try:
            with jax.default_device(device):
                found = jax.device_get(trial.compute())
            yield Finding(trial.name, name, *trial.compare(found, wanted()))
        except Exception as error:
            yield Finding(trial.name, name, f"{type(error).__name__}: {first_line(error)}", False)


def findings() -> Iterator[Finding]:
    """Yields the outcome of every check on every device of this host."""
    try:
        cpu = jax.local_devices(backend="cpu")[0]
    except RuntimeError as error:
        raise BrdsError("there is no CPU to compare with; add ,cpu to JAX_PLATFORMS") from error
    devices = {f"{device.platform}:{device.id}": device for device in jax.local_devices()}
    task = RandomText(_UNITS, depth=1)
    evaluator, pruned = Evaluator(task), task.pruned()
    (sample,) = evaluator.inputs(pruned.model.outer, "valid", 1)
    trials = [*_mask_trials(), *_float_trials(evaluator, pruned, sample)]
    for name, hw in _DESIGNS.items():
        made = functools.partial(_accelerator, hw, evaluator, pruned, sample)
        trials.append(_word_trial(name, made, sample.x))
    for trial in trials:
        yield from _tried(trial, cpu, devices)
    for name, width in (("A training step", 1), ("A sweep step", 2 * len(devices))):
        yield from _tried(_step_trial(task, name, width), cpu, {"all": None})
