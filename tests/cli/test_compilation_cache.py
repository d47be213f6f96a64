"""The cache of compiled programs stays within its limits, and no stray file stops it."""

import os
import subprocess
import sys

import pytest

from brds.cli import compilation_cache

COMPILE = """
from brds.cli import compilation_cache
compilation_cache.enable()
import jax
print(jax.jit(lambda x: 3 * x)(2), jax.config.jax_compilation_cache_max_size)
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty cache, which the next command finds for itself."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    compilation_cache.enable()
    del os.environ["JAX_COMPILATION_CACHE_DIR"]
    (found,) = tmp_path.glob("brds/xla/*")
    return found


def compiled():
    return subprocess.check_output([sys.executable, "-c", COMPILE], text=True).split()


@pytest.mark.parametrize(("limit", "value"), [("_MAX_BYTES", 25), ("_MAX_PROGRAMS", 2)])
def test_the_programs_used_longest_ago_go(folder, monkeypatch, limit, value):
    monkeypatch.setattr(compilation_cache, limit, value)
    for name, read, written in [("old", 2, 2), ("read", 9, 1), ("new", 0, 5), ("empty", 3, 3)]:
        (folder / f"{name}-cache").write_bytes(bytes(0 if name == "empty" else 10))
        os.utime(folder / f"{name}-cache", (read, written))
    (folder / "old-atime").write_bytes(bytes(8))
    compilation_cache.enable()
    assert sorted(os.listdir(folder)) == ["new-cache", "read-cache"]


def test_a_program_that_a_full_disk_left_empty_goes(folder):
    (folder / "empty-cache").touch()
    compilation_cache.enable()
    assert not os.listdir(folder)


@pytest.mark.parametrize("users_limit", [None, "1000000"])
def test_programs_are_added_beside_an_orphan(folder, monkeypatch, users_limit):
    if users_limit:
        monkeypatch.setenv("JAX_COMPILATION_CACHE_MAX_SIZE", users_limit)
    (folder / "orphan-cache").write_bytes(b"1")
    assert compiled() == ["6", users_limit or "-1"]
    assert list(folder.glob("jit_*-cache"))


@pytest.mark.slow
def test_a_program_that_a_kill_cut_short_is_compiled_again(folder):
    compiled()
    (program,) = folder.glob("jit_*-cache")
    program.write_bytes(program.read_bytes()[:-20])
    assert compiled()[0] == "6"


def test_a_users_own_folder_is_used(folder, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "mine")
    compilation_cache.enable()
    assert os.environ["JAX_COMPILATION_CACHE_DIR"] == "mine"
