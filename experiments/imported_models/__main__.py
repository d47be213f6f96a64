"""`brds compress` on published models, judged on inputs that it was never given.

python -m experiments.imported_models --models=DIR --speech=TIMIT_SAMPLE --root=runs/imported
"""

from collections.abc import Sequence
from pathlib import Path

from absl import app, flags

from brds.cli import process
from brds.support.errors import BrdsError, suggest
from experiments.imported_models.studies import STUDIES
from experiments.imported_models.trial import Trial

_MODELS = flags.DEFINE_string("models", None, "The folder of Silero and DTLN.", required=True)
_ZOO = flags.DEFINE_string("zoo", None, "The folder of the others; unset, zoo beside --models.")
_SPEECH = flags.DEFINE_string("speech", None, "NLTK's TIMIT sample, for DTLN.")
_RECORDINGS = flags.DEFINE_string("recordings", None, "A folder of .wav files to judge Silero on.")
_ROOT = flags.DEFINE_string("root", "runs/imported", "Where the workdirs go.")
_ONLY = flags.DEFINE_list("only", list(STUDIES), "Which models.")
_SET = flags.DEFINE_multi_string("set", [], "A config field for every run, as NAME=VALUE.")


def _trial() -> Trial:
    models, root = Path(str(_MODELS.value)), Path(_ROOT.value)
    root.mkdir(parents=True, exist_ok=True)
    return Trial(
        models,
        Path(_ZOO.value or models.resolve().parent / "zoo"),
        root,
        dict(field.partition("=")[::2] for field in _SET.value),
        *(Path(flag.value) if flag.value else None for flag in (_SPEECH, _RECORDINGS)),
    )


def main(_: Sequence[str]) -> str | None:
    process.reuse_freed_memory()
    process.silence_libraries()
    try:
        for name in set(_ONLY.value) - set(STUDIES):
            raise BrdsError(f"there is no model {name!r}; {suggest(name, STUDIES)}")
        for name in _ONLY.value:
            figures = STUDIES[name](_trial())
            print(
                f"{name}:", *(f"  {key}: {value:.4g}" for key, value in figures.items()), sep="\n"
            )
    except BrdsError as error:
        return f"imported_models: {error}"
    return None


if __name__ == "__main__":
    app.run(main)
