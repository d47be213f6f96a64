"""The drivers in a bundle, and what they are told of its streams."""

from pathlib import Path

from brds.hw.bundle import c_model, naming
from brds.hw.design.accelerator import Accelerator
from brds.hw.design.streams import streams_of
from brds.support import files

FOLDER = "driver"
_STREAMS_FORMAT = 1


def _load_source(beats: list[str]) -> str:
    rows = (", ".join(f"0x{beat}" for beat in beats[at : at + 8]) for at in range(0, len(beats), 8))
    body = "".join(f"    {row},\n" for row in rows)
    opening = f'{c_model.WRITTEN}\n#include "brds_driver.h"\n\n'
    return f"{opening}const uint32_t brds_load_beats[] = {{\n{body}}};\n"


def write(accelerator: Accelerator, beats: list[str], bundle_folder: Path, name: str) -> None:
    streams = streams_of(accelerator)
    macros = {key: int(value) for key, value in streams._asdict().items()} | {
        "input_frac": f"({streams.input_frac})",
        "output_frac": f"({streams.output_frac})",
        "signature": f"0x{streams.signature:08x}u",
        "input_scale": f"0x1p{streams.input_frac}",
        "output_scale": f"0x1p{streams.output_frac}",
        "load_beats": len(beats),
    }
    made = {
        "streams.json": files.to_json({"format": _STREAMS_FORMAT, **streams._asdict()}),
        "brds_streams.h": c_model.header("STREAMS", macros),
        "brds_load.c": _load_source(beats),
    }
    naming.write_renamed(made | naming.shipped(FOLDER), bundle_folder / FOLDER, name)
