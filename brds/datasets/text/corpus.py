"""Running text as train, validation and test tokens."""

import hashlib
import io
import re
from collections.abc import Iterator, Mapping
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from brds.configs.data import Data
from brds.datasets import by_name
from brds.datasets.decoding import read_text
from brds.datasets.splits import SPLITS, find_split_files
from brds.datasets.tables import sheet
from brds.datasets.text import ptb, scripts
from brds.datasets.text.vocabulary import Vocabulary, numbers_as_text, unknown_share
from brds.support.errors import BrdsError

MIN_TOKENS = 1000
MIN_HELD_OUT_TOKENS = 10
_MANY_UNKNOWN = 0.2
_LINE_END = {"char": "\n", "word": "<eos>"}
_GUTENBERG = re.compile(
    (
        r"^ *\*{3} *START +OF +TH(?:E|IS) +PROJECT +GUTENBERG[^*]*\*{3}(.*?)"
        r"(?:^ *(?:\*{3} *)?END +OF +(?:TH(?:E|IS) +)?PROJECT +GUTENBERG|\Z)"
    ).replace(" ", r"[^\S\n]"),  # Any kind of space.
    re.IGNORECASE | re.MULTILINE | re.DOTALL,
)


class Corpus(NamedTuple):
    splits: dict[str, np.ndarray]
    vocabulary: Vocabulary
    line_end: int  # The token that a split's first token is predicted from.
    facts: dict[str, Any]


def python_help_text() -> str:
    """Returns CPython's help topics, each paragraph once, so that none leaks into validation."""
    try:
        from pydoc_data.topics import topics
    except ImportError as error:
        raise BrdsError("this Python ships no help text; give --config.data.path=FILE") from error
    paragraphs: dict[str, str] = {}
    for _, topic in sorted(topics.items()):
        for paragraph in re.split(r"\n\s*\n", topic):
            paragraphs.setdefault(" ".join(paragraph.split()), paragraph.strip("\n"))
    return "\n\n".join(text for words, text in paragraphs.items() if words)


def tokenize(text: str, unit: str) -> Iterator[str]:
    """Yields the characters of a text, or its words with `<eos>` after each line."""
    if unit == "char":
        yield from text
        return
    for line in io.StringIO(text):
        if words := line.split():
            yield from words
            yield _LINE_END[unit]


def read_corpus(data: Data) -> Corpus:
    """Reads a data set by name, a text file, a folder of splits, or else Python's help text."""
    path = Path(data.path) if data.path else None
    if data.name == "ptb" and (found := ptb.read(path, data.encoding)):
        return make_corpus(found[0], data, found[1])
    if data.name not in (None, "ptb"):
        return make_corpus(by_name.read_texts(data), data, str(data.name))
    if path is None:
        return make_corpus({"train": python_help_text()}, data, "Python's help text")
    files = find_split_files(path, (".txt", ".text", ".tokens", ".raw", ""))
    texts = {split: read_text(file, data.encoding) for split, file in files.items()}
    if "text" not in data.assume and sheet.is_table(texts["train"]):
        raise numbers_as_text(files["train"].name)
    return make_corpus(texts, data, path.name)


def _cleaned(texts: Mapping[str, str], unit: str) -> tuple[Mapping[str, str], list[str]]:
    """Returns the texts without Gutenberg's wrapper and with words spaced, and notes of that."""
    books, notes = {split: _GUTENBERG.findall(text) for split, text in texts.items()}, []
    if any(books.values()):
        texts = {split: "\n".join(books[split]) or text for split, text in texts.items()}
        notes.append("Project Gutenberg's header and licence were left out")
    if unit == "word" and scripts.is_unspaced(texts["train"]):
        texts = {split: scripts.spaced(text) for split, text in texts.items()}
        notes.append(scripts.NOTE)
    return texts, notes


def make_corpus(texts: Mapping[str, str], data: Data, source: str) -> Corpus:
    """Returns each split's text as tokens. Missing splits are cut from the training text's end."""
    texts, notes = _cleaned(texts, data.unit)
    texts = {split: text.strip("\n") + "\n" for split, text in texts.items()}
    missing = [split for split in SPLITS if split not in texts]
    total = sum(1 for _ in tokenize(texts["train"], data.unit))
    if total < MIN_TOKENS:
        raise BrdsError(
            f"{source} is too short, with {total} tokens to train on; give at least {MIN_TOKENS}"
        )
    held = max(MIN_HELD_OUT_TOKENS, int(total * data.holdout))
    kept = total - held * len(missing)
    vocabulary = Vocabulary(islice(tokenize(texts["train"], data.unit), kept), data.vocab_size)
    if len(vocabulary) < 3:
        raise BrdsError(f"{source} has under two tokens that recur; give more varied text")
    splits = {split: vocabulary.encode(tokenize(text, data.unit)) for split, text in texts.items()}
    parts = np.split(splits["train"], kept + held * np.arange(len(missing)))
    splits.update(zip(["train", *missing], parts, strict=True))
    for split, tokens in splits.items():
        if len(tokens) < MIN_HELD_OUT_TOKENS:
            raise BrdsError(
                f"the {split} split of {source} is too short; give {MIN_HELD_OUT_TOKENS} tokens"
            )
    digest = hashlib.sha256("\n".join(vocabulary.tokens).encode())
    for split in SPLITS:
        digest.update(split.encode() + splits[split].astype("<i4").tobytes())
    unknown = unknown_share(splits["valid"])
    if unknown > _MANY_UNKNOWN and "rare_words" not in data.assume:
        is_full = len(vocabulary) == data.vocab_size
        fix = "a larger --config.data.vocab_size" if is_full else "more text"
        fix += ", --config.data.unit=char," * (data.unit == "word")
        raise BrdsError(
            f"{unknown:.0%} of the validation tokens of {source} are <unk>, which is easy to "
            f"predict, so the perplexity would be too low; give {fix} or "
            "--config.data.assume=rare_words"
        )
    facts = {
        "source": source,
        "splits": {split: len(splits[split]) for split in SPLITS},
        "counting": {"char": "characters", "word": "words"}[data.unit],
        "vocabulary": len(vocabulary),
        "unknown_share": unknown,
        "notes": notes,
        "warnings": [],
        "sha256": digest.hexdigest(),
    }
    return Corpus(splits, vocabulary, int(vocabulary.encode([_LINE_END[data.unit]])[0]), facts)
