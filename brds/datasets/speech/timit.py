"""TIMIT, from its LDC, Kaggle or NLTK layout."""

import hashlib
import itertools
import re
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import numpy as np

from brds.configs.data import Data
from brds.datasets import sources, store
from brds.datasets.decoding import decode
from brds.datasets.examples import Example, Splits
from brds.datasets.speech import features
from brds.datasets.splits import SPLITS, hold_out
from brds.support.errors import BrdsError

# Lee and Hon's 39 classes, each with the other TIMIT phones that it stands for.
_FOLDED = {
    "aa": "ao",
    "ah": "ax ax-h",
    "er": "axr",
    "hh": "hv",
    "ih": "ix",
    "l": "el",
    "m": "em",
    "n": "en nx",
    "ng": "eng",
    "sh": "zh",
    "uw": "ux",
    "sil": "pcl tcl kcl bcl dcl gcl h# pau epi",
}
_UNCHANGED = "ae aw ay b ch d dh dx eh ey f g iy jh k ow oy p r s t th uh v w y z"
PHONES = sorted([*_FOLDED, *_UNCHANGED.split()])
DROPPED = -1
CLASS_OF = {"q": DROPPED} | {
    phone: number
    for number, name in enumerate(PHONES)
    for phone in [name, *_FOLDED.get(name, "").split()]
}

CORE_TEST_SPEAKERS = frozenset(
    "mdab0 mwbt0 felc0 mtas1 mwew0 fpas0 mjmp0 mlnt0 fpkt0 mlll0 mtls0 fjlm0 "  # noqa: SIM905
    "mbpm0 mklt0 fnlp0 mcmj0 mjdh0 fmgd0 mgrt0 mnjm0 fdhc0 mjln0 mpam0 fmld0".split()
)
_STANDARD_SIZES = {"train": 3696, "test": 192}
_FILE = re.compile(r"(s[ix]\d+)\.(phn|wav|wav\.wav|sph)")
_SPEAKER = re.compile(r"(?:dr\d-)?([fm][a-z]{3}\d)")


class Utterance(NamedTuple):
    speaker: str
    name: str
    frames: np.ndarray
    labels: np.ndarray  # A class for each frame.
    phones: list[int]  # What is scored: classes, without q, with repeats merged.


class Speech(NamedTuple):
    splits: dict[str, list[Utterance]]
    facts: dict[str, Any]


def merge_repeats(classes: np.ndarray) -> list[int]:
    """Returns the phones that are scored: `q` is dropped, and a run of one class counts once."""
    return [int(phone) for phone, _ in itertools.groupby(classes[classes != DROPPED])]


def _segments(text: str, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Returns each phone's end, in samples, and its class, from the text of a .phn file."""
    ends, classes = [], []
    for number, line in enumerate(text.lower().split("\n"), 1):
        if fields := line.split():
            if len(fields) != 3 or not fields[1].isdecimal() or fields[2] not in CLASS_OF:
                raise BrdsError(
                    f"line {number} of {name} is not 'start end phone'; restore the file"
                )
            ends.append(int(fields[1]))
            classes.append(CLASS_OF[fields[2]])
    if not ends:
        raise BrdsError(f"{name} is empty; restore the file")
    return np.array(ends), np.array(classes, np.int32)


def _is_wanted(name: PurePosixPath) -> bool:
    return bool(_FILE.fullmatch(name.name) and _SPEAKER.fullmatch(name.parent.name))


def _scan(path: Path) -> Splits:
    """Reads each utterance of a copy of TIMIT once, into its train or test part."""
    found: dict[tuple[str, str], Example] = {}
    parts = {}
    for name, content in sources.members(path, _is_wanted):
        speaker, (stem, kind) = name.parent.name[-5:], name.name.split(".", 1)
        example = found.setdefault((speaker, stem), {"speaker": speaker, "name": stem})
        # The LDC's layout is PART/REGION/SPEAKER; NLTK's has no parts.
        in_test = name.parts[-4:-3] == ("test",) and re.fullmatch(r"dr\d", name.parts[-3])
        parts[speaker] = "test" if in_test or speaker in CORE_TEST_SPEAKERS else "train"
        if kind == "phn":
            example["phones"] = decode(content, str(name))
            _segments(example["phones"], str(name))
        elif "frames" not in example:
            example["frames"] = features.filter_bank(content, str(name))
    splits: Splits = {}
    for (speaker, stem), example in sorted(found.items()):
        for needed, suffix in (("phones", "phn"), ("frames", "wav")):
            if needed not in example:
                raise BrdsError(f"{path} lacks {speaker}/{stem}.{suffix}; give a complete copy")
        seconds = len(example["frames"]) * features.FRAME_SHIFT / features.SAMPLE_RATE
        if _segments(example["phones"], stem)[0][-1] / features.SAMPLE_RATE > seconds + 0.2:
            raise BrdsError(f"{speaker}/{stem}.wav in {path} is cut off; give a complete copy")
        splits.setdefault(parts[speaker], []).append(example)
    if "train" not in splits:
        raise BrdsError(f"{path} has no TIMIT training utterances; give the corpus's top folder")
    return splits


def _utterance(example: Example) -> Utterance:
    """Returns a stored example with each frame labelled by the phone at its centre."""
    speaker, name = store.as_text(example["speaker"]), store.as_text(example["name"])
    ends, classes = _segments(store.as_text(example["phones"]), name)
    frames = np.asarray(example["frames"])
    centres = np.arange(len(frames)) * features.FRAME_SHIFT + features.FRAME_LENGTH // 2
    labels = classes[np.minimum(np.searchsorted(ends, centres, side="right"), len(ends) - 1)]
    return Utterance(speaker, name, frames, labels, merge_repeats(classes))


def read(data: Data) -> Speech:
    """Reads TIMIT from `data.path`, with its core test set as the test split.

    A split that the copy lacks is made of speakers held out from training.
    """
    if data.path is None:
        raise BrdsError("TIMIT is licensed and cannot be downloaded; give --config.data.path=DIR")
    path = Path(data.path)
    stored = store.prepared(
        "brds_timit", f"local_{sources.fingerprint(path)[:16]}", lambda: _scan(path)
    )
    parts = {part: list(map(_utterance, examples)) for part, examples in stored.items()}
    if core := [u for u in parts.get("test", []) if u.speaker in CORE_TEST_SPEAKERS]:
        parts["test"] = core
    standard = {part: len(utterances) for part, utterances in parts.items()} == _STANDARD_SIZES

    speakers = sorted({utterance.speaker for utterance in parts["train"]})
    missing = [split for split in SPLITS if split not in parts]
    if len(speakers) <= len(missing):
        raise BrdsError(f"{path} has too few speakers to hold any out; give {len(missing) + 1}")
    splits = parts | {
        split: [utterance for utterance in parts["train"] if utterance.speaker in group]
        for split, group in hold_out(speakers, missing, data.holdout).items()
    }
    digest = hashlib.sha256()
    for split in SPLITS:
        for u in splits[split]:
            # Rounded, since the last bits of a logarithm differ between machines.
            digest.update(f"{split} {u.speaker} {u.name} {u.frames.mean():.1f}".encode())
            digest.update(u.labels.astype("<i4").tobytes())
    facts = {
        "source": "TIMIT" if standard else "a sample of speech (these are not TIMIT results)",
        "splits": {split: len(splits[split]) for split in SPLITS},
        "counting": "utterances",
        "speakers": {split: len({u.speaker for u in splits[split]}) for split in SPLITS},
        "features": features.FEATURES,
        "phones": len(PHONES),
        "sha256": digest.hexdigest(),
    }
    return Speech(splits, facts)
