"""The config fields that name a user's own code, and the fields that such code declares.

A declared field is given under the one that names its code, as `search.criterion.power`. It is
kept within that one, as "mine.py:wanda(power=2.0)", so a saved config is read without running code.
"""

import dataclasses
import hashlib
import inspect
import re
import types
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from brds.configs import parsing
from brds.configs.schema import Search
from brds.support import paths, plugins
from brds.support.errors import BrdsError

METHODS = ("search.criterion", "search.pattern", "search.recipe")
DECLARED_FIELD = re.compile(rf"({'|'.join(map(re.escape, ('task', *METHODS)))})\.(\w+)")
_KINDS = {kind.__name__: kind for kind in (bool, int, float, str)}


def is_own(value: Any) -> bool:
    """Returns whether a field's value names a user's code, and not one of our choices."""
    return isinstance(value, str) and ":" in value and not n_of_m(value)


def n_of_m(pattern: Any) -> tuple[int, int] | None:
    """Returns N and M of a pattern such as "2:4", or None for any other."""
    found = re.fullmatch(r"(\d{1,9}):(\d{1,9})", str(pattern).strip())
    return (int(found[1]), int(found[2])) if found else None


def with_absolute_path(value: str) -> str:
    """Returns a field's value with the path of any file in it made absolute."""
    if not is_own(value):
        return value
    reference = plugins.parse(value)
    if plugins.is_file(reference.source):
        path = paths.local(reference.source, "a path").absolute()
        reference = reference._replace(source=str(path))
    return str(reference)


def _converted(name: str, value: Any, parameter: inspect.Parameter) -> Any:
    """Returns `value` in the type of the parameter's annotation, or else of its default."""
    noted = _KINDS.get(str(parameter.annotation), parameter.annotation)
    for kind in (noted, type(parameter.default)):
        plain = kind.__args__[0] if isinstance(kind, types.UnionType) else kind
        if plain in _KINDS.values():
            return parsing.convert(name, value, parsing.Option(kind, None, "", None, None))
    raise BrdsError(f"config.{name} has no known type; annotate it as {', '.join(_KINDS)}")


def with_fields_folded_in(values: Mapping[str, Any]) -> dict[str, Any]:
    """Returns `values` with each declared field checked, and moved into the one above it."""
    folded = dict(values)
    for name in values:
        if not (found := DECLARED_FIELD.fullmatch(name)):
            continue
        (owner, field), value = found.groups(), folded.pop(name)
        if not is_own(folded.get(owner)):
            raise BrdsError(
                f"config.{name} is a field of your own code; give --config.{owner}=FILE.py:NAME"
            )
        reference = plugins.parse(folded[owner])
        code = plugins.find(reference._replace(fields={field: value})).func
        value = _converted(name, value, plugins.declared_fields(code)[field])
        fields = {**reference.fields, field: value}
        folded[owner] = str(reference._replace(fields=fields))
    return folded


def methods_of(search: Search) -> dict[str, plugins.Reference]:
    """Returns the user's own criterion, pattern and recipe, by the names of their fields."""
    values = {name: getattr(search, name.removeprefix("search.")) for name in METHODS}
    return {name: plugins.parse(value) for name, value in values.items() if is_own(value)}


def with_code_hash(search: Search) -> Search:
    """Returns `search` with the hash of its methods' files as they are now, if all are there."""
    files = [plugins.file_of(one.source) for one in methods_of(search).values()]
    if not all(file and Path(file).is_file() for file in files):
        return search
    digest = hashlib.sha256(b"".join(Path(str(file)).read_bytes() for file in files))
    return dataclasses.replace(search, code_hash=digest.hexdigest()[:16] if files else None)
