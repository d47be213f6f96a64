"""A model's memories as the 32-bit beats that brds_loader.sv reads."""

from collections.abc import Iterable, Iterator

from brds.hw.bundle import memory_files
from brds.hw.design.accelerator import Accelerator
from brds.hw.design.circuit import circuit_of
from brds.hw.design.signal_graph import TABLES
from brds.hw.memory import Stored, ceil_div
from brds.hw.network.engine import MEMORIES

_OF_A_LAYER = ("wx", "wh", "adx", "adh", "b", *TABLES, "start")
_OPENING, _CLOSING = 0xFFFF_B4D5, 0xFFFE_B4D5


def _record(target: int, words: list[str], width: int) -> Iterator[str]:
    beats = ceil_div(width, 32)
    yield from (f"{value:08x}" for value in (target, len(words), beats))
    for word in words:
        word = word.zfill(8 * beats)
        yield from (word[start : start + 8] for start in range(8 * beats - 8, -1, -8))


def _target(stored: Stored) -> int:
    """Returns the first beat of a memory's record."""
    kind, _, engine = stored.path.partition("/")[2].partition("_q")
    number = (MEMORIES if kind in MEMORIES else _OF_A_LAYER).index(kind)
    return stored.owner << 24 | number << 16 | int(engine or 0)


def _checksum(beats: list[str]) -> str:
    """Returns the loader's checksum. It rotates at each beat, so that a lost 0 changes it."""
    total = 0
    for beat in beats:
        total = ((total << 1 | total >> 31) + int(beat, 16)) % 2**32
    return f"{total:08x}"


def of_memories(signature: int, memories: Iterable[Stored]) -> list[str]:
    """Returns the beats that load memories, each with its record's header, in hexadecimal."""
    checked = list[str]()
    for stored in memories:
        words = memory_files.to_hex(stored.words, stored.lane_bits)
        checked += _record(_target(stored), words, stored.width)
    checked += list(_record(_CLOSING, ["0"], 32))[:-1]
    return [*_record(_OPENING, [f"{signature:08x}"], 32), *checked, _checksum(checked)]


def beats(accelerator: Accelerator) -> list[str]:
    """Returns the beats that load all of a design's memories."""
    return of_memories(circuit_of(accelerator).signature, accelerator.memories())
