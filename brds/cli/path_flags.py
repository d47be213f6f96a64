"""Every argument that is a path, expanded and checked in one place."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from brds.support import paths
from brds.support.errors import BrdsError

_FOLDERS, _READ = ("workdir", "dense_from", "bundle", "root"), ("inputs", "lpf")
_WRITTEN = {"outputs": (".npy", ".npz", ".csv", ".wav"), "trace": (".csv", ".txt")}
# Under any other name, a file gets the first of its forms.
_OF_OTHER_FORMS = ".npy .npz .csv .tsv .txt .json .wav .flac .xlsx .xls .mat .mem .pt .h5 .vcd"


def _check_written(name: str, given: str, path: Path) -> None:
    forms = _WRITTEN[name]
    if path.is_dir() or given.endswith(("/", os.sep)):
        raise BrdsError(f"--{name} is {given}, a folder; give a file, such as {name}{forms[0]}")
    if path.exists() and not path.is_file():
        raise BrdsError(f"--{name} is {given}, a device or a pipe; give a file")
    if path.suffix.lower() in set(_OF_OTHER_FORMS.split()) - set(forms):
        raise BrdsError(f"--{name} cannot be a {path.suffix} file; give {' or '.join(forms)}")
    paths.require_creatable(path, f"--{name}")


def checked(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Returns the arguments with their paths expanded, or refuses one that cannot be used."""
    named = (name for name in (*_FOLDERS, *_READ, *_WRITTEN) if arguments.get(name))
    found = {name: paths.local(arguments[name], f"--{name}") for name in named}
    files = [path.resolve() for name, path in found.items() if name not in _FOLDERS]
    if len(set(files)) < len(files):
        raise BrdsError("--inputs, --outputs and --trace name the same file; give each its own")
    for name, path in found.items():
        if name in _WRITTEN:
            _check_written(name, arguments[name], path)
        elif name in _READ and not path.is_file():
            cause = "is a folder" if path.is_dir() else "does not exist"
            raise BrdsError(f"--{name} is {path}, which {cause}; give a file")
        elif name in _FOLDERS and path.is_file():
            raise BrdsError(f"{path} is a file; give a folder as --{name}")
        elif name == "workdir" and not path.exists():
            paths.require_creatable(path, "--workdir")
    return dict(arguments) | {name: str(path) for name, path in found.items()}
