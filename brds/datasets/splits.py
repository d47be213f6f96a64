"""Finding the train, validation and test files that a path stands for."""

import re
from pathlib import Path

from brds.errors import BrdsError

SPLITS = ("train", "valid", "test")
SPLIT_NAMES = {
    **dict.fromkeys(["train", "training"], "train"),
    **dict.fromkeys(["valid", "validation", "val", "dev"], "valid"),
    **dict.fromkeys(["test", "testing"], "test"),
}


def find_split_files(path: Path, suffixes: tuple[str, ...]) -> dict[str, Path]:
    """A file is the training split. In a folder, a word of each file's name says what it is."""
    if not path.is_dir():
        return {"train": path}
    found: dict[str, Path] = {}
    for file in sorted(path.iterdir()):
        suffix = file.suffix.lower()
        known = suffix in suffixes or suffix[1:] in SPLIT_NAMES
        words = [word for word in re.findall("[a-z]+", file.name.lower()) if word in SPLIT_NAMES]
        if file.name.startswith((".", "~$")) or not (known and words and file.is_file()):
            continue
        split = SPLIT_NAMES[words[-1]]
        if split in found:
            raise BrdsError(
                f"{path} has two {split} files, {found[split].name} and {file.name}; keep one"
            )
        found[split] = file
    if "train" not in found:
        names = ", ".join(split + suffixes[0] for split in SPLITS)
        raise BrdsError(f"{path} has no training file; name its files {names}, or give one file")
    return found
