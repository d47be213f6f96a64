"""The drivers in a bundle, and what they are told of its streams."""

from pathlib import Path

from brds.hw.bundle import naming
from brds.hw.bundle.sources import c_arrays, c_model
from brds.hw.design.streams import Streams
from brds.support import files

FOLDER = "driver"
_FORMAT = 2  # Of streams.json.


def _load_source(beats: list[str]) -> str:
    array = c_arrays.definition("const uint32_t", "brds_load_beats", (f"0x{b}" for b in beats), 8)
    return f'{c_model.WRITTEN}\n#include "brds_driver.h"\n\n{array}\n'


def _header(streams: Streams, load_beats: int) -> str:
    def slot(part: dict[str, int], first: int, place: int) -> str:
        word, a_beat = f"((n) - {first})", part["words_a_beat"]
        return f"{word} / {a_beat} * BRDS_OUTPUT_WORDS_A_BEAT + {place} + {word} % {a_beat}"

    formats, of_each_output = c_model.format_macros(streams)
    numbers = {
        key: int(value) for key, value in streams._asdict().items() if isinstance(value, int)
    }
    macros = {
        **numbers,
        **formats,
        "signature": f"0x{streams.signature:08x}u",
        "input_scale": f"0x1p{streams.input_frac}",
        "load_beats": load_beats,
    }
    if streams.output_frac is not None:
        macros["output_scale"] = f"0x1p{streams.output_frac}"
    scales = c_model.for_each_output(streams, lambda part, *_: f"0x1p{part['frac']}")
    return c_model.header(
        "STREAMS",
        macros,
        of_each_output,
        f"#define BRDS_OUTPUT_SCALE_OF(n) {scales}",
        f"#define BRDS_OUTPUT_SLOT_OF(n) {c_model.for_each_output(streams, slot)}",
    )


def write(streams: Streams, beats: list[str], bundle_folder: Path, name: str) -> None:
    """Writes a bundle's drivers. `beats` are the load stream's, in hexadecimal."""
    made = {
        "streams.json": files.to_json({"format": _FORMAT, **streams._asdict()}),
        "brds_streams.h": _header(streams, len(beats)),
        "brds_load.c": _load_source(beats),
    }
    naming.write_renamed(made | naming.shipped(FOLDER), bundle_folder / FOLDER, name)
