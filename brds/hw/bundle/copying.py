"""Copies of a bundle that have this release's kit."""

import dataclasses
import shutil
from pathlib import Path

from brds.hw.bundle import folder, manifest, migrate, naming, reading
from brds.hw.bundle.sources import kit
from brds.hw.bundle.target import PAPERS_TARGET, Target
from brds.hw.design import head
from brds.support import progress


def copy_with_new_kit(source: Path, target: Path, built_for: Target = PAPERS_TARGET) -> None:
    """Copies a bundle's memories, and writes its manifest, RTL, C and drivers afresh."""
    accelerator, golden_x = reading.load(source), reading.golden_inputs(source)
    made_again = shutil.ignore_patterns(*kit.FOLDERS, head.FOLDER)
    shutil.copytree(source, target, ignore=made_again, dirs_exist_ok=True)
    head_entry = folder.write_head(accelerator, golden_x, target)
    manifest.write(target, dataclasses.replace(manifest.read(source), head=head_entry))
    kit.write(accelerator, len(golden_x), target, naming.name_of(source), built_for)


def copy_for_tools(source: Path, target: Path) -> None:
    """Copies a bundle with any edits to its RTL, or writes it afresh if that is too old."""
    if migrate.has_todays_kit(source):
        shutil.copytree(source, target, ignore=shutil.ignore_patterns("*.bit", "*.log", "build"))
        return
    progress.note(f"{source} has no RTL of this release, so it is written afresh.")
    folder.save(reading.load(source), reading.golden_inputs(source), target, naming.name_of(source))
