"""The designs that the search for a tolerance tried, in words and as commands."""

import shlex
from collections.abc import Sequence
from pathlib import Path

from brds.report.figures import in_bytes, share
from brds.results.hardware import widths_in_words
from brds.results.network import NetworkPoint
from brds.results.search import FrontierPoint, TriedDesign


def widths(point: FrontierPoint) -> str:
    """Returns a design's widths in words."""
    of_weights = *point.weight_bits_x, *point.weight_bits_h
    activations = point.activation_bits if point.datapath == "exact" else None
    cell = f" and a {point.cell_bits}-bit cell" if activations else ""
    return widths_in_words(min(of_weights), max(of_weights), activations) + cell


def network_widths(point: NetworkPoint) -> str:
    """Returns the widths of a whole model's design in words."""
    bits = point.matrix_bits.values()
    narrow = widths_in_words(min(bits), max(bits), point.activation_bits)
    return f"{narrow} and {point.cell_bits}-bit values"


def progress_line(point: TriedDesign, in_words: str, is_tested: bool) -> str:
    """Returns the line that the search prints once it has measured a design."""
    how = "Tested" if is_tested else "Emulated" if point.emulated else "Rounded"
    design = f"{in_bytes(point.bytes)}, {point.cycles:,} cycles, {point.sparsity:.0%} sparsity"
    found = (
        f"misses, as {point.missed}"
        if point.missed
        else f"holds, as it may lose {share(point.loss)} on validation data"
    )
    return f"{how} {design}, {in_words}: {found}."


def _listed(numbers: Sequence[int]) -> str:
    return ",".join(map(str, numbers))


def width_flags(point: FrontierPoint) -> list[str]:
    """Returns the flags that give a design's pruned model just these widths."""
    if point.datapath == "paper":
        return [f"--bits={point.activation_bits}"]
    x, h = point.weight_bits_x, point.weight_bits_h
    flags = [f"--config.hw.weight_bits_x={_listed(x)}", f"--config.hw.weight_bits_h={_listed(h)}"]
    flags = [f"--weight_bits={x[0]}"] if {*x, *h} == {x[0]} else flags
    return [
        *flags,
        f"--activation_bits={point.activation_bits}",
        f"--config.hw.cell_bits={point.cell_bits}",
        f"--config.hw.segments={point.segments}",
    ]


def command(point: FrontierPoint, workdir: Path, number: int) -> str:
    """Returns the command that builds a design in a new workdir, named by its number."""
    folders = f"--dense_from={workdir}", f"--workdir={workdir}_{number}"
    counts = (
        f"--config.search.keep_x={_listed(point.keep_x)}",
        f"--config.search.keep_h={_listed(point.keep_h)}",
    )
    return shlex.join(["brds", "run", *folders, *counts, *width_flags(point)])
