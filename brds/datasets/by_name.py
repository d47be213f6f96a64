"""Any prepared TFDS data set of text, or of text and labels."""

from pathlib import Path
from typing import Any

from brds.configs.data import Data
from brds.datasets import store
from brds.datasets.examples import Splits
from brds.datasets.splits import SPLIT_NAMES
from brds.support.errors import BrdsError


def _feature(features: Any, kind: str, role: str, given: str | None) -> str:
    """Returns the name of the feature for `role`: the one given, or the only one of its kind."""
    names = [name for name, f in features.items() if type(f).__name__ == kind]
    choice = given or (names[0] if len(names) == 1 else role)
    if choice not in features:
        raise BrdsError(
            f"cannot tell which feature is the {role}; "
            f"give one of {', '.join(features.keys())} as --config.data.{role}_column"
        )
    return choice


def _read(data: Data) -> tuple[Any, str, Splits]:
    """Returns a data set's features, the name of its text feature, and its splits."""
    root = Path(data.path) if data.path else store.data_dir()
    features, found = store.read_folder(store.find(str(data.name), root))
    splits = {SPLIT_NAMES[name]: part for name, part in found.items() if name in SPLIT_NAMES}
    if not splits.get("train"):
        raise BrdsError(f"{data.name} has no train split, only {', '.join(found)}; use another")
    return features, _feature(features, "Text", "text", data.text_column), splits


def read_texts(data: Data) -> dict[str, str]:
    """Reads the data set `data.name`, and returns each split's texts, joined by line ends."""
    _, text, splits = _read(data)
    return {
        split: "\n".join(store.as_text(example[text]) for example in examples)
        for split, examples in splits.items()
    }


def read_labelled(data: Data) -> dict[str, list[tuple[str, str]]]:
    """Reads each split's (text, label) pairs. A label that the data set withholds is "-1"."""
    features, text, splits = _read(data)
    label = _feature(features, "ClassLabel", "label", data.label_column)
    name = getattr(features[label], "int2str", store.as_text)
    labelled = {
        split: [
            (store.as_text(e[text]), "-1" if e[label] == -1 else name(e[label])) for e in examples
        ]
        for split, examples in splits.items()
    }
    return {split: rows for split, rows in labelled.items() if rows}
