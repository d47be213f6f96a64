"""Memories as text: `$readmemh` .mem, Xilinx .coe and Intel .mif. Lane 0 is in the lowest bits."""

import hashlib
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Int

from brds.hw.memory import Stored, ceil_div, lane_places, to_bits
from brds.support import files
from brds.support.errors import BrdsError


def to_hex(words: Int[np.ndarray, "depth lanes"], lane_bits: Sequence[int]) -> list[str]:
    """Returns one line of hexadecimal digits for each address, at the memory's full width."""
    packed = np.packbits(to_bits(words, lane_bits), axis=1, bitorder="little")[:, ::-1]
    digits = ceil_div(sum(lane_bits), 4)
    return [row.tobytes().hex()[-digits:] for row in packed]


def from_hex(
    lines: list[str], lane_bits: Sequence[int], signed: bool
) -> Int[np.ndarray, "depth lanes"]:
    """Returns the words in lines that `to_hex` wrote."""
    size = ceil_div(sum(lane_bits), 8)
    raw = bytes.fromhex("".join(line.zfill(2 * size) for line in lines))
    packed = np.frombuffer(raw, np.uint8).reshape(len(lines), size)[:, ::-1]
    bits = np.zeros((len(lines), len(lane_bits), 32), np.uint8)
    bits[:, lane_places(lane_bits)] = np.unpackbits(packed, 1, sum(lane_bits), bitorder="little")
    words = np.packbits(bits, axis=2, bitorder="little").view("<i4")[..., 0].astype(np.int32)
    spare = 32 - np.array(lane_bits, np.int32)
    return (words << spare) >> spare if signed else words


def mem_text(lines: list[str]) -> str:
    """Returns the text of a .mem file, or of any file with these lines."""
    return "".join(f"{line}\n" for line in lines)


def coe_text(lines: list[str]) -> str:
    """Returns the text of a Xilinx .coe file."""
    header = "memory_initialization_radix=16;\nmemory_initialization_vector=\n"
    return header + ",\n".join(lines) + ";\n"


def mif_text(lines: list[str], width: int) -> str:
    """Returns the text of an Intel .mif file, for a memory `width` bits wide."""
    header = f"DEPTH = {len(lines)};\nWIDTH = {width};\nADDRESS_RADIX = HEX;\nDATA_RADIX = HEX;\n"
    rows = "".join(f"{address:x} : {line};\n" for address, line in enumerate(lines))
    return f"{header}CONTENT\nBEGIN\n{rows}END;\n"


def checksum(lines: list[str]) -> str:
    """Returns the SHA-256 of a .mem file as brds writes it, whatever its line ends are now."""
    return hashlib.sha256(mem_text(lines).encode()).hexdigest()


def write_memories(
    folder: Path, memories: Iterable[Stored], golden: Mapping[str, Any], bits: int
) -> dict[str, str]:
    """Writes memories and golden vectors, and returns each .mem file's checksum."""
    texts, sums = {}, {}
    for stored in memories:
        name, lines = Path(stored.path).name, to_hex(stored.words, stored.lane_bits)
        texts[name] = lines
        files.write_bytes(folder / f"{name}.coe", coe_text(lines).encode())
        mif = mif_text(lines, stored.width)
        files.write_bytes(folder / f"{name}.mif", mif.encode())
    for name, words in golden.items():
        texts[name] = to_hex(np.asarray(words).reshape(-1, 1), [bits])
    for name, lines in texts.items():
        files.write_bytes(folder / f"{name}.mem", mem_text(lines).encode())
        sums[f"{name}.mem"] = checksum(lines)
    return sums


def read_mem(path: Path, width: int, depth: int | None) -> list[str]:
    """Returns the lines of a .mem file, after checking its width and any given depth.

    Simulators only warn about a file that is too short.
    """

    def damaged(cause: str) -> BrdsError:
        return BrdsError(f"{path} {cause}; export the bundle again")

    if not path.is_file():
        raise damaged("is missing")
    raw = path.read_bytes()
    encoding = "utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    text = re.sub(r"//.*", "", raw.decode(encoding, errors="replace"))
    lines = text.lower().split()
    digits = ceil_div(width, 4)
    for address, line in enumerate(lines):
        if not re.fullmatch("[0-9a-f]+", line):
            raise damaged(f"has {line[:20]!r} at address {address}, which is not hexadecimal")
        if len(line) != digits or int(line[0], 16) >> (width - 4 * (digits - 1)):
            raise damaged(f"has a word at address {address} that is not {width} bits wide")
    if depth is not None and len(lines) != depth:
        raise damaged(
            f"has {len(lines)} words, not {depth}" + ": it is cut off" * (len(lines) < depth)
        )
    return lines
