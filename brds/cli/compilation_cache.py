"""The folder where JAX keeps compiled programs between commands, and its limits."""

import contextlib
import hashlib
import os
import platform
from pathlib import Path

import filelock

from brds.support import paths

_MAX_BYTES = 2**30
_MAX_PROGRAMS = 10_000  # Each command looks at every one as it starts.


def enable() -> None:
    """Points JAX, before its import, at a cache on disk. The user's own JAX settings win."""
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    folder = _folder()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        _trim(folder)
        if "JAX_COMPILATION_CACHE_MAX_SIZE" in os.environ:
            _remove_orphans(folder)
    except OSError:
        return
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)


def _folder() -> Path:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    features = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    # Unlike machines may share a home folder, and code for one CPU can crash another.
    machine = hashlib.sha256(f"{platform.machine()}{features}".encode()).hexdigest()[:12]
    return paths.cache_folder() / "xla" / machine


def _trim(folder: Path) -> None:
    """Drops the programs used longest ago, and those that a full disk left empty.

    Under its own limit, JAX would read the whole folder for each program that it adds.
    """
    programs = []
    for entry in os.scandir(folder):
        if entry.name.endswith("-cache"):
            with contextlib.suppress(FileNotFoundError):  # Runs of one ablation start together.
                status = entry.stat()
                programs.append((max(status.st_atime, status.st_mtime), status.st_size, entry.name))
    total_bytes = 0
    for rank, (_, size, name) in enumerate(sorted(programs, reverse=True)):
        total_bytes += size
        if size == 0 or total_bytes > _MAX_BYTES or rank >= _MAX_PROGRAMS:
            (folder / name).unlink(missing_ok=True)
            (folder / _time_of_use(name)).unlink(missing_ok=True)


def _remove_orphans(folder: Path) -> None:
    """Under its own limit, JAX can add no program while one lacks its time of use."""
    with contextlib.suppress(filelock.Timeout), filelock.FileLock(folder / ".lockfile", timeout=1):
        names = set(os.listdir(folder))
        for name in names:
            if name.endswith("-cache") and _time_of_use(name) not in names:
                (folder / name).unlink()


def _time_of_use(program: str) -> str:
    return f"{program.removesuffix('cache')}atime"
