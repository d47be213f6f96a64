"""Fits the cost model's prices to Yosys, and tries them on designs that the fit never saw.

python -m experiments.logic --root=runs/logic

Each design is synthesised once for each family, and kept under --root. Whenever the RTL changes,
copy its logic.csv to experiments/results, and if the errors have grown, the prices that it prints
to brds/hw/cost/prices.py.
"""

import csv
import dataclasses
import itertools
import re
import tempfile
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
from absl import app, flags

from brds.cli import process
from brds.hw import cost
from brds.hw.cost import devices, logic, storage
from brds.hw.design import timing
from brds.hw.design.block import BlockDesign
from brds.hw.tools import yosys, yowasp
from brds.results.cost import Cost, Resources
from brds.results.records import from_plain, to_plain
from brds.support import files
from experiments.random_layers import Words, save_random_stack

TABLE = Path(__file__).parent / "results/logic.csv"
PARTS = {"ecp5": "lfe5u-85f", "xcup": "xcku9p", "xc7": "xc7k325t"}


class Design(NamedTuple):
    layers: tuple[tuple[int, ...], ...]  # X, H, X_SP, H_SP, R_x, R_h and Q of each.
    bits: int = 16
    rounding: str = "floor"
    overflow: str = "saturate"
    segments: int = 32
    narrow: tuple[int, int] | None = None  # The exact datapath's weights and activations.

    @property
    def words(self) -> Words:
        return Words(self.bits, self.rounding, self.overflow, self.narrow)

    @property
    def name(self) -> str:
        sizes = "+".join("-".join(map(str, layer)) for layer in self.layers)
        return "_".join(map(str, (sizes, *self[1:-1], *(self.narrow or ()))))

    @property
    def shapes(self) -> list[BlockDesign]:
        return [self.words.design(layer, self.segments) for layer in self.layers]

    def modelled(self, family: str) -> Cost:
        return cost.estimate(self.shapes, devices.find_device(PARTS[family]), 100)


def _layer(*sizes: int, **options: Any) -> Design:
    return Design((sizes,), **options)


FITTED = (
    _layer(128, 128, 16, 16, 1, 1, 1),
    _layer(100, 100, 12, 12, 6, 12, 1),
    _layer(8, 16, 2, 4, 2, 4, 1),
    _layer(40, 60, 6, 8, 3, 4, 2),
    _layer(200, 200, 8, 8, 1, 1, 3),
    _layer(80, 96, 10, 12, 5, 6, 1, bits=8),
    _layer(16, 24, 4, 6, 1, 2, 2, bits=8, segments=16),
    _layer(70, 90, 4, 6, 2, 3, 1, bits=24),
    _layer(20, 30, 2, 2, 1, 1, 1, bits=20),
    _layer(90, 120, 6, 9, 3, 5, 1, rounding="nearest"),
    _layer(90, 70, 8, 8, 4, 4, 1, overflow="wrap"),
    _layer(600, 640, 4, 8, 4, 8, 1),
    _layer(66, 140, 1, 2, 1, 2, 8, bits=10),
    _layer(70, 200, 1, 3, 1, 3, 9, bits=6),
    _layer(150, 8, 6, 2, 6, 2, 1, bits=12),
    _layer(1, 32, 1, 4, 1, 2, 2),
    _layer(153, 1024, 20, 64, 5, 16, 1),
    _layer(300, 520, 16, 32, 3, 6, 1),
    _layer(256, 400, 12, 28, 3, 7, 1),
    Design(((10, 70, 2, 8, 1, 4, 1), (70, 70, 8, 8, 2, 2, 1)), bits=12, segments=128),
    _layer(64, 64, 64, 64, 16, 16, 1, narrow=(4, 8)),
    _layer(40, 48, 40, 48, 5, 6, 2, narrow=(8, 8)),
    _layer(30, 40, 30, 40, 10, 10, 1, narrow=(2, 6), rounding="nearest"),
    _layer(1, 32, 1, 32, 1, 8, 1, narrow=(8, 16), bits=24),
    _layer(128, 128, 64, 64, 2, 4, 1, narrow=(4, 8)),
    _layer(50, 60, 30, 24, 3, 3, 1, narrow=(6, 12)),
    _layer(200, 200, 16, 16, 4, 4, 1, narrow=(3, 12)),
)
HELD_OUT = (
    _layer(128, 128, 16, 16, 2, 2, 1),
    _layer(32, 64, 4, 8, 4, 8, 1),
    _layer(3, 40, 1, 5, 1, 3, 2),
    _layer(128, 128, 16, 16, 16, 16, 2),
    _layer(64, 192, 8, 24, 2, 6, 2, bits=10),
    _layer(200, 330, 10, 25, 2, 5, 1),
    _layer(90, 700, 9, 18, 3, 6, 2, bits=12),
    _layer(14, 100, 2, 12, 1, 4, 3, bits=12, rounding="nearest"),
    _layer(12, 48, 1, 3, 1, 3, 6, bits=8),
    _layer(50, 80, 5, 10, 1, 2, 1, bits=22),
    Design(((80, 64, 10, 8, 3, 2, 1), (64, 64, 8, 8, 2, 2, 1)), bits=14),
    _layer(128, 128, 128, 128, 8, 8, 1, narrow=(4, 8), rounding="nearest"),
    _layer(80, 64, 40, 32, 5, 4, 1, narrow=(5, 8)),
    _layer(100, 120, 10, 12, 2, 3, 2, narrow=(8, 10)),
)

PAPER = _layer(153, 1024, 20, 64, 20, 64, 8)


def _blank(folder: Path) -> None:
    """Writable memories cost the same whatever they hold, and Yosys maps equal ones far sooner."""
    for path in folder.glob("layer*/*_q*.mem"):
        path.write_text(re.sub(r"\S", "0", path.read_text()))


def synthesised(design: Design, family: str) -> Resources:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch, "hw")
        save_random_stack(
            folder, design.layers, *design.words, segments=design.segments, any_gap=True
        )
        _blank(folder)
        return yosys.resources(yosys.synthesise(folder, family))


def _kept(root: Path, design: Design, family: str) -> Resources:
    path = root / family / f"{design.name}.json"
    if not path.exists():
        files.write_json(path, to_plain(synthesised(design, family)))
    return from_plain(files.read_json(path), Resources)


def _parts(design: Design, family: str) -> Iterator[logic.Logic]:
    device, shapes = devices.find_device(PARTS[family]), design.shapes
    links = timing.words_a_beat([shape.geometry for shape in shapes])
    for shape, x_words in zip(shapes, links, strict=True):
        memories = storage.memories(shape, x_words)
        yield logic.count(shape, memories, x_words, device)


def _prices(family: str, found: Sequence[Resources], resource: str) -> dict[str, float]:
    """Least squares of the relative error, with no price below 0."""
    counted = [
        [getattr(parts, f"for_{resource}") for parts in _parts(design, family)] for design in FITTED
    ]
    names = list(dict.fromkeys(name for layers in counted for name in layers[0]))
    rows, wanted = [], []
    for design, layers, used in zip(FITTED, counted, found, strict=True):
        total, known = getattr(used, resource), design.modelled(family).memory_luts
        rows.append([sum(parts.get(name, 0) for parts in layers) / total for name in names])
        wanted.append(1 - known / total if resource == "luts" else 1)
    prices, _ = scipy.optimize.nnls(np.array(rows), np.array(wanted))
    return {name: float(f"{price:.3g}") for name, price in zip(names, prices, strict=True)}


def _compare(found: dict[tuple[Design, str], Resources], family: str) -> None:
    for design in (design for design, its_family in found if its_family == family):
        used, modelled = found[design, family], design.modelled(family)
        errors = [
            f"{name} {count:g} ({getattr(modelled, name) / count - 1:+.0%})"
            for name, count in dataclasses.asdict(used).items()
            if count
        ]
        print(family, "fitted" if design in FITTED else "held out", design.name, *errors)


def _write_table(found: dict[tuple[Design, str], Resources], path: Path) -> None:
    rows = [
        {"design": design.name, "family": family, "fitted": design in FITTED, **to_plain(used)}
        for (design, family), used in found.items()
    ]
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)


def main(_: Sequence[str]) -> None:
    given = flags.FLAGS
    root, jobs = Path(given.root), list(itertools.product((*FITTED, *HELD_OUT), given.families))
    jobs += [(PAPER, "xcup")] * given.paper
    if given.dry_run:
        print(f"{len(jobs)} runs of Yosys")
        return
    yowasp.prepare(yowasp.YOSYS)
    with ThreadPoolExecutor(given.jobs) as pool:
        found = dict(zip(jobs, pool.map(lambda job: _kept(root, *job), jobs), strict=True))
    _write_table(found, root / TABLE.name)
    for family in given.families:
        _compare(found, family)
    for resource in ("luts", "flip_flops"):
        prices = {
            family: _prices(family, [found[design, family] for design in FITTED], resource)
            for family in given.families
        }
        print(f"{resource.upper()}: dict[str, dict[str, float]] = {prices}")


if __name__ == "__main__":
    flags.DEFINE_string("root", "runs/logic", "Where Yosys's counts are kept.")
    flags.DEFINE_list("families", list(PARTS), "Which families of FPGA.")
    flags.DEFINE_integer("jobs", 2, "How many runs of Yosys go at once.")
    flags.DEFINE_boolean("paper", False, "Also the paper's shape at Q = 8, for UltraScale+.")
    flags.DEFINE_boolean("dry_run", False, "Only count the runs.")
    process.silence_libraries()
    app.run(main)
