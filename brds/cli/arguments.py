"""The commands and flags that there are, and the parsing of a command line."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from absl import flags

from brds.configs import own_code, parsing
from brds.configs.schema import Config
from brds.support.errors import BrdsError, first_line, suggest


class Command(NamedTuple):
    summary: str
    flags: tuple[str, ...]
    aliases: Mapping[str, str] = {}  # Short flags for config fields.
    operands: tuple[str, ...] = ()
    may_omit_operands: bool = False


_STAGE = ("workdir", "config")
_INPUTS = ("inputs", "columns", "assume")
_HOSTS = ("distributed", "coordinator", "num_processes", "process_id")
_WIDTHS = ("bits", "weight_bits", "activation_bits")
_GOALS = {name: f"search.{name}" for name in ("sparsity", "tolerance", "minimise")}
_GOALS |= {name: f"hw.{name}" for name in (*_WIDTHS, "device", "mhz", "steps_per_second")}
_READING = {name: f"data.{name}" for name in ("columns", "assume")}
_JUDGING = {name: f"model.{name}" for name in ("scope", "head", "metric")}
_JUDGING |= {"labels": "data.labels", **_READING}
_DESIGN = (*_WIDTHS, "lanes_x", "lanes_h", "multipliers", "engines", "segments")
_TARGET = ("device", "dsps", "brams", "luts", "mhz", "watts", "steps_per_second")
LAUNCH_FLAGS = (
    *("root", "set", "grid", "dense_from"),
    *("executor", "jobs", "slurm", "tpu", "dry_run", "gather_only"),
)
COMMANDS = {
    "run": Command(
        "Every stage; run it again to resume.", (*_STAGE, "dense_from", *_HOSTS), _GOALS | _READING
    ),
    "train": Command("Train the dense model.", (*_STAGE, *_HOSTS), _READING),
    "search": Command(
        "Prune it, at the best pair of ratios.",
        (*_STAGE, "dense_from", *_HOSTS),
        {"sparsity": _GOALS["sparsity"]},
    ),
    "emulate": Command(
        "Calibrate and score the fixed-point model, or run it on your own inputs.",
        (*_STAGE, "bundle", *_INPUTS, "outputs", "trace", "trace_step", "trace_sequence"),
    ),
    "export": Command("Write the memory images and the RTL to WORKDIR/hw.", _STAGE),
    "verify": Command(
        "Simulate the RTL against the emulator.", ("workdir", "bundle", *_INPUTS, "simulator")
    ),
    "synth": Command(
        "Synthesise the RTL; for an ECP5, place and route it to a bitstream.",
        ("workdir", "bundle", "board", "baud", "lpf", "package", "speed", "seed"),
        {"device": "hw.device", "mhz": "hw.mhz"},
    ),
    "board": Command(
        "Stream inputs through a board's serial port, and compare with the emulator.",
        ("workdir", "bundle", "port", "baud", *_INPUTS, "outputs", "load", "simulate", "simulator"),
    ),
    "report": Command("Write WORKDIR/report.html from results.json.", ("workdir",)),
    "data": Command("Read a data set and print its sizes as JSON.", _STAGE, _READING),
    "estimate": Command(
        "Cycles and resources of a shape, with no model.",
        ("config", "input_size", "keep_x", "keep_h", "json"),
        {
            "hidden_size": "model.hidden_size",
            "layers": "model.layers",
            "sparsity": "search.sparsity",
        }
        | {name: f"hw.{name}" for name in (*_DESIGN, *_TARGET)},
    ),
    "inspect": Command(
        "List the recurrent layers and the graph in a model file.", (), operands=("model",)
    ),
    "compress": Command(
        "Every stage, on your own model and samples of its inputs.",
        (*_STAGE, "dense_from"),
        {"layers": "model.names", **_JUDGING, **_GOALS},
        operands=("model", "inputs"),
    ),
    "example": Command(
        "Write a small Keras model and samples, to try compress on.", (), operands=("folder",)
    ),
    "launch": Command(
        "Run a study's file, or a grid over a --config, and tabulate the results.",
        ("config", "arg", "stop_after_search", *LAUNCH_FLAGS),
        operands=("study",),
        may_omit_operands=True,
    ),
    "check": Command(
        "Hold this machine's devices against its CPU, and time a sweep step.",
        ("candidates", "units"),
    ),
}

FIELDS = dict(parsing.options(Config))
FLAGS: dict[str, tuple[type, str]] = {
    "workdir": (str, "The folder that holds a run."),
    "config": (str, "A preset, or a Python file with get_config(); by default, the workdir's."),
    "dense_from": (str, "Another workdir, whose dense model and config to start from."),
    "distributed": (bool, "Join the other hosts, which JAX finds on Slurm, Open MPI or TPU."),
    "coordinator": (str, "Or join them by hand: HOST:PORT of process 0."),
    "num_processes": (int, "How many processes there are, with --coordinator."),
    "process_id": (int, "Which of them this is, from 0."),
    "bundle": (str, "An exported bundle to run, in place of the workdir's."),
    "inputs": (
        str,
        "A CSV, a WAV, or NumPy arrays of (batch, time, X) or (time, X): floats, or integer words.",
    ),
    "columns": (str, FIELDS["data.columns"].help),
    "assume": (str, FIELDS["data.assume"].help),
    "outputs": (
        str,
        "The .npy, .npz, .csv or .wav for the last h, or a head's outputs, in the inputs' form.",
    ),
    "trace": (str, "The CSV to write every intermediate word of one step to."),
    "trace_step": (int, "The step to trace, from 0; of the golden vectors if there are no inputs."),
    "trace_sequence": (int, "The sequence of the inputs to trace, from 0."),
    "simulator": (str, "icarus or verilator; by default, the quicker of those installed."),
    "board": (str, "ulx3s, ulx3s_v316, or custom with your --lpf: adds a PLL and a serial port."),
    "baud": (
        int,
        "The serial port's rate; by default 1000000, or that of the workdir's bitstream.",
    ),
    "port": (str, "The board's serial port, such as /dev/ttyUSB0 or COM3."),
    "load": (bool, "First send the bundle's weights to the board."),
    "simulate": (bool, "Simulate the board's top level, in place of a real one."),
    "lpf": (str, "Your board's pins, as an LPF file; by default, the placer chooses them."),
    "package": (str, "The ECP5's package; by default, CABGA381."),
    "speed": (int, "Its speed grade: 6, the default and slowest, 7 or 8."),
    "seed": (int, "The placer's first seed; by default, 0."),
    "input_size": (int, "X of the first layer."),
    "keep_x": (int, "Stored weights in a row of W_x; by default, what the sparsity leaves."),
    "keep_h": (int, "Stored weights in a row of W_h; by default, what the sparsity leaves."),
    "json": (bool, "Print JSON."),
    "candidates": (str, "The numbers of candidates to time; by default, 1,4,16,64."),
    "units": (int, "H of the two layers that are timed; by default, 128."),
    "root": (str, "The folder for the workdirs, the CSVs and the plot."),
    "arg": (list, "An argument of the study's get_study(), as NAME=VALUE."),
    "stop_after_search": (bool, "Build no hardware, except for points that set a field of hw."),
    "set": (list, "An override for every point, as FIELD=VALUE."),
    "grid": (list, "An axis, as FIELD=VALUE,VALUE,..."),
    "executor": (str, "Where jobs run: local, the default, slurm or tpu."),
    "jobs": (int, "Local jobs at once; by default, 1."),
    "slurm": (list, "An option of sbatch or submitit, as time=10:00:00."),
    "tpu": (str, "The TPU VM, as ZONE/NAME."),
    "dry_run": (bool, "Show the plan and do nothing."),
    "gather_only": (bool, "Write the CSVs and the plot of what is finished."),
}
GENERAL = ("help", "h", "helpfull", "version", "debug")


def define(name: str, kind: type, help: str, values: flags.FlagValues) -> None:
    """Adds a flag with no default to `values`. One of the kind `list` may be repeated."""
    definers: dict[type, Any] = {
        int: flags.DEFINE_integer,
        bool: flags.DEFINE_boolean,
        list: flags.DEFINE_multi_string,
    }
    definers.get(kind, flags.DEFINE_string)(name, None, help, flag_values=values)


def _define_flags(argv: Sequence[str]) -> flags.FlagValues:
    """Returns flags in a registry of our own, since libraries fill absl's global one."""
    values = flags.FlagValues()
    kinds = {name: kind for name, (kind, _) in FLAGS.items()}
    kinds |= dict.fromkeys(GENERAL, bool) | {
        name: str for c in COMMANDS.values() for name in c.aliases
    }
    # The config converts and checks its own values, the same for flags as for files.
    kinds |= {f"config.{name}": bool if f.kind is bool else str for name, f in FIELDS.items()}
    # A user's own code declares more, which are checked when it is loaded.
    given = (word.partition("=")[0].removeprefix("--config.") for word in argv)
    kinds |= {f"config.{name}": str for name in given if own_code.DECLARED_FIELD.fullmatch(name)}
    for name, kind in kinds.items():
        define(name, kind, name, values)
    return values


def parse(argv: Sequence[str]) -> tuple[list[str], dict[str, Any]]:
    """Returns the words of a command line that are not flags, and the flags that it gives."""
    values = _define_flags(argv)
    try:
        words = values(["brds", *argv])[1:]
    except flags.UnrecognizedFlagError as error:
        known = [f"--{name}" for name in values]
        name = f"--{error.flagname}"
        leaf = error.flagname.rpartition(".")[2]
        ending = [f"--config.{field}" for field in FIELDS if f".{field}".endswith(f".{leaf}")]
        fix = suggest(name, known, "brds --helpfull lists them")
        fix = f"did you mean {' or '.join(ending)}?" if ending else fix
        raise BrdsError(f"there is no flag or config field {name}; {fix}") from error
    except flags.Error as error:
        raise BrdsError(f"{first_line(error)}; see brds --help") from error
    return words, {name: values[name].value for name in values if values[name].present}
