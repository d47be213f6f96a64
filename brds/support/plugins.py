"""Loading what a user has written, and naming their line when it fails."""

import ast
import contextlib
import functools
import importlib.util
import inspect
import re
import runpy
import traceback
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any, NamedTuple

from brds.support import paths
from brds.support.errors import BrdsError, first_line, suggest

_REFERENCE = re.compile(r"(.+?):([^\W\d]\w*)(?:\((.*)\))?", re.DOTALL)
_users_files: set[str] = set()  # All that have been loaded.


class Reference(NamedTuple):
    """Something of the user's, which is written as FILE.py:NAME or FILE.py:NAME(field=value)."""

    source: str  # A Python file, or an importable module.
    name: str
    fields: Mapping[str, Any] = {}

    def __str__(self) -> str:
        given = ", ".join(f"{name}={value!r}" for name, value in sorted(self.fields.items()))
        return f"{self.source}:{self.name}" + f"({given})" * bool(given)


def parse(text: str) -> Reference:
    """Returns the reference that `text` spells. No code is run."""
    if found := _REFERENCE.fullmatch(text.strip()):
        with contextlib.suppress(SyntaxError, ValueError):
            call = ast.parse(f"f({found[3] or ''})", mode="eval").body
            if isinstance(call, ast.Call) and not call.args:
                fields = {str(one.arg): ast.literal_eval(one.value) for one in call.keywords}
                return Reference(found[1], found[2], fields)
    raise BrdsError(f"{text!r} is unclear; write FILE.py:NAME, or FILE.py:NAME(field=value)")


def is_file(source: str) -> bool:
    """Returns whether `source` names a Python file, and not a module."""
    return source.lower().endswith(".py")


def _users_line(error: BaseException | None) -> str | None:
    """Returns the innermost line of a user's file that `error`, or its cause, passed through."""
    if error is None:
        return None
    if isinstance(error, SyntaxError) and error.filename and is_file(error.filename):
        return f"{error.filename}, line {error.lineno}"
    places = ((frame.f_code.co_filename, n) for frame, n in traceback.walk_tb(error.__traceback__))
    lines = [f"{file}, line {number}" for file, number in places if file in _users_files]
    return lines[-1] if lines else _users_line(error.__cause__)


def _described(error: Exception) -> str:
    text = error.msg if isinstance(error, SyntaxError) else error
    return f"{type(error).__name__}: {first_line(text)}; --debug shows the traceback"


@contextlib.contextmanager
def blamed() -> Iterator[None]:
    """Turns an error that arose in a user's file into a `BrdsError` with that file's line."""
    try:
        yield
    except Exception as error:
        line = _users_line(error)
        if not line or (isinstance(error, BrdsError) and line in str(error)):
            raise
        cause = error if isinstance(error, BrdsError) else _described(error)
        raise BrdsError(f"{line}: {cause}") from error


def where(function: Any) -> str:
    """Returns a function's file, line and name, to begin a message about what it returned."""
    function = inspect.unwrap(getattr(function, "func", function))
    code = getattr(function, "__code__", None) or getattr(type(function).__call__, "__code__", None)
    name = getattr(function, "__name__", type(function).__name__)
    return f"{code.co_filename}, line {code.co_firstlineno}: {name}" if code else name


def _defined_in(source: str) -> Mapping[str, Any]:
    path = paths.local(source, "a path")
    if is_file(source) and not path.is_file():
        raise BrdsError(f"{source} does not exist; check the path")
    try:
        if is_file(source):
            _users_files.add(str(path))
            return runpy.run_path(str(path))
        _users_files.add(file_of(source) or "")
        return vars(importlib.import_module(source))
    except Exception as error:
        raise BrdsError(
            f"{_users_line(error) or source} failed with {_described(error)}"
        ) from error


def file_of(source: str) -> str | None:
    """Returns the path of a file or a module, or None if there is no such module."""
    if is_file(source):
        return str(paths.local(source, "a path"))
    with contextlib.suppress(ImportError, ValueError):
        return getattr(importlib.util.find_spec(source), "origin", None)
    return None


def declared_fields(thing: Any) -> dict[str, inspect.Parameter]:
    """Returns the config fields of a function or a class: its parameters that have a default."""
    parameters = inspect.signature(thing).parameters if callable(thing) else {}
    return {name: one for name, one in parameters.items() if one.default is not one.empty}


def find(reference: Reference) -> Any:
    """Returns what the reference names, with the fields that it gives filled in."""
    source, name, fields = reference
    defined = _defined_in(source)
    if name not in defined:
        raise BrdsError(f"{source} does not define {name}; add it")
    for field in fields:
        if field not in (declared := declared_fields(defined[name])):
            fix = suggest(field, declared) if declared else "give it a parameter with a default"
            raise BrdsError(f"{name} in {source} has no field {field}; {fix}")
    return functools.partial(defined[name], **fields) if fields else defined[name]


def load_named(text: str) -> Any:
    """Returns the function or class that `text` refers to."""
    if not callable(found := find(reference := parse(text))):
        raise BrdsError(f"{reference.name} in {reference.source} is no function; make it one")
    return found


def load(source: str, name: str) -> Any:
    """Returns the function or class `name` of a Python file, or of an importable module."""
    return load_named(f"{source}:{name}")


def asked_for(function: Callable[..., Any], offered: Collection[str], after: int = 0) -> list[str]:
    """Returns those of `offered` that a function asks for, by naming its parameters so.

    Args:
      after: how many parameters come first, under any names.
    """
    parameters = list(inspect.signature(function).parameters.values())
    if len(parameters) < after:
        raise BrdsError(f"{where(function)} takes too few parameters; see docs/methods.md")
    for one in parameters[after:]:
        is_needed = one.default is one.empty and one.kind not in (
            one.VAR_POSITIONAL,
            one.VAR_KEYWORD,
        )
        if is_needed and one.name not in offered:
            fix = f"give it a default, or name it one of {', '.join(offered)}"
            raise BrdsError(
                f"{where(function)} takes {one.name}, which brds does not have; "
                + (fix if offered else "give it a default")
            )
    return [one.name for one in parameters[after:] if one.name in offered]
