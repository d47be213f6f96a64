"""`manifest.json` as typed records, which cattrs checks as it reads them."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any

from brds.hw.arithmetic.datapath import EXACT, MAX_WEIGHT_BITS, MIN_WEIGHT_BITS, PAPER
from brds.hw.bundle import migrate
from brds.hw.bundle.checking import MANIFEST, structured
from brds.hw.bundle.network_files import NetworkEntry
from brds.hw.design.geometry import ADDRESSES
from brds.hw.design.head import FOR_THE_HOST, GIVES
from brds.results.hardware import LayerDesign
from brds.results.records import record
from brds.support import files
from brds.support.errors import BrdsError

NETWORK = "network"  # The datapath of a whole model's bundle, which `whole.py` reads.

# A field that is annotated with a collection must hold one of its members.
_GapBits = Annotated[int, range(32)]
_WeightBits = Annotated[int, range(MIN_WEIGHT_BITS, MAX_WEIGHT_BITS + 1)]
_SumBits = Annotated[int, range(1, 53)]
_Checksums = dict[str, str] | None  # By file name. A user who edits memories removes them.


@record
class LayerEntry(LayerDesign):
    """One direction of a layer."""

    gap_bits_x: _GapBits
    gap_bits_h: _GapBits
    passes: int = 0  # These two follow from the others, and loading needs neither.
    cycles_per_step: int = 0
    weight_bits_x: _WeightBits | None = None
    weight_bits_h: _WeightBits | None = None
    addresses_x: Annotated[str, ADDRESSES] | None = None
    addresses_h: Annotated[str, ADDRESSES] | None = None
    sum_bits_x: _SumBits | None = None
    sum_bits_h: _SumBits | None = None
    sha256: _Checksums = None

    def __post_init__(self) -> None:
        if Path(self.name).name != self.name or self.name == "..":
            raise ValueError(f"the name {self.name!r} is not a plain folder name")


@record
class HeadEntry:
    """The layers after h."""

    gives: Annotated[str, GIVES]
    left_to_host: tuple[Annotated[str, FOR_THE_HOST], ...]
    skipped: Annotated[int, range(2**16 + 1)]
    network: NetworkEntry
    sha256: _Checksums = None  # Of the golden outputs.


@record
class SentEntry:
    """A layer's h or c among the outputs."""

    layer: int
    signal: str


@record
class Manifest:
    """A whole design, apart from the contents of its memories."""

    format: int = migrate.FORMAT
    datapath: Annotated[str, (PAPER, EXACT)] = PAPER
    bits: int
    activation_bits: int | None = None  # On the exact datapath.
    rounding: str
    overflow: str
    golden_steps: Annotated[int, range(1, 2**24 + 1)] | None = None
    layers: tuple[LayerEntry, ...]
    sends: tuple[SentEntry, ...] | None = None  # None if only the last layer's h is read.
    head: HeadEntry | None = None

    def __post_init__(self) -> None:
        if not self.layers:
            raise ValueError("it has no layers")
        if (self.datapath == EXACT) == (self.activation_bits is None):
            raise ValueError(f"activation_bits does not suit the {self.datapath} datapath")


def read(folder: Path) -> Manifest:
    """Returns a bundle's manifest in today's format."""
    if not (path := folder / MANIFEST).is_file():
        raise BrdsError(f"{path} is missing; give a bundle, such as the hw folder of a workdir")
    saved = files.read_versioned(path, migrate.FORMAT)
    if saved.get("datapath") == NETWORK:
        raise BrdsError(
            f"{folder} holds a whole model, and not a stack; open it with brds.load_chip"
        )
    return structured(migrate.todays_manifest(saved), Manifest, path)


def write(folder: Path, manifest: Manifest) -> None:
    """Writes a bundle's manifest, without the keys that do not apply to its design."""

    def those_set(fields: list[tuple[str, Any]]) -> dict[str, Any]:
        return {name: value for name, value in fields if value is not None}

    files.write_json(folder / MANIFEST, dataclasses.asdict(manifest, dict_factory=those_set))
