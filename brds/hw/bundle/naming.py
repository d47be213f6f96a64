"""The name that a bundle's modules, files, functions and macros start with."""

import re
from collections.abc import Mapping
from pathlib import Path

from brds.hw import kit
from brds.support import files
from brds.support.errors import BrdsError

USUAL_NAME = "brds"


def check_name(name: str) -> None:
    """Raises an error unless `name` can start the names of modules and of C functions."""
    if not re.fullmatch("[a-z][a-z0-9_]{0,31}", name):
        raise BrdsError(
            f"{name!r} cannot start a module's name; give up to 32 small letters, digits and _, "
            "a letter first"
        )


def name_of(bundle_folder: Path) -> str:
    """Returns the name that a bundle's RTL was exported with."""
    tops = sorted(bundle_folder.glob("rtl/*_top.sv"))
    ours = [top for top in tops if top.with_stem(top.stem[:-3] + "loader").exists()]
    name = ours[0].name.removesuffix("_top.sv") if ours else USUAL_NAME
    check_name(name)
    return name


def renamed(text: str, name: str) -> str:
    """Returns `text` with `name` in place of each brds_ or BRDS_ prefix."""
    return re.sub(r"\bBRDS_", f"{name.upper()}_", re.sub(r"\bbrds_", f"{name}_", text))


def shipped(folder: str) -> dict[str, str]:
    """Returns the sources in a folder of `brds.hw.kit` and its subfolders, by their file names."""
    sources = (Path(kit.__file__).parent / folder).rglob("[!_.]*")
    return {
        source.name: source.read_text(encoding="utf-8")
        for source in sorted(sources, key=lambda source: source.name)
        if source.is_file() and source.parent.name != "__pycache__"
    }


def write_renamed(texts: Mapping[str, str], folder: Path, name: str) -> None:
    """Writes files, with `name` as the prefix in both their names and their text."""
    for file, text in texts.items():
        files.write_bytes(folder / renamed(file, name), renamed(text, name).encode())
