"""Bytes against loss for every real model that has inputs, beside int8 and each method alone.

python -m experiments.smallest --models=DIR --speech=TIMIT_SAMPLE --root=runs/smallest
"""

from collections.abc import Sequence
from pathlib import Path

from absl import app, flags

from brds.cli import compilation_cache, process
from brds.launch import gather
from brds.support import files
from brds.support.errors import BrdsError, suggest

compilation_cache.enable()  # Before JAX loads.

from experiments import study  # noqa: E402
from experiments.imported_models.trial import Trial  # noqa: E402
from experiments.smallest import measuring, showing  # noqa: E402

_MODELS = flags.DEFINE_string("models", None, "The folder of Silero and DTLN.", required=True)
_ZOO = flags.DEFINE_string("zoo", None, "The folder of the others; unset, zoo beside --models.")
_SPEECH = flags.DEFINE_string("speech", None, "NLTK's TIMIT sample, for DTLN.")
_ONLY = flags.DEFINE_list("only", list(measuring.MODELS), "Which models.")


def _rows(name: str, root: Path) -> list[gather.Row]:
    """Returns a model's rows, which are kept so that the study can be resumed."""
    if name not in measuring.MODELS:
        raise BrdsError(f"there is no model {name!r}; {suggest(name, measuring.MODELS)}")
    if not (kept := root / f"{name}.json").exists():
        models, speech = Path(str(_MODELS.value)), _SPEECH.value and Path(_SPEECH.value)
        zoo = Path(_ZOO.value or models.resolve().parent / "zoo")
        files.write_json(
            kept,
            {
                "rows": list(
                    measuring.measure(name, Trial(models, zoo, root, speech=speech or None))
                )
            },
        )
    rows: list[gather.Row] = files.read_json(kept)["rows"]
    return rows


def main(_: Sequence[str]) -> str | None:
    process.reuse_freed_memory()
    process.silence_libraries()
    root = Path(flags.FLAGS.root or "runs/smallest")  # The flag is that of every study.
    try:
        rows = [row for name in _ONLY.value for row in _rows(name, root)]
        names = dict.fromkeys([*(name for row in rows for name in row), *showing.OPTIONAL])
        gather.write_csv(
            [{name: study.rounded(row.get(name)) for name in names} for row in rows],
            root / "smallest.csv",
        )
        study.show(root / "smallest.csv", "smallest", showing.draw, showing.summarise)
    except BrdsError as error:
        return f"smallest: {error}"
    return None


if __name__ == "__main__":
    app.run(main)
