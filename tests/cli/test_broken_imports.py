"""A library that fails on import gets one line, which names the versions."""

import importlib.metadata
import os
import subprocess
import sys

import pytest

from brds.support import dependencies
from tests.helpers import ROOT

FAULTS = {"optax": "from json import gone", "cattrs": "import json; json.gone"}


def with_broken(library, folder, *words):
    (folder / f"{library}.py").write_text(FAULTS[library])
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, (folder, ROOT)))}
    command = [sys.executable, *words]
    return subprocess.run(command, env=environment, cwd=folder, capture_output=True, text=True)


@pytest.mark.parametrize("library", ["cattrs", pytest.param("optax", marks=pytest.mark.slow)])
def test_the_command_names_the_library_and_jax(library, tmp_path):
    done = with_broken(library, tmp_path, "-m", "brds", "run", "quickstart", "--workdir=w")
    (line,) = done.stderr.splitlines()
    assert done.returncode == 1 and line.startswith("brds: error: cannot import ")
    assert all(f"{name} {importlib.metadata.version(name)}" in line for name in (library, "jax"))
    assert not (tmp_path / "w").exists()


def test_the_launcher_names_them_too(tmp_path):
    done = with_broken("cattrs", tmp_path, "-m", "brds.launch", "--config=quickstart", "--root=r")
    (line,) = done.stderr.splitlines()
    assert done.returncode == 1 and line.startswith("brds: error: cannot import cattrs with ")


@pytest.mark.slow
def test_python_gets_the_same_line(tmp_path):
    done = with_broken("optax", tmp_path, "-c", "import brds; brds.compress")
    assert done.stderr.splitlines()[-1].startswith("ImportError: cannot import ")
    assert f"optax {importlib.metadata.version('optax')}" in done.stderr.splitlines()[-1]


@pytest.mark.parametrize("statement", ["1 / 0", "from brds.support import gone"])
def test_our_own_faults_are_not_blamed_on_a_library(statement):
    with pytest.raises((ZeroDivisionError, ImportError)) as raised:
        exec(statement, {"__name__": "brds.some_module"})
    assert dependencies.explain(raised.value) is None
