"""Labelled texts as train, validation and test token sequences."""

import hashlib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from brds.configs.schema import Data
from brds.datasets import by_name, imdb, sources, spreadsheet
from brds.datasets.splits import SPLITS, find_split_files, hold_out
from brds.datasets.vocabulary import Vocabulary
from brds.support.errors import BrdsError

MIN_EXAMPLES = 20
MAX_CLASSES = 100
_TOKEN = re.compile(r"\w+(?:'\w+)*|[^\w\s]")
_LINE_BREAK = re.compile(r"<br\s*/?>")
_PLAIN_QUOTES = str.maketrans("\u2018\u2019\u201c\u201d", "''\"\"")

Rows = dict[str, list[tuple[str, str]]]


class Labelled(NamedTuple):
    tokens: dict[str, list[np.ndarray]]
    labels: dict[str, np.ndarray]
    vocabulary: Vocabulary
    classes: list[str]
    facts: dict[str, Any]


def tokenize(text: str) -> list[str]:
    return _TOKEN.findall(_LINE_BREAK.sub(" ", text.lower()).translate(_PLAIN_QUOTES))


def _read_rows(data: Data) -> tuple[Rows, str]:
    if data.name not in (None, "imdb"):
        return by_name.read_labelled(data), str(data.name)
    if data.path is None:
        if data.name is None:
            raise BrdsError("the sentiment task needs --config.data.path or --config.data.name")
        return imdb.read(None, None), "IMDB"
    path = Path(data.path)
    has_tables = path.is_dir() and any(f.suffix.lower() in (".csv", ".tsv") for f in path.iterdir())
    if sources.is_archive(path) or (path.is_dir() and not has_tables):
        return imdb.read(path, data.encoding), path.name
    files = find_split_files(path, spreadsheet.SUFFIXES)
    return {s: spreadsheet.read_labelled(file, data) for s, file in files.items()}, path.name


def _classes(rows: Rows, source: str) -> list[str]:
    classes = sorted({label for part in rows.values() for _, label in part})
    if not 2 <= len(classes) <= MAX_CLASSES:
        raise BrdsError(
            f"{source} has {len(classes)} distinct labels, such as {classes[0][:30]!r}; give 2 to "
            f"{MAX_CLASSES}, or name the right --config.data.label_column"
        )
    return classes


def read_labelled(data: Data) -> Labelled:
    rows, source = _read_rows(data)
    for split, part in rows.items():
        if len(part) < (least := MIN_EXAMPLES if split == "train" else 1):
            raise BrdsError(f"{source} has {len(part)} texts to {split} on; give at least {least}")
    classes = _classes(rows, source)
    rows |= hold_out(rows["train"], [split for split in SPLITS if split not in rows], data.holdout)

    def words(split: str) -> Iterator[list[str]]:
        # The end of a review tends to hold its verdict.
        return (tokenize(text)[-data.max_length :] or [""] for text, _ in rows[split])

    vocabulary = Vocabulary((word for text in words("train") for word in text), data.vocab_size)
    tokens = {split: [vocabulary.encode(text) for text in words(split)] for split in SPLITS}
    labels = {s: np.array([classes.index(label) for _, label in rows[s]], np.int32) for s in SPLITS}
    digest = hashlib.sha256("\n".join(vocabulary.tokens).encode())
    for split in SPLITS:
        for array in (labels[split], np.array(list(map(len, tokens[split]))), *tokens[split]):
            digest.update(array.astype("<i4").tobytes())
    facts = {
        "source": source,
        "splits": {split: len(labels[split]) for split in SPLITS},
        "counting": "texts",
        "classes": {name: int((labels["train"] == n).sum()) for n, name in enumerate(classes)},
        "vocabulary": len(vocabulary),
        "sha256": digest.hexdigest(),
    }
    return Labelled(tokens, labels, vocabulary, classes, facts)
