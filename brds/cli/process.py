"""Process-wide settings. Only the command line applies them: a caller's process is its own."""

import contextlib
import ctypes
import functools
import gc
import hashlib
import logging
import os
import platform
import sys
from pathlib import Path

import filelock

_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -2, -4, -8
_ARENA_BYTES = 2**26


def _tell_glibc(settings: dict[int, int]) -> None:
    for setting in settings.items() if platform.libc_ver()[0] == "glibc" else ():
        ctypes.CDLL(None).mallopt(*setting)


def reuse_freed_memory() -> None:
    """Stops glibc from returning XLA's scratch buffers to the system after every step.

    Faulting them back in can take longer than the step's arithmetic.
    """
    _tell_glibc({_M_ARENA_MAX: 1, _M_MMAP_MAX: 0, _M_TRIM_THRESHOLD: 2**30})


def let_threads_allocate_apart() -> None:
    """For work that mostly compiles, whose threads would queue for the one arena.

    Not for training: these arenas give back every buffer that is larger than they are.
    """
    _tell_glibc({_M_ARENA_MAX: 8, _M_TOP_PAD: _ARENA_BYTES})


@functools.cache
def stop_scanning_imports() -> None:
    """Once, keeps what exists so far from the garbage collector, which would often walk it all."""
    gc.freeze()


def silence_libraries() -> None:
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    # After a failed write, TensorStore reports each write still pending through this hook.
    sys.unraisablehook = lambda unraisable: None
    logging.captureWarnings(True)
    logging.disable(logging.CRITICAL)


def _remove_orphans(folder: Path) -> None:
    """A kill can leave an entry without its time of use, after which JAX can add no other."""
    with contextlib.suppress(filelock.Timeout), filelock.FileLock(folder / ".lockfile", timeout=1):
        names = set(os.listdir(folder))
        for name in names:
            if name.endswith("-cache") and f"{name.removesuffix('cache')}atime" not in names:
                (folder / name).unlink()


def cache_compilations() -> None:
    """Points JAX, before its import, at a cache on disk. The user's own JAX settings win."""
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    features = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    # Unlike machines may share a home folder, and code for one CPU can crash another.
    machine = hashlib.sha256(f"{platform.machine()}{features}".encode()).hexdigest()[:12]
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = Path(home, "brds", "xla", machine)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        _remove_orphans(folder)
    except OSError:
        return
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(folder))
    os.environ.setdefault("JAX_COMPILATION_CACHE_MAX_SIZE", str(2**30))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")


def put_keras_on_jax() -> None:
    """Whatever backend the user's Keras is set to, this is the one that is sure to be installed."""
    if "keras" not in sys.modules:
        os.environ["KERAS_BACKEND"] = "jax"
