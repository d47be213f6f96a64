"""Reading the bytecode that a Lambda layer stores, which is never run as Python.

It may only index, do arithmetic and call what `functions` has, with no branch or loop. It must
be from Python 3.6 to 3.10, which have the same instructions for those.
"""

import base64
import io
import struct
from typing import Any, NamedTuple

from brds.interop.keras.version_2.functions import FUNCTIONS

_MODULES = "K", "backend", "keras", "tf", "tensorflow", "math", "nn"  # As models name them.
_ARITHMETIC = {19: "pow", 20: "multiply", 23: "add", 24: "subtract", 27: "truediv"}
_NEGATE, _INDEX, _RETURN, _CONSTANT, _TUPLE, _LIST, _ATTRIBUTE = 11, 25, 83, 100, 102, 103, 106
_GLOBAL, _LOAD, _STORE, _CALL, _SLICE, _CALL_BY_NAME = 116, 124, 125, 131, 133, 141
_METHOD, _CALL_METHOD, _EXTEND = 160, 161, 162
_KNOWN = {*_ARITHMETIC, _NEGATE, _INDEX, _RETURN, _CONSTANT, _TUPLE, _LIST, _ATTRIBUTE, _GLOBAL}
_KNOWN |= {_LOAD, _STORE, _CALL, _SLICE, _CALL_BY_NAME, _METHOD, _CALL_METHOD, _EXTEND}
_SINGLETONS = {"N": None, "T": True, "F": False, ".": ...}
_REMEMBERED = 0x80  # In a value's first byte: a later one may refer to it.


class _Values:
    """Reads values in Python's marshal format, whose own reader is not safe for others' data."""

    def __init__(self, content: bytes) -> None:
        self._file, self._remembered = io.BytesIO(content), list[Any]([None])  # The code is first.

    def _number(self, form: str) -> Any:
        return struct.unpack(form, self._file.read(struct.calcsize(form)))[0]

    def _of_kind(self, kind: str) -> Any:
        if kind in "ig":
            return self._number("<i" if kind == "i" else "<d")
        if kind == "r":
            return self._remembered[self._number("<I")]
        if kind == ")":
            return tuple(self.read() for _ in range(self._number("B")))
        if kind in "zZ":
            return self._file.read(self._number("B")).decode()
        if kind in "saAu":
            return self._file.read(self._number("<I"))
        return _SINGLETONS[kind]

    def read(self) -> Any:
        """Returns the next value."""
        first, place = self._number("B"), len(self._remembered)
        self._remembered += [None] * (first >= _REMEMBERED)
        value = self._of_kind(chr(first % _REMEMBERED))
        if first >= _REMEMBERED:
            self._remembered[place] = value
        return value


class Lambda(NamedTuple):
    """A function of one argument."""

    code: bytes
    constants: tuple[Any, ...]
    names: tuple[str, ...]

    def __call__(self, x: Any) -> Any:
        """Returns its result. On the stack, a module or a function is only its name."""
        stack, variables = list[Any](), {0: x}

        def popped(count: int) -> list[Any]:
            return [stack.pop() for _ in range(count)][::-1]

        for operation, n in zip(self.code[::2], self.code[1::2], strict=True):
            if operation == _STORE:
                variables[n] = stack.pop()
            elif operation in (_LOAD, _CONSTANT):
                stack.append(variables[n] if operation == _LOAD else self.constants[n])
            elif operation in (_GLOBAL, _ATTRIBUTE, _METHOD):
                popped(operation != _GLOBAL)
                stack.append(self.names[n])
            elif operation in (_TUPLE, _LIST, _SLICE):
                stack.append(slice(*popped(n)) if operation == _SLICE else tuple(popped(n)))
            elif operation in (_INDEX, _EXTEND):
                a, b = popped(2)
                stack.append(a[b] if operation == _INDEX else (*a, *b))
            elif operation == _NEGATE:
                stack.append(FUNCTIONS["negative"](stack.pop()))
            elif operation in _ARITHMETIC:
                stack.append(FUNCTIONS[_ARITHMETIC[operation]](*popped(2)))
            elif operation != _RETURN:
                keys = stack.pop() if operation == _CALL_BY_NAME else ()
                named = dict(zip(keys, popped(len(keys)), strict=True))
                name, *given = popped(n - len(keys) + 1)
                stack.append(FUNCTIONS[name](*given, **named))
        return stack.pop()


def read(text: str) -> Lambda | None:
    """Returns the function that Keras stored as this text, or None if it does anything else."""
    try:
        content = base64.b64decode(text)
        # Its instructions follow five counts, or since Python 3.8 six.
        values = _Values(content[21 if content[21] % _REMEMBERED == ord("s") else 25 :])
        found = Lambda(values.read(), values.read(), values.read())
        is_known = set(found.code[::2]) <= _KNOWN and set(found.names) <= {*_MODULES, *FUNCTIONS}
    except (ValueError, LookupError, TypeError, struct.error, RecursionError):
        return None
    return found if is_known and content[1] == 1 else None
