import csv
import io

import jax
import numpy as np
import pytest

from brds.configs.data import Data
from brds.datasets.tables import text_table
from brds.datasets.text import labelled
from brds.stages.assembly import load_task
from brds.support.errors import BrdsError
from brds.tasks.buckets import Buckets
from brds.training.model import init_model
from brds.training.scoring import FloatRunner
from tests.helpers import flags, results, tiny_config

ROWS = [
    (f'A "{("dull", "fine")[n % 2]}" café, really; {"so " * (n % 9)}\nit was', str(n % 2))
    for n in range(120)
]


def saved(rows, header=("text", "label"), before="", encoding="utf-8", **dialect):
    text = io.StringIO()
    csv.writer(text, **dialect).writerows([header, *rows] if header else rows)
    return (before + text.getvalue()).encode(encoding)


VARIANTS = {
    "plain": saved(ROWS),
    "bom": saved(ROWS, encoding="utf-8-sig"),
    "european": saved([(t, f"{n},00") for t, n in ROWS], encoding="cp1252", delimiter=";"),
    "unicode text": saved(ROWS, encoding="utf-16", delimiter="\t"),
    "declared separator": saved(ROWS, before="sep=|\r\n", delimiter="|"),
    "title": saved(ROWS, before="Reviews, 2026\r\n,\r\n"),
    "no header": saved(ROWS, header=None),
    "unknown header": saved([row[::-1] for row in ROWS], header=("Urteil", "Kritik")),
    "more columns": saved(
        [(n, f" {row[1]}.0", row[0], "", "") for n, row in enumerate(ROWS)],
        ("", " SENTIMENT", "Review ", "", ""),
    ),
    "empty rows": saved([*ROWS[:9], (), ("", ""), ("text", "label"), *ROWS[9:], ("", "")]),
    "exponents": saved([(text, f"{int(label):.18e}") for text, label in ROWS]),
    "all quoted": saved(ROWS, quoting=csv.QUOTE_ALL, lineterminator="\r"),
}


def read(tmp_path, content, **fields):
    (tmp_path / "a.csv").write_bytes(content)
    return text_table.read_labelled(tmp_path / "a.csv", Data(**fields)).examples


@pytest.mark.parametrize("name", VARIANTS)
def test_a_csv_reads_the_same_however_it_was_saved(tmp_path, name):
    assert read(tmp_path, VARIANTS[name]) == ROWS


def test_labels_ignore_case_and_text_may_be_long(tmp_path):
    rows = [("x" * 200_000, "Good "), ("y", "\uff27OOD."), ("z", "bad")]
    assert [label for _, label in read(tmp_path, saved(rows))] == ["good", "good", "bad"]


def test_unclear_columns_are_listed_and_can_be_named(tmp_path):
    content = saved([(n, *row) for n, row in enumerate(ROWS)], ("id", "opinion", "stars"))
    with pytest.raises(BrdsError, match=r"1: 'id', 2: 'opinion', 3: 'stars'.*text_column"):
        read(tmp_path, content)
    assert read(tmp_path, content, text_column="Opinion", label_column="stars") == ROWS


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"text,label\ngood,1\nbad,\nworse,\n", "no label, from line 3"),
        (b"text,label\ngood,1\nbad, really,0\n", "line 3 .* 3 cells"),
        (b"text,label\n", "0 texts"),
        (b",,\n,,\n", "cannot tell"),
        (saved([(text, "1") for text, _ in ROWS]), "1 distinct"),
        (saved([(text, n) for n, (text, _) in enumerate(ROWS)]), "120 distinct"),
    ],
    ids=range(6),
)
def test_a_bad_csv_is_refused_with_the_cause(tmp_path, content, cause):
    (tmp_path / "a.csv").write_bytes(content)
    with pytest.raises(BrdsError, match=cause):
        labelled.read_labelled(Data(path=str(tmp_path / "a.csv")))


def test_validation_is_cut_from_training_and_unseen_words_are_unknown(tmp_path):
    (tmp_path / "Train.CSV").write_bytes(saved(ROWS))
    (tmp_path / "test.csv").write_bytes(saved([("zebra CAFÉ", "1")]))
    found = labelled.read_labelled(Data(path=str(tmp_path), holdout=0.1))
    assert found.facts["splits"] == {"train": 108, "valid": 12, "test": 1}
    assert [found.vocabulary.tokens[n] for n in found.tokens["test"][0]] == ["<unk>", "café"]


def test_an_epoch_has_every_sequence_once_in_a_few_shapes():
    sequences = [np.ones(n) for n in np.random.default_rng(0).integers(1, 400, 500)]
    buckets = Buckets({"train": sequences, "test": [np.ones(999)]}, size=8, seed=0)
    count = buckets.steps_per_epoch
    epochs = [[buckets.for_step(n) for n in range(start, start + count)] for start in (0, count)]
    orders = [np.concatenate([group.members for group in epoch]).tolist() for epoch in epochs]
    assert sorted(orders[0]) == sorted(orders[1]) == list(range(500)) and orders[0] != orders[1]
    assert len({group.length for group in epochs[0] + buckets.all_of("test")}) == 4
    assert sum(group.pad(sequences)[1].sum() for group in epochs[0]) == sum(map(len, sequences))


def test_padding_changes_neither_loss_nor_prediction(tmp_path):
    (tmp_path / "a.csv").write_bytes(saved(ROWS))
    config = tiny_config(task="sentiment", data__path=tmp_path / "a.csv")
    task = load_task(config)
    model, batch = init_model(task, config.model, seed=0), task.train_batch(0)
    longer = batch._replace(
        inputs=np.pad(batch.inputs, [(0, 9), (0, 0)], constant_values=1),
        valid=np.pad(batch.valid, [(0, 9), (0, 0)]),
    )

    @jax.jit
    def measure(batch):
        runner = FloatRunner(model.lstm)
        state = runner.first_state(16, None)
        h = task.read(runner(task.encode(model.outer, batch), state, batch.valid)[0])
        return task.loss(model.outer, h, batch), task.predict(model.outer, h, batch)

    for padded, plain in zip(measure(longer), measure(batch), strict=True):
        np.testing.assert_allclose(padded, plain, atol=1e-6)


@pytest.mark.slow
def test_a_csv_runs_from_training_to_emulation(brds, tmp_path):
    (tmp_path / "a.csv").write_bytes(saved(ROWS))
    small = {"model.embedding_size": 8, "model.hidden_size": 8, "train.steps": 80, "hw.widths": ""}
    small |= {"train.learning_rate": 0.03, "search.steps": 20, "search.candidates": 1}
    small |= {"data.path": tmp_path / "a.csv", "search.sparsity": 0.5}
    brds("run", "--config=imdb", *flags(small), f"--workdir={tmp_path / 'w'}").assert_ok()
    found = results(tmp_path / "w")
    assert found["metric"] == "accuracy" and found["fixed_point"]["test"] == 1
    brds("run", f"--workdir={tmp_path / 'w'}", "--config.hw.head").assert_ok()
    assert results(tmp_path / "w")["fixed_point"]["test"] == 1
    assert "their mean over its steps" in (tmp_path / "w/hw/README.md").read_text()
