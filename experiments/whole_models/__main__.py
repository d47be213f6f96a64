"""Each model with --scope=chip, at 16 bits and under the default tolerance.

python -m experiments.whole_models --data=DIR --silero=silero_vad.onnx --root=runs/whole

One sample in six is kept from brds, and on those the chip is held against the model's own runtime.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from absl import app, flags

from brds.cli import compilation_cache, process
from brds.support.errors import BrdsError, suggest

compilation_cache.enable()  # Before JAX loads.

import brds  # noqa: E402
from brds.interop.whole import lifting  # noqa: E402
from experiments import study  # noqa: E402
from experiments.imported_models.trial import relative_error  # noqa: E402
from experiments.whole_models.inputs import CASES  # noqa: E402

_DATA = flags.DEFINE_string("data", None, "The folder of test data.", required=True)
_SILERO = flags.DEFINE_string("silero", None, "silero_vad.onnx, from the PyPI package silero-vad.")
_ONLY = flags.DEFINE_list("only", list(CASES), "Which models.")
_GOALS = {"16 bits": {"hw.bits": 16}, "default": {}}
_CHOSEN = flags.DEFINE_list("goals", list(_GOALS), "Which goals.")
_HEADER = (
    "Model",
    "Inputs",
    "Goal",
    "Stored",
    "Smaller",
    "Host",
    "Sparsity",
    "Bits",
    "Cycles",
    "Reported",
    "Unseen",
)


def _rows(name: str, root: Path) -> Iterator[list[str]]:
    if name not in CASES or (name == "silero" and not _SILERO.value):
        raise BrdsError(
            "give --silero"
            if name in CASES
            else f"there is no model {name!r}; {suggest(name, CASES)}"
        )
    case, data = CASES[name], Path(str(_DATA.value))
    path = Path(_SILERO.value or "") if name == "silero" else data / case.file
    samples = [np.asarray(one, np.float32) for one in case.samples(data, np.random.default_rng(0))]
    given, unseen = [one for n, one in enumerate(samples) if n % 6], samples[::6]
    settings = {"sr": np.array(16_000)} if name == "silero" else {}
    source = lifting.open_model(path)
    wanted = source.run(source.content, source.ports(settings), [(one,) for one in unseen])
    for goal in _CHOSEN.value:
        workdir = root / goal.replace(" ", "_") / name
        done = brds.compress(
            path, {"x": given} | settings, workdir, scope="chip", overrides=_GOALS[goal]
        )
        chip, size = brds.load_chip(done.bundle), done.results["size"]
        found = [y if isinstance(y := chip(one), list) else [y] for one in unseen]
        each = (zip(*outputs, strict=True) for outputs in (found, wanted))
        error = max(relative_error(*map(np.concatenate, pair)) for pair in zip(*each, strict=True))
        (design,) = (point for point in done.results["frontier"] if point.get("chosen"))
        yield [
            name,
            "real" if case.are_real else "made",
            goal,
            f"{size['bytes'] / 1e3:.1f} kB",
            f"{size['float_bytes'] / size['bytes']:.1f}x",
            f"{size['host_bytes'] / 1e3:.0f} kB" if size["host_bytes"] else "0",
            f"{design['sparsity']:.0%}",
            f"{design['weight_bits']:.2g}, {design['activation_bits']}, {design['cell_bits']}",
            f"{design['cycles']:,}",
            f"{100 * done.results['output']['test']:.2g}%",
            f"{100 * error:.2g}%",
        ]


def main(_: Sequence[str]) -> str | None:
    process.reuse_freed_memory()
    process.silence_libraries()
    root = Path(flags.FLAGS.root or "runs/whole")  # The flag is that of every study.
    try:
        print(study.markdown(_HEADER, [row for name in _ONLY.value for row in _rows(name, root)]))
    except BrdsError as error:
        return f"whole_models: {error}"
    return None


if __name__ == "__main__":
    app.run(main)
