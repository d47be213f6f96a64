import itertools
import json
import shutil

import numpy as np
import pytest
import soundfile

from brds.configs.data import Data
from brds.datasets.speech import features, timit
from brds.stages.assembly import load_task
from brds.support.errors import BrdsError
from brds.tasks import speech
from tests.helpers import flags, results, tiny_config

TRAIN = ["fcjf0", "mdac0", "fsma0", "mrso0", "mtjs0"]
TEST = ["mdab0", "felc0", "faks0"]  # The last is outside the core test set.
TONES = {"h#": 0, "ao": 400, "aa": 400, "q": 400, "ix": 1500, "s": 5000, "pau": 0}


@pytest.fixture(autouse=True)
def own_tfds_folder(monkeypatch, tmp_path):
    monkeypatch.setenv("TFDS_DATA_DIR", str(tmp_path / "tfds"))


def write_corpus(root, layout):
    """Every speaker says sentences of the same names, in which a phone is a tone."""
    for (number, speaker), name in itertools.product(
        enumerate(TRAIN + TEST), ["sa1", "si7", "sx20"]
    ):
        part = "train" if speaker in TRAIN else "test"
        stem = {
            "ldc": f"TIMIT/{part}/dr1/{speaker}/{name}".upper(),
            "kaggle": f"test/archive/data/{part.upper()}/DR1/{speaker.upper()}/{name.upper()}",
            "lower": f"{part}/dr1/{speaker}/{name}",
            "nltk": f"dr1-{speaker}/{name}",
        }[layout]
        (root / stem).parent.mkdir(parents=True, exist_ok=True)
        rng = np.random.default_rng([number, len(name)])
        phones = [
            "h#",
            "ao",
            "q",
            "aa",
            *(["ix", "s"] if name == "si7" else ["s", "ix"]),
            "pau",
            "h#",
        ]
        waves = [np.sin(np.arange(800) * 2 * np.pi * TONES[phone] / 16_000) for phone in phones]
        audio = (np.concatenate(waves) * 9000 + rng.normal(0, 50, 6400)).astype(np.int16)
        case = str.upper if layout in ("ldc", "kaggle") else str.lower
        lines = [f"{800 * n} {800 * n + 800} {phone}" for n, phone in enumerate(phones)]
        end = "\r\n" if layout == "lower" else "\n"
        (root / (stem + case(".phn"))).write_bytes(end.join(lines).encode())
        soundfile.write(
            root / (stem + case(".wav")),
            audio,
            16_000,
            format="WAV" if layout == "nltk" else "NIST",
        )
        if layout == "kaggle":
            soundfile.write(root / f"{stem}.WAV.wav", audio, 16_000)
    return root


def read(path):
    return timit.read(Data(path=str(path)))


def test_every_layout_gives_the_same_utterances_once_each(tmp_path):
    paths = [write_corpus(tmp_path / layout, layout) for layout in ("ldc", "kaggle", "lower")]
    paths.append(shutil.make_archive(tmp_path / "kaggle", "zip", paths[1]))
    first, *others = map(read, paths)
    assert first.facts["splits"] == {"train": 8, "valid": 2, "test": 4}
    for other in others:
        np.testing.assert_equal(other, first)


def test_splits_are_by_speaker_without_sa_sentences(tmp_path):
    splits = read(write_corpus(tmp_path, "ldc")).splits
    speakers = {split: {u.speaker for u in part} for split, part in splits.items()}
    assert speakers["test"] == {"mdab0", "felc0"}
    assert sorted([*speakers["train"], *speakers["valid"]]) == sorted(TRAIN)
    assert {u.name for part in splits.values() for u in part} == {"si7", "sx20"}


def test_nltks_layout_has_no_parts_and_is_never_called_timit(tmp_path):
    facts = read(write_corpus(tmp_path, "nltk")).facts
    assert facts["speakers"] == {"train": 5, "valid": 1, "test": 2}
    assert "not TIMIT results" in facts["source"]


def test_61_phones_fold_to_39_and_q_is_dropped(tmp_path):
    assert (len(timit.CLASS_OF) - 1, len(timit.PHONES)) == (61, 39)  # "sil" is not TIMIT's.
    utterance = read(write_corpus(tmp_path, "ldc")).splits["test"][0]
    heard = [timit.PHONES[n] for n in utterance.phones]
    assert heard in (["sil", "aa", "ih", "s", "sil"], ["sil", "aa", "s", "ih", "sil"])
    assert np.flatnonzero(utterance.labels == timit.DROPPED).tolist() == [9, 10, 11, 12, 13]


@pytest.mark.parametrize(
    ("suffix", "spoil", "cause"),
    [
        ("phn", None, r"lacks fcjf0/si7\.phn"),
        ("phn", lambda content: content.replace(b"ao", b"zz"), "line 2"),
        ("wav", lambda content: b"not audio" * 99, "SPHERE or WAV"),
        ("wav", lambda content: content[:3000], "cut off"),
    ],
)
def test_a_damaged_corpus_is_refused(tmp_path, suffix, spoil, cause):
    path = write_corpus(tmp_path / "copy", "nltk") / f"dr1-fcjf0/si7.{suffix}"
    path.write_bytes(spoil(path.read_bytes())) if spoil else path.unlink()
    with pytest.raises(BrdsError, match=cause):
        read(tmp_path / "copy")


def test_timit_is_never_downloaded(brds):
    brds("data", "--config=timit").assert_refused("data.path")


def test_differences_of_a_ramp_are_its_slope():
    frames = features.with_differences(np.outer(np.arange(20.0), np.arange(51)))
    np.testing.assert_allclose(frames[4:-4, 51:], np.tile(np.r_[:51, [0] * 51], (12, 1)), atol=1e-9)


def test_viterbi_finds_the_best_of_all_paths():
    rng = np.random.default_rng(0)
    scores, transitions = rng.normal(size=(6, 3)), rng.normal(size=(3, 3))

    def total(path):
        return scores[range(6), path].sum() + transitions[path[:-1], path[1:]].sum()

    best = max(itertools.product(range(3), repeat=6), key=total)
    assert tuple(speech.viterbi(scores, transitions)) == best


def test_the_error_rate_counts_edits_against_the_reference(tmp_path):
    task = load_task(tiny_config(task="speech", data__path=write_corpus(tmp_path, "ldc")))
    (batch,) = task.eval_batches("test")
    labels = np.where(batch.targets[0] < 0, timit.CLASS_OF["aa"], batch.targets[0])
    assert task.score([(100 * np.eye(39)[labels], batch)]) == 0
    silence = np.full_like(labels, timit.CLASS_OF["sil"])
    assert task.score([(100 * np.eye(39)[silence], batch)]) == 4 / 5


@pytest.mark.slow
def test_speech_runs_from_training_to_emulation(brds, tmp_path):
    small = {"model.hidden_size": 16, "train.steps": 80, "train.learning_rate": 0.02}
    small |= {"search.steps": 20, "search.candidates": 1, "search.sparsity": 0.5, "hw.widths": ""}
    small |= {"data.path": write_corpus(tmp_path / "copy", "ldc"), "hw.multipliers": 12}
    small |= {"hw.head": True}
    brds("run", "--config=timit_small", *flags(small), f"--workdir={tmp_path / 'w'}").assert_ok()
    found = results(tmp_path / "w")
    assert found["model"][0]["input_size"] == 153 and found["fixed_point"]["test"] <= 0.1


def test_the_real_sample_is_read_whole(brds, real_data):
    path = real_data / "timit_sample"
    facts = json.loads(brds("data", "--config=timit_small", f"--config.data.path={path}").out)
    assert facts["splits"] == {"train": 96, "valid": 16, "test": 16}
    listed = (path / "testset.doc").read_text().lower()
    assert len(timit.CORE_TEST_SPEAKERS) == 24
    assert all(speaker[1:] in listed for speaker in timit.CORE_TEST_SPEAKERS)
