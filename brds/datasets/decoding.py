"""Bytes to text, the same however an editor saved them."""

import codecs
import re
import unicodedata
from pathlib import Path

from brds.support import progress
from brds.support.errors import BrdsError

MAX_BYTES = 256 * 2**20

_MARKS = (  # UTF-32 first: its little-endian mark starts with UTF-16's.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CONTROLS = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_NAME_IT = "save it as UTF-8, or name its encoding with --config.data.encoding"


def read_text(path: Path, encoding: str | None = None) -> str:
    """A text file in Unicode's composed form, with "\\n" line ends and no byte-order mark."""
    if not path.exists():
        raise BrdsError(f"{path} does not exist; check --config.data.path")
    with path.open("rb") as file:
        raw = file.read(MAX_BYTES + 1)
    if len(raw) > MAX_BYTES:
        raise BrdsError(f"{path} is over the limit of {MAX_BYTES >> 20} MiB; use a part of it")
    text = decode(raw, str(path), encoding)
    if not text.strip():
        raise BrdsError(f"{path} is empty; give a file with text in it")
    return text


def decode(raw: bytes, name: str, encoding: str | None = None, quiet: bool = False) -> str:
    marked = next((codec for mark, codec in _MARKS if raw.startswith(mark)), None)
    guessed = not (marked or encoding)
    encoding = marked or encoding or _detect(raw, name)
    if guessed and encoding == "cp1252" and not quiet:
        progress.note(f"{name} is not UTF-8; read as Windows-1252 (see --config.data.encoding)")
    try:
        text = raw.decode(encoding)
    except LookupError as error:
        raise BrdsError(f"there is no encoding {encoding!r}; give one such as cp1251") from error
    except UnicodeError as error:
        line = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise BrdsError(f"{name} is not valid {encoding} at line {line}; {_NAME_IT}") from error
    if _is_binary(text[:65536]):
        raise _binary(name)
    text = text.replace("\ufeff", "").rstrip("\x1a\x00")
    return unicodedata.normalize("NFC", re.sub(r"\r+\n|\r", "\n", text))


def _is_binary(sample: str) -> bool:
    return len(_CONTROLS.findall(sample)) > len(sample) / 50


def _binary(name: str) -> BrdsError:
    return BrdsError(f"{name} is binary, not text; give plain text (unpack or convert it first)")


def _detect(raw: bytes, name: str) -> str:
    sample = raw[:65536]
    even, odd = sample[::2].count(0), sample[1::2].count(0)
    if max(even, odd) > len(sample) / 20 and min(even, odd) < max(even, odd) / 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    if _is_binary(sample.decode("latin-1")):
        raise _binary(name)
    valid = raw.decode("utf-8", errors="ignore").encode()
    high = len(raw) - len(raw.decode("ascii", errors="ignore"))
    if len(raw) - len(valid) <= high / 2:
        return "utf-8"  # Sound, or damaged in a few places, which decoding then reports.
    # Western text has its accents one or two at a time; other scripts have long runs.
    if sum(map(len, re.findall(rb"[\x80-\xff]{3,}", raw))) > high / 4:
        raise BrdsError(f"{name} is neither UTF-8 nor Windows-1252; {_NAME_IT}")
    return "cp1252"
