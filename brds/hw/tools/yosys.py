"""Synthesising a bundle's RTL, and counting what it takes."""

import re
from collections.abc import Mapping
from pathlib import Path

from brds.hw.bundle import naming
from brds.hw.bundle.sources import kit, project
from brds.hw.cost.devices import ECP5
from brds.hw.tools import simulators, yowasp
from brds.hw.tools.boards import Board
from brds.results.cost import Resources
from brds.support import files

NETLIST = "netlist.json"
# For each resource, the cells that take it, and how much.
_MEMORY_LUTS = {
    "TRELLIS_DPR16X4": 6,
    "RAM(32M16|64M8|32X16DR8|64X8SW|256X1D|512X1S)": 8,
    "RAM(32M|64M|128X1D|256X1S)": 4,
    "RAM(32X1D|64X1D|128X1S)": 2,
    "RAM(32|64)X1S|SRLC?(16|32)E": 1,
}
_CELLS: dict[str, Mapping[str, float]] = {
    "luts": {"LUT[1-6]|INV": 1, "CCU2C": 2, **_MEMORY_LUTS},
    "memory_luts": _MEMORY_LUTS,
    "flip_flops": {"TRELLIS_FF|FD[RSCP]E": 1},
    "dsps": {"MULT18X18D|DSP48E[12]": 1},
    "brams": {"DP16KD|PDPW16KD|RAMB36E[12]": 1, "RAMB18E[12]": 0.5},
}


def resources(cells: Mapping[str, int]) -> Resources:
    """Returns the LUTs, flip-flops, DSPs and block RAMs that these counts of cells take."""

    def total(sizes: Mapping[str, float]) -> float:
        return sum(
            count * size
            for kind, size in sizes.items()
            for cell, count in cells.items()
            if re.fullmatch(kind, cell)
        )

    whole = {name: int(total(sizes)) for name, sizes in _CELLS.items() if name != "brams"}
    return Resources(**whole, brams=total(_CELLS["brams"]))


def _fitted_to(board: Board, module: str) -> list[str]:
    """Returns the commands that set a board's parameters and delete its unused ports.

    A port with no pin would be placed anywhere, and drive whatever is wired there.
    """
    settings = " ".join(f"-set {name} {value}" for name, value in board.parameters.items())
    return [
        "read_verilog -lib -specify +/lattice/cells_bb_ecp5.v",
        f"chparam {settings} {module}",
        f"hierarchy -top {module}",
        f"rename -top {module}",
        *(f"delete -port {module}/{port}" for port in board.unused_ports),
    ]


def synthesise(
    folder: Path, family: str, top: str = "top", then: str = "", board: Board | None = None
) -> dict[str, int]:
    """Synthesises `folder`, a scratch copy of a bundle, and counts each kind of cell.

    Args:
      then: further commands. For an ECP5, the netlist is left in `NETLIST`.
      board: if given, its top level takes the place of `top`.
    """
    module = f"{naming.name_of(folder)}_{kit.BOARD if board else top}"
    sources = simulators.design_sources(folder, [project.FOLDER, *[kit.BOARD] * bool(board)])
    flow = f"synth_xilinx -family {family} -flatten -noiopad -noclkbuf"
    script = [
        f"read_verilog -sv -defer -Irtl {' '.join(sources)}",
        *(_fitted_to(board, module) if board else ()),
        f"{f'synth_ecp5 -json {NETLIST}' if family == ECP5 else flow} -top {module}",
        "tee -q -o cells.json stat -json",
        then,
    ]
    yowasp.run(yowasp.YOSYS, ["-p", "; ".join(filter(None, script))], folder, "Synthesising")
    return dict(files.read_json(folder / "cells.json")["design"]["num_cells_by_type"])
