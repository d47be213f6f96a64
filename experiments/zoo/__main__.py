"""Takes each model of the zoo through every stage, and prints a table in Markdown.

python -m experiments.zoo --zoo=DIR --root=runs/zoo
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from absl import app, flags

import brds
from brds.cli import compilation_cache, process
from brds.configs import loading
from brds.hw import calibration
from brds.hw.arithmetic.datapath import Datapath
from brds.hw.design.building import build
from brds.hw.tools import verification
from brds.interop import found, models, opening
from brds.nn import recurrence
from brds.nn.weights import Layers, full_masks
from brds.support import files
from brds.support.errors import BrdsError, suggest
from experiments.imported_models.trial import relative_error
from experiments.zoo import frameworks
from experiments.zoo.catalogue import ZOO, Entry

_ZOO = flags.DEFINE_string("zoo", None, "The folder of the models.", required=True)
_ROOT = flags.DEFINE_string("root", "runs/zoo", "Where the workdirs go. Finished rows are kept.")
_ONLY = flags.DEFINE_list("only", list(ZOO), "Which models.")
_TENSORFLOW = flags.DEFINE_string("tensorflow", None, "A Python with TensorFlow 2.15 and QKeras.")
_VERIFY = flags.DEFINE_bool("verify", False, "Also simulate each design's RTL.")

_STEPS = 6000  # Of the inputs that the unpruned model is calibrated on, and again of those judged.
_LONGEST = 1000
_SMALL_DESIGN = {"hw.widths": (), "hw.multipliers": 8, "hw.engines": 2}
_REFIT_ONLY = {"search.steps": 0, "search.candidates": 1}
_COLUMNS = "Model", "Cell", "Import", "Copy", "16 bits", "Sparsity", "Bits", "Loss in its outputs"


def _pieces(samples: Sequence[np.ndarray]) -> np.ndarray:
    """Of equal length, in a random order."""
    length = min(_LONGEST, *map(len, samples))
    pieces = [s[at : at + length] for s in samples for at in range(0, len(s) - length + 1, length)]
    order = np.random.default_rng(0).permutation(len(pieces))[: 2 * max(8, _STEPS // length)]
    return np.stack([pieces[n] for n in order])


def _unpruned_error(layers: Layers, x: np.ndarray) -> float:
    """Of h through the emulator, on the half of `x` that calibration does not see."""
    seen, unseen = x[::2].swapaxes(0, 1), x[1::2].swapaxes(0, 1)
    valid, hw = np.ones(seen.shape[:2], bool), loading.resolve(loading.read("compress")).hw
    datapath = Datapath.paper(16, hw.rounding)
    settings = calibration.Settings(datapath, hw.segments, multipliers=8, max_steps=len(seen))
    signals = recurrence.record_signals(layers, seen, valid)
    accelerator = build(
        datapath,
        calibration.calibrate(settings, layers, full_masks(layers), signals, valid),
        layers,
    )
    ours = accelerator.to_floats(brds.hw.run(accelerator, accelerator.to_words(unseen)).h)
    first, valid = recurrence.first_state(layers, unseen.shape[1]), np.ones(unseen.shape[:2], bool)
    return relative_error(ours, recurrence.run_compiled(layers, unseen, first, valid).outputs[-1])


def _figures(path: Path, entry: Entry, workdir: Path) -> dict[str, Any]:
    reading = models.read_whole(path, entry.gates)
    chosen = found.choose(reading, entry.names, path.name)
    layers = tuple(found.entries(chosen).values())
    shape = 2 * _STEPS // entry.steps, entry.steps, layers[0].w_x.shape[1]
    random = list(np.random.default_rng(0).normal(size=shape).astype(np.float32))
    samples = entry.inputs(path.parent / "inputs") if entry.inputs else random
    x = own = _pieces(samples)
    if entry.judging.get("scope"):
        runtime = opening.open_runtime(reading, entry.names, {"": x}, path.name)
        own = np.stack([recording.x for recording in runtime.record(runtime.samples)])
    overrides = _SMALL_DESIGN | {"search.sparsity": entry.sparsity, "model.gates": entry.gates}
    overrides |= {"model.unrounded": entry.unrounded}
    overrides |= {} if entry.inputs else _REFIT_ONLY
    done = brds.compress(
        path, samples, workdir, layers=entry.names, overrides=overrides, **entry.judging
    )
    given = (x if entry.framework is frameworks.whole else own)[:4]
    subject = frameworks.Subject(path, entry.names, entry.gates, given, _TENSORFLOW.value)
    gaps = [
        entry.framework and entry.framework(subject._replace(path=p)) for p in (path, done.model)
    ]
    return {
        "cell": f"{len(chosen)} x " * (len(chosen) > 1) + str(chosen[0].cell),
        "gaps": gaps,
        "unpruned": _unpruned_error(layers, own),
        "sparsity": done.results["search"]["achieved_sparsity"],
        "bits": done.results["fixed_point"]["bits"],
        "verdict": done.results["verdict"]["emulated"] if entry.inputs else None,
    }


def _row(name: str, figures: dict[str, Any]) -> list[str]:
    loss = ""
    if verdict := figures["verdict"]:
        loss = f"{verdict['error']:.1%}" + " of h" * (not ZOO[name].judging)
        loss += (
            f"; keeps {kept:.1%} of decisions" if (kept := verdict.get("decisions_kept")) else ""
        )
    gaps = ["" if gap is None else f"{gap:.0e}" for gap in figures["gaps"]]
    measured = f"{figures['unpruned']:.2%}", f"{figures['sparsity']:.1%}", str(figures["bits"])
    return [f"`{name}`", figures["cell"], *gaps, *measured, loss]


def main(_: Sequence[str]) -> str | None:
    process.reuse_freed_memory()
    process.silence_libraries()
    compilation_cache.enable()
    print("|", " | ".join(_COLUMNS), "|\n" + "|---" * len(_COLUMNS) + "|")
    try:
        for name in _ONLY.value:
            if name not in ZOO:
                raise BrdsError(f"there is no model {name!r}; {suggest(name, ZOO)}")
            workdir, kept = Path(_ROOT.value, name), Path(_ROOT.value, f"{name}.figures")
            if not kept.exists():
                files.write_json(kept, _figures(Path(str(_ZOO.value), name), ZOO[name], workdir))
            if _VERIFY.value:
                verification.verify(workdir / "hw")
            print("|", " | ".join(_row(name, files.read_json(kept))), "|", flush=True)
    except BrdsError as error:
        return f"zoo: {error}"
    return None


if __name__ == "__main__":
    app.run(main)
