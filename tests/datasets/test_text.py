import gzip
import unicodedata

import numpy as np
import pytest

import brds
from brds.configs.data import Data
from brds.datasets import decoding
from brds.datasets.text.corpus import make_corpus, python_help_text, read_corpus
from brds.tasks.language import Streams, bigram_perplexity

TEXT = "".join(f"line {n % 37} of the café, “naïve” as ever\n" for n in range(300))


def corpus(path, **fields):
    return read_corpus(Data(path=str(path), **fields))


@pytest.mark.parametrize("unit", ["char", "word"])
@pytest.mark.parametrize(
    "saved",
    [
        *(
            TEXT.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
        TEXT.encode("cp1252"),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("\n", "\r").encode(),
        TEXT.rstrip().encode(),
        TEXT.encode() + b"\n\n\x1a",
        unicodedata.normalize("NFD", TEXT).encode(),
    ],
    ids=range(11),
)
def test_ordinary_variations_give_the_same_tokens(tmp_path, saved, unit):
    (tmp_path / "clean.txt").write_bytes(TEXT.encode())
    (tmp_path / "saved.txt").write_bytes(saved)
    clean, found = (corpus(tmp_path / name, unit=unit) for name in ("clean.txt", "saved.txt"))
    assert {"é", "café,"} & set(clean.vocabulary.tokens)
    assert found.vocabulary.tokens == clean.vocabulary.tokens
    np.testing.assert_equal(found.splits, clean.splits)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "does not exist"),
        (b"", "empty"),
        (b"\xef\xbb\xbf \r\n", "empty"),
        (b"a few words\n", "too short"),
        (np.random.default_rng(0).bytes(9000), "binary"),
        (gzip.compress(TEXT.encode()), "binary"),
        (bytes(9000), "binary"),
        (("привет мир\n" * 500).encode("cp1251"), "data.encoding"),
        (TEXT.encode() + b"caf\xe9\n", "line 301"),
        (("un café\n" * 300).encode() + b"caf\xe9\n", "line 301"),
        (b"a" * 5000, "varied"),
    ],
    ids=range(11),
)
def test_a_bad_file_gets_one_line_and_leaves_no_workdir(brds, tmp_path, content, cause):
    path = tmp_path / "input.txt"
    if content is not None:
        path.write_bytes(content)
    arguments = "--config=quickstart", f"--config.data.path={path}", f"--workdir={tmp_path / 'w'}"
    brds("run", *arguments).assert_refused("input.txt", cause)
    assert not (tmp_path / "w").exists()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "short",
    [
        "1\n",
        "café",
        "µV\n1\n",
        "€;£\n1;2\n",
        "Größe;Maß\n",
        "Ça a été très déçu",
        "a\b" + "b" * 200,
    ],
)
def test_a_short_file_is_decoded_rightly(capsys, short, encoding):
    assert decoding.decode(short.encode(encoding), "it") == short
    is_noted = "Windows-1252" in capsys.readouterr().err
    assert is_noted == (encoding == "cp1252" and not short.isascii())


def test_a_byte_order_mark_overrides_a_named_encoding():
    assert decoding.decode("привет".encode("utf-8-sig"), "it", "cp1251") == "привет"


def test_a_named_encoding_is_used(tmp_path):
    (tmp_path / "a.txt").write_bytes(("привет мир\n" * 500).encode("cp1251"))
    assert "привет" in corpus(tmp_path / "a.txt", encoding="cp1251").vocabulary.tokens


def test_a_file_past_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(decoding, "MAX_BYTES", 2**20)
    (tmp_path / "a.txt").write_bytes(b"ab " * 2**19)
    with pytest.raises(brds.BrdsError, match="limit of 1 MiB"):
        corpus(tmp_path / "a.txt")


def test_a_folder_gives_its_own_splits_and_new_words_are_unknown(tmp_path):
    (tmp_path / "Book.TRAIN.TXT").write_text("one two three\n" * 400)
    (tmp_path / "book.test.txt").write_text("one zebra\n" * 5)
    (tmp_path / "README.md").write_text("not data")
    found = corpus(tmp_path)
    # Validation is cut from the training text, never from the test text.
    assert found.facts["splits"] == {"train": 1520, "valid": 80, "test": 15}
    assert [found.vocabulary.tokens[n] for n in found.splits["test"][:3]] == [
        "one",
        "<unk>",
        "<eos>",
    ]


@pytest.mark.parametrize(
    ("names", "cause"),
    [(["notes.txt"], "no training"), (["train.txt", "a.train.txt"], "two train")],
)
def test_a_folder_without_one_clear_training_file_is_refused(tmp_path, names, cause):
    for name in names:
        (tmp_path / name).write_bytes(TEXT.encode())
    with pytest.raises(brds.BrdsError, match=cause):
        corpus(tmp_path)


def test_no_paragraph_of_the_default_text_repeats():
    paragraphs = [" ".join(part.split()) for part in python_help_text().split("\n\n")]
    assert len(set(paragraphs)) == len(paragraphs) > 1000


def test_streams_predict_every_token_once_from_the_one_before():
    streams = Streams(np.arange(1, 104, dtype=np.int32), first=0, streams=4, unroll=5)
    batches = [streams.batch(n) for n in range(len(streams))]
    inputs, targets, valid = (
        np.concatenate(part).T for part in list(zip(*batches, strict=True))[:3]
    )
    assert targets[valid].tolist() == list(range(1, 104))
    assert inputs[valid].tolist() == list(range(103))
    assert [batch.continues for batch in batches] == [False] + [True] * 5


def test_the_bigram_bar_is_right_on_texts_of_known_entropy():
    coin = "".join(np.random.default_rng(0).choice(list("abcd"), 20_000))
    for sample, perplexity in ((coin, 4), ("abcd" * 5000, 1)):
        found = make_corpus({"train": sample}, Data(unit="char"), "sample")
        assert bigram_perplexity(found, "valid") == pytest.approx(perplexity, rel=0.02)


def test_penn_treebank_has_its_published_sizes(real_data):
    facts = corpus(real_data / "ptb").facts
    assert facts["splits"] == {"train": 929_589, "valid": 73_760, "test": 82_430}
    assert facts["vocabulary"] == 10_000
