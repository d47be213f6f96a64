"""Opening what an earlier release wrote. No other module knows of an earlier format of workdir.

Files are converted in memory as they are read, so a workdir that is only read never changes. Before
one is changed, `keep_originals` puts what would be overwritten in a folder of its own.
"""

import dataclasses
import json
import math
import shutil
from collections import Counter
from pathlib import Path
from typing import Any

from brds.configs import parsing
from brds.configs.schema import hardware_of
from brds.results.hardware import LayerDesign
from brds.results.records import from_plain, to_plain
from brds.support import files, progress

CONFIG_FORMAT = 3  # Of config.json, and so of the checkpoints that it explains.
RESULTS_FORMAT = SYNTHESIS_FORMAT = 1


def _originals(workdir: Path, version: int) -> Path:
    return workdir / f"format_{version}"


def _from_format_1(values: dict[str, Any], workdir: Path) -> dict[str, Any]:
    """Returns the fields with the plain recipe, the only one then, if a search has begun."""
    places = "checkpoints/search", "checkpoints/pruned", "format_1/search"
    has_searched = any((workdir / place).exists() for place in places)
    return values | {"search.recipe": "plain" if has_searched else None}


def _from_format_2(values: dict[str, Any]) -> dict[str, Any]:
    """Returns the fields with what the run took for granted about its data, which is now asked."""
    values = {name: value for name, value in values.items() if name != "data.tidy"}
    if values.get("search.tolerance"):  # It chose among the paper's words, the only ones then.
        values["hw.datapath"] = "paper"
    if values.get("task") in ("language", "sentiment"):
        return values | {"data.assume": ("text", "rare_words", "usual_label")}
    if values.get("task") != "imitation":
        return values
    values = {"data.padding": "keep", "data.run_up": 0} | values
    padding = "keep" if values.get("model.scope") == "model" else values["data.padding"] or "skip"
    return values | {"data.assume": ("batch_first", "constant"), "data.padding": padding}


def config_values(saved: dict[str, Any], workdir: Path) -> dict[str, Any]:
    """Returns today's dotted fields for the contents of a config.json of any format."""
    values = parsing.flatten(saved)
    version = values.pop("format")
    if version < 2:
        values = _from_format_1(values, workdir)
    return _from_format_2(values) if version < 3 else values


def _with_cost(saved: dict[str, Any]) -> dict[str, Any]:
    # These load JAX, which most readers of results do without.
    from brds.hw.design.block import BlockDesign, Side
    from brds.hw.design.geometry import Geometry
    from brds.stages import sizing

    hardware, bits = saved["hardware"], saved["fixed_point"]["bits"]
    hw = hardware_of(hardware["settings"])

    def design_of(layer: LayerDesign) -> BlockDesign:
        sizes = layer.input_size, layer.hidden_size, layer.keep_x, layer.keep_h
        geometry = Geometry(*sizes, layer.lanes_x, layer.lanes_h, layer.engines)
        sides = Side(bits, layer.gap_bits_x), Side(bits, layer.gap_bits_h)
        return BlockDesign(sizing.datapath_of(hw.at_width(bits)), geometry, sides, hw.segments)

    designs = [design_of(from_plain(layer, LayerDesign)) for layer in hardware["layers"]]
    cost, settings = sizing.cost_of(designs, hw), json.loads(files.to_json(dataclasses.asdict(hw)))
    return saved | {"hardware": hardware | {"cost": to_plain(cost), "settings": settings}}


def _size(hardware: dict[str, Any]) -> dict[str, Any]:
    """Returns `size`, from the memories that the cost lists. The host's share was not recorded."""
    bits, cost = Counter[str](), hardware["cost"]
    floats = hardware["storage_bits"]["dense_float32"] // 8
    for layer, design in zip(cost["layers"], hardware["layers"], strict=True):
        each = {name: one["width"] * one["depth"] for name, one in layer["memories"].items()}
        bits["addresses"] += layer["engines"] * (each["M_AdX"] + each["M_AdH"])
        bits["others"] += layer["engines"] * (each["M_WX"] + each["M_WH"] + each["M_B"])
        bits["others"] += each["tables"] * len(design["tables"]) + each.get("start", 0)
    if head := cost.get("head"):
        stored = (
            one for name, one in head["memories"].items() if name.endswith(("weights", "table"))
        )
        bits["others"] += sum(one["bits"] for one in stored)
        floats += 4 * head["weights"]
    return {
        "bytes": math.ceil(bits.total() / 8),
        "address_bytes": math.ceil(bits["addresses"] / 8),
        "float_bytes": floats,
        "host_bytes": None,
    }


def results(saved: dict[str, Any]) -> dict[str, Any]:
    """Returns the contents of a results.json, with a `size`, and a cost that has LUTs."""
    if "hardware" not in saved or "size" in saved:
        return saved
    if "luts" not in saved["hardware"]["cost"]:
        saved = _with_cost(saved)
    if saved["search"].get("tolerance"):
        settings = saved["hardware"]["settings"] | {"datapath": "paper"}
        saved = saved | {"hardware": saved["hardware"] | {"settings": settings}}
    return saved | {"size": _size(saved["hardware"])}


def keep_originals(workdir: Path) -> None:
    """Saves an earlier release's files before a run replaces them, and sets its search aside.

    A search that was left half done cannot go on, since what its checkpoints mean may have changed.
    """
    config = workdir / "config.json"
    if not config.is_file() or (version := files.read_json(config)["format"]) == CONFIG_FORMAT:
        return
    kept = _originals(workdir, version)
    kept.mkdir(exist_ok=True)
    for name in ("config.json", "results.json", "metrics.jsonl"):
        if (workdir / name).exists() and not (kept / name).exists():
            files.write_bytes(kept / name, (workdir / name).read_bytes())
    for name in ("hw", "synth"):
        if (workdir / name).is_dir() and not (kept / name).exists():
            with files.replacing_folder(kept / name) as copy:
                shutil.copytree(workdir / name, copy, dirs_exist_ok=True)
    if (search := workdir / "checkpoints/search").exists():
        _keep_only_dense_curves(workdir, kept)
        search.rename(kept / "search")
        progress.note(
            f"An earlier release of brds left the search in {workdir} half done, so it starts "
            f"again from the dense model. Its files are kept in {kept}."
        )


def _keep_only_dense_curves(workdir: Path, kept: Path) -> None:
    if (metrics := workdir / "metrics.jsonl").exists():
        lines = metrics.read_bytes().splitlines(keepends=True)
        files.write_bytes(metrics, b"".join(line for line in lines if b'"run": "dense"' in line))
    for curve in list(workdir.glob("tensorboard/*")):
        if curve.name != "dense":
            (kept / "tensorboard").mkdir(exist_ok=True)
            curve.rename(kept / "tensorboard" / curve.name)
