"""Reading a bundle's JSON as typed records, with one line for the first fault."""

from pathlib import Path
from typing import Annotated, Any, TypeVar, get_args, get_origin

import cattrs

from brds.support.errors import BrdsError, first_line

MANIFEST = "manifest.json"

T = TypeVar("T")


def _exactly(value: Any, kind: Any) -> Any:
    """Returns a value that already has its field's type. cattrs itself would take 2.5 for 2."""
    kind, allowed = get_args(kind) or (kind, [value])
    if type(value) is not kind:
        raise TypeError(kind)
    if value not in allowed:
        is_range = isinstance(allowed, range)
        wanted = f"{allowed[0]} to {allowed[-1]}" if is_range else " or ".join(allowed)
        raise ValueError(f"{value!r:.20} is not {wanted}")
    return value


_CONVERTER = cattrs.Converter()
_CONVERTER.register_structure_hook_func(lambda kind: get_origin(kind) is Annotated, _exactly)
for _kind in (int, str, bool):
    _CONVERTER.register_structure_hook(_kind, _exactly)


def _cause(error: BaseException, _: Any) -> str:
    if isinstance(error, ValueError):
        return first_line(error).partition(";")[0]  # The fix for a flag would not help here.
    return "it is missing" if isinstance(error, KeyError) else "it has the wrong type"


def damaged(path: Path, cause: str, place: str = "") -> BrdsError:
    """Returns the error for a fault in a bundle's JSON file, at a place such as `layers[0]`."""
    where = f"in {place}, " if place else ""
    return BrdsError(f"{path}: {where}{cause}; export the bundle again")


def structured(plain: dict[str, Any], kind: type[T], path: Path, place: str = "") -> T:
    """Returns the JSON object at `place` in `path` as a record, or raises its first fault."""
    try:
        return _CONVERTER.structure(plain, kind)
    except cattrs.BaseValidationError as error:
        cause, _, place = cattrs.transform_error(error, place, _cause)[0].rpartition(" @ ")
        raise damaged(path, cause, place.removeprefix(".")) from error
