"""Loading a study from its file, and finding the line that is at fault."""

import ast
import inspect
import re
import sys
from collections.abc import Mapping
from pathlib import Path

from brds.launch.study import Study
from brds.support import plugins
from brds.support.errors import BrdsError, suggest


def load(path: Path, arguments: Mapping[str, str]) -> Study:
    """Returns what the file's `get_study` gives. As a script may, it can import its neighbours."""
    if not plugins.is_file(str(path)):
        raise BrdsError(f"{path} is no study; give a .py file, or a preset as --config={path}")
    sys.path.append(folder := str(path.parent.absolute()))
    try:
        get_study = plugins.load(str(path), "get_study")
        parameters = inspect.signature(get_study).parameters
        for name in arguments.keys() - parameters.keys():
            fix = suggest(name, parameters) if parameters else "it takes none"
            raise BrdsError(f"{path} takes no --arg={name}; {fix}")
        for name in parameters.keys() - arguments.keys():
            if parameters[name].default is inspect.Parameter.empty:
                raise BrdsError(f"{path} needs --arg={name}=VALUE; give it")
        with plugins.blamed():
            study = get_study(**arguments)
    finally:
        sys.path.remove(folder)
    if not isinstance(study, Study):
        raise BrdsError(f"{plugins.where(get_study)} must return a brds.launch.Study")
    return study


def blame(path: Path, error: BrdsError) -> BrdsError:
    """Returns a config's error with the line of the study that has the field or value it names."""
    cause = str(error).partition(";")[0].replace("config.", "")
    named, nodes = (
        set(re.findall(r"[\w.:/-]+", cause)),
        list(ast.walk(ast.parse(path.read_bytes()))),
    )
    lines = [
        node.lineno
        for node in nodes
        if isinstance(node, ast.Constant) and isinstance(node.value, str) and node.value in named
    ]
    calls = [n.lineno for n in nodes if isinstance(n, ast.Call) and "Study" in ast.unparse(n.func)]
    return BrdsError(f"{path}, line {min(lines or calls or [1])}: {error}")
