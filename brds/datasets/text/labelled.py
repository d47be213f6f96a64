"""Labelled texts as train, validation and test token sequences."""

import hashlib
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from brds.configs.data import Data
from brds.datasets import by_name, sources
from brds.datasets.splits import SPLITS, find_split_files, hold_out
from brds.datasets.tables import cells, text_table
from brds.datasets.tables.rows import SUFFIXES
from brds.datasets.tables.text_table import Table
from brds.datasets.text import imdb, scripts
from brds.datasets.text.vocabulary import Vocabulary, numbers_as_text, unknown_share
from brds.support.errors import BrdsError

MIN_EXAMPLES = 20
MAX_CLASSES = 100
_UNLABELLED, _RARE = "-1", 0.02
_NEARLY_ALL, _MANY_UNKNOWN = 0.9, 0.2
_SAMPLE = 2000  # Texts, to tell their script by.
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
    """Returns a text's words and punctuation in lower case, without HTML's line breaks."""
    return _TOKEN.findall(_LINE_BREAK.sub(" ", text.lower()).translate(_PLAIN_QUOTES))


def _as_tables(rows: Rows) -> dict[str, Table]:
    return {split: Table(examples, Counter()) for split, examples in rows.items()}


def _read_tables(data: Data) -> tuple[dict[str, Table], str]:
    """Reads each split's labelled texts, and returns them with the name of their source."""
    if data.name not in (None, "imdb"):
        return _as_tables(by_name.read_labelled(data)), str(data.name)
    if data.path is None:
        if data.name is None:
            raise BrdsError("the sentiment task needs --config.data.path or --config.data.name")
        return _as_tables(imdb.read(None, None)), "IMDB"
    path = Path(data.path)
    has_tables = path.is_dir() and any(f.suffix.lower() in (".csv", ".tsv") for f in path.iterdir())
    if sources.is_archive(path) or (path.is_dir() and not has_tables):
        return _as_tables(imdb.read(path, data.encoding)), path.name
    files = find_split_files(path, SUFFIXES)
    return {s: text_table.read_labelled(file, data) for s, file in files.items()}, path.name


def _without_unlabelled(tables: dict[str, Table]) -> dict[str, Table]:
    """Returns the tables without the rows in which the label -1 means "no label".

    It is a class if it is one of two labels in training, or over 2% of training. Even then, a
    held-out split that has only -1 is unlabelled.
    """
    counts = Counter(label for _, label in tables["train"].examples)
    is_class = counts[_UNLABELLED] > _RARE * counts.total() * (len(counts) > 2)

    def labelled_part(split: str, table: Table) -> Table:
        kept = [example for example in table.examples if example[1] != _UNLABELLED]
        is_dropped = not is_class or (
            split != "train" and not kept and len(table.examples) >= MIN_EXAMPLES
        )
        dropped = Counter({text_table.NO_LABEL: len(table.examples) - len(kept)})
        return (
            table._replace(examples=kept, skipped=table.skipped + dropped) if is_dropped else table
        )

    return {split: labelled_part(split, table) for split, table in tables.items()}


def _usable_rows(tables: dict[str, Table], source: str) -> Rows:
    """Returns each split's examples, leaving out a held-out split that has no labels.

    Refuses a split that is too small, or most of whose rows were skipped.
    """
    rows = {}
    for split, (examples, skipped, line, _) in tables.items():
        if split != "train" and not examples and skipped[text_table.NO_LABEL]:
            continue
        if skipped.total() > len(examples):
            raise BrdsError(
                f"most rows of {source} have {skipped.most_common()[0][0]}"
                f"{f', from line {line} on' if line else ''}; check --config.data.text_column and "
                "--config.data.label_column, or delete those rows"
            )
        if len(examples) < (least := MIN_EXAMPLES if split == "train" else 1):
            raise BrdsError(
                f"{source} has {len(examples)} texts to {split} on; give at least {least}"
            )
        rows[split] = examples
    return rows


def _some(labels: Iterable[str]) -> str:
    return ", ".join(repr(label[:30]) for label in sorted(labels)[:5])


def _classes(rows: Rows, source: str) -> list[str]:
    """Returns the sorted labels. Refuses too few, too many, and any that training lacks."""
    labels = {split: {label for _, label in part} for split, part in rows.items()}
    classes = sorted(set.union(*labels.values()))
    for split in labels if len(labels["train"]) <= MAX_CLASSES else ():
        if unseen := labels[split] - labels["train"]:
            raise BrdsError(
                f"the {split} split of {source} has labels that training lacks, {_some(unseen)}; "
                f"spell them as there ({_some(labels['train'])}), or delete those rows"
            )
    if not 2 <= len(classes) <= MAX_CLASSES:
        raise BrdsError(
            f"{source} has {len(classes)} distinct labels, such as {classes[0][:30]!r}; give 2 to "
            f"{MAX_CLASSES}, or name the right --config.data.label_column"
        )
    return classes


def _require_text_and_labels(table: Table, data: Data, source: str) -> None:
    """Refuses a guess between columns of labels, and numbers in place of the texts."""
    columns, texts = table.columns, [text for text, _ in table.examples[:_SAMPLE]]
    is_settled = data.label_column or "usual_label" in data.assume
    if columns and not is_settled and len(candidates := columns.label_candidates()) > 1:
        names = " or ".join(map(repr, candidates))
        raise BrdsError(
            f"the labels of {source} may be in {names}; give one as --config.data.label_column"
        )
    if "text" not in data.assume and sum(map(cells.is_value, texts)) > _NEARLY_ALL * len(texts):
        raise numbers_as_text(source)


def _account(tables: dict[str, Table]) -> tuple[dict[str, Any], list[str]]:
    """Returns the counts of rows read and skipped and the columns taken, and any warnings."""
    skipped = sum((table.skipped for table in tables.values()), Counter[str]())
    read = skipped.total() + sum(len(table.examples) for table in tables.values())
    facts: dict[str, Any] = {
        "rows": {"read": read, "skipped": skipped.total(), "causes": dict(skipped)}
    }
    warnings = [
        f"the {split} split has no labels, so one is cut from the training data in its place"
        for split, table in tables.items()
        if not table.examples
    ]
    counts = Counter(label for _, label in tables["train"].examples)
    if lone := [label for label, count in counts.items() if count == 1]:
        warnings.append(
            f"only one training row has the label {_some(lone)}; if it is a slip or a total, mend "
            "or delete that row"
        )
    if (columns := tables["train"].columns) and columns.label is not None:
        facts["columns"] = {
            "text": columns.name(columns.text),
            "label": columns.name(columns.label),
        }
    return facts, warnings


def read_labelled(data: Data) -> Labelled:
    """Reads IMDB, a TFDS data set or the user's CSV as tokens and class numbers, by split."""
    tables, source = _read_tables(data)
    tables = _without_unlabelled(tables)
    _require_text_and_labels(tables["train"], data, source)
    rows = _usable_rows(tables, source)
    classes = _classes(rows, source)
    is_unspaced = scripts.is_unspaced("\n".join(text for text, _ in rows["train"][:_SAMPLE]))
    rows |= hold_out(rows["train"], [split for split in SPLITS if split not in rows], data.holdout)

    def words(split: str) -> Iterator[list[str]]:
        # The end of a review tends to hold its verdict.
        texts = (scripts.spaced(text) if is_unspaced else text for text, _ in rows[split])
        return (tokenize(text)[-data.max_length :] or [""] for text in texts)

    vocabulary = Vocabulary((word for text in words("train") for word in text), data.vocab_size)
    tokens = {split: [vocabulary.encode(text) for text in words(split)] for split in SPLITS}
    labels = {s: np.array([classes.index(label) for _, label in rows[s]], np.int32) for s in SPLITS}
    digest = hashlib.sha256("\n".join(vocabulary.tokens).encode())
    for split in SPLITS:
        for array in (labels[split], np.array(list(map(len, tokens[split]))), *tokens[split]):
            digest.update(np.asarray(array, "<i4").tobytes())
    account, warnings = _account(tables)
    if (unknown := unknown_share(np.concatenate(tokens["valid"]))) > _MANY_UNKNOWN:
        # Unlike a perplexity, the accuracy is still true.
        warnings.append(
            f"{unknown:.0%} of the validation tokens are <unk>, which lowers the accuracy; give "
            "more text, or a larger --config.data.vocab_size"
        )
    facts = {
        "source": source,
        **account,
        "splits": {split: len(labels[split]) for split in SPLITS},
        "counting": "texts",
        "classes": {name: int((labels["train"] == n).sum()) for n, name in enumerate(classes)},
        "vocabulary": len(vocabulary),
        "unknown_share": unknown,
        "notes": [scripts.NOTE] * is_unspaced,
        "warnings": warnings,
        "sha256": digest.hexdigest(),
    }
    return Labelled(tokens, labels, vocabulary, classes, facts)
