"""The `brds` command: absl flags in, one function of `commands` called."""

import errno
import io
import os
import re
import sys
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, NoReturn

from absl import flags

import brds
from brds.cli import commands, process
from brds.configs import parsing
from brds.configs.presets import PRESETS
from brds.configs.schema import Config
from brds.support import hosts
from brds.support.errors import BrdsError, first_line, suggest


class Command(NamedTuple):
    summary: str
    flags: tuple[str, ...]
    aliases: Mapping[str, str] = {}  # Short flags for config fields.
    operands: tuple[str, ...] = ()


_STAGE = ("workdir", "config")
_HOSTS = ("distributed", "coordinator", "num_processes", "process_id")
_GOALS = {"sparsity": "search.sparsity", "tolerance": "search.tolerance", "bits": "hw.bits"}
_DESIGN = ("bits", "lanes_x", "lanes_h", "multipliers", "engines", "segments")
_TARGET = ("device", "dsps", "brams", "mhz", "watts")
COMMANDS = {
    "run": Command(
        "Every stage; run it again to resume.", (*_STAGE, "dense_from", *_HOSTS), _GOALS
    ),
    "train": Command("Train the dense model.", (*_STAGE, *_HOSTS)),
    "search": Command("Prune it, at the best pair of ratios.", (*_STAGE, "dense_from", *_HOSTS)),
    "emulate": Command(
        "Calibrate and score the fixed-point model, or run it on your own inputs.",
        (*_STAGE, "bundle", "inputs", "outputs", "trace", "trace_step", "trace_sequence"),
    ),
    "export": Command("Write the memory images and the RTL to WORKDIR/hw.", _STAGE),
    "verify": Command(
        "Simulate the RTL against the emulator.", ("workdir", "bundle", "inputs", "simulator")
    ),
    "report": Command("Write WORKDIR/report.html from results.json.", ("workdir",)),
    "data": Command("Read a data set and print its sizes as JSON.", _STAGE),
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
    "inspect": Command("List the LSTMs in a model file.", (), operands=("model",)),
    "compress": Command(
        "Every stage, on your own LSTM and samples of its inputs.",
        (*_STAGE, "dense_from"),
        {"layers": "model.names", **_GOALS},
        operands=("model", "inputs"),
    ),
}

FLAGS: dict[str, tuple[type, str]] = {
    "workdir": (str, "The folder that holds a run."),
    "config": (str, "A preset, or a Python file with get_config(); by default, the workdir's."),
    "dense_from": (str, "Another workdir, whose dense model and config to start from."),
    "distributed": (bool, "Join the other hosts, which JAX finds on Slurm, Open MPI or TPU."),
    "coordinator": (str, "Or join them by hand: HOST:PORT of process 0."),
    "num_processes": (int, "How many processes there are, with --coordinator."),
    "process_id": (int, "Which of them this is, from 0."),
    "bundle": (str, "An exported bundle to run, in place of the workdir's."),
    "inputs": (str, "A .npy of (batch, time, X) or (time, X): floats, or integer words."),
    "outputs": (str, "The .npy to write the last layer's h to, in the same form as the inputs."),
    "trace": (str, "The CSV to write every intermediate word of one step to."),
    "trace_step": (int, "The step to trace, from 0; of the golden vectors if there are no inputs."),
    "trace_sequence": (int, "The sequence of the inputs to trace, from 0."),
    "simulator": (str, "icarus or verilator; by default, the quicker of those installed."),
    "input_size": (int, "X of the first layer."),
    "keep_x": (int, "Stored weights in a row of W_x; by default, what the sparsity leaves."),
    "keep_h": (int, "Stored weights in a row of W_h; by default, what the sparsity leaves."),
    "json": (bool, "Print JSON."),
}
_GENERAL = ("help", "h", "helpfull", "version", "debug")
_FIELDS = dict(parsing.options(Config))


def _define_flags() -> flags.FlagValues:
    """A registry of our own, since imported libraries fill the global one with theirs."""
    values = flags.FlagValues()
    define: dict[type, Any] = {int: flags.DEFINE_integer, bool: flags.DEFINE_boolean}
    kinds = {name: kind for name, (kind, _) in FLAGS.items()}
    kinds |= dict.fromkeys(_GENERAL, bool) | {
        name: str for c in COMMANDS.values() for name in c.aliases
    }
    # The config converts and checks its own values, the same for flags as for files.
    kinds |= {f"config.{name}": bool if f.kind is bool else str for name, f in _FIELDS.items()}
    for name, kind in kinds.items():
        define.get(kind, flags.DEFINE_string)(name, None, name, flag_values=values)
    return values


def _rows(rows: dict[str, str], indent: int) -> str:
    hang = " " * (indent + 2)
    return "\n".join(
        textwrap.fill(f"  {name:<{indent - 1}} {text}", 100, subsequent_indent=hang)
        for name, text in rows.items()
    )


def _usage(command: str) -> str:
    return " ".join(["brds", command, *map(str.upper, COMMANDS[command].operands)])


def _help(command: str | None, full: bool) -> str:
    if command:
        rows = {f"--{name}": FLAGS[name][1] for name in COMMANDS[command].flags}
        rows |= {f"--{name}": _FIELDS[f].help for name, f in COMMANDS[command].aliases.items()}
        text = f"{_usage(command)}: {COMMANDS[command].summary}\n\n{_rows(rows, 18)}\n"
    else:
        presets = {name: (make.__doc__ or "").split("\n")[0] for name, make in PRESETS.items()}
        text = (
            "brds prunes an LSTM row by row, emulates its accelerator bit for bit, and exports\n"
            "the memories for an FPGA.\n\n"
            "  brds run --config=quickstart --workdir=runs/a\n"
            "  brds run --config=quickstart --workdir=runs/b --config.data.path=book.txt\n"
            "  brds run --workdir=runs/a --config.hw.bits=10\n"
            "  brds run --workdir=runs/c --dense_from=runs/a --config.search.sparsity=0.95\n"
            "  brds compress model.onnx inputs.npy --workdir=runs/d --tolerance=0.1\n\n"
            f"Commands (brds COMMAND --help gives their flags):\n"
            f"{_rows({name: c.summary for name, c in COMMANDS.items()}, 13)}\n\n"
            f"Presets:\n{_rows(presets, 13)}\n"
        )
    if not full:
        return f"{text}\nOverride any field as --config.FIELD=VALUE; --helpfull lists them."
    rows = {}
    for name, field in _FIELDS.items():
        choices = f" ({' | '.join(field.choices)})" if field.choices else ""
        rows[f"--config.{name}"] = f"{field.help}{choices} Default: {parsing.shown(field.default)}."
    return f"{text}\nConfig fields (a preset changes some defaults):\n{_rows(rows, 36)}"


def _parse(argv: Sequence[str]) -> tuple[list[str], dict[str, Any]]:
    values = _define_flags()
    try:
        words = values(["brds", *argv])[1:]
    except flags.UnrecognizedFlagError as error:
        known = [f"--{name}" for name in values]
        name = f"--{error.flagname}"
        fix = suggest(name, known, "brds --helpfull lists them")
        raise BrdsError(f"there is no flag or config field {name}; {fix}") from error
    except flags.Error as error:
        raise BrdsError(f"{first_line(error)}; see brds --help") from error
    return words, {name: values[name].value for name in values if values[name].present}


def _dispatch(argv: Sequence[str]) -> None:
    words, given = _parse(argv)
    general = {name for name in _GENERAL if given.pop(name, False)}
    if words[:1] == ["help"]:
        words, general = words[1:], general | {"help"}
    if words and words[0] not in COMMANDS:
        raise BrdsError(f"there is no command {words[0]!r}; {suggest(words[0], COMMANDS)}")
    if "version" in general:
        print(f"brds {brds.__version__}")
    elif general - {"debug"} or not (words or given):
        print(_help(words[0] if words else None, full="helpfull" in general))
    elif not words:
        raise BrdsError(f"give a command, one of {', '.join(COMMANDS)}")
    elif extra := words[1 + len(COMMANDS[words[0]].operands) :]:
        raise BrdsError(f"unexpected argument {extra[0]!r}; give it to a flag, as --workdir=DIR")
    elif len(words) <= len(COMMANDS[words[0]].operands):
        raise BrdsError(f"an argument is missing; give {_usage(words[0])}")
    else:
        if "debug" not in general:
            process.silence_libraries()
        _call(words[0], words[1:], given)


def _call(command: str, operands: Sequence[str], given: dict[str, Any]) -> None:
    arguments, overrides, aliases = {}, {}, COMMANDS[command].aliases
    for name, value in given.items():
        if name.split(".")[0] not in (*COMMANDS[command].flags, *aliases):
            raise BrdsError(f"brds {command} does not take --{name}; see brds {command} --help")
        if name.startswith("config.") or name in aliases:
            overrides[aliases.get(name, name.removeprefix("config."))] = value
        else:
            arguments[name] = value
    if "config" in COMMANDS[command].flags:
        arguments["overrides"] = overrides
    process.reuse_freed_memory()
    process.cache_compilations()
    getattr(commands, command)(*operands, **arguments)


def _fail(message: str, status: int = 1) -> NoReturn:
    print(f"brds: {' '.join(message.splitlines())}", file=sys.stderr, flush=True)
    if hosts.count() > 1:
        os._exit(status)  # An orderly exit would wait minutes for the other hosts.
    sys.exit(status)


def _explain(error: Exception) -> str | None:
    """One line for what users can mend; None for our own faults, which keep their traceback."""
    if isinstance(error, BrdsError):
        return str(error)
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return (
            f"the disk is full ({error.strerror}) at {error.filename}; "
            "free some space and run the same command to resume"
        )
    if isinstance(error, OSError) and error.filename:
        return f"cannot use {error.filename} ({error.strerror}); check the path and its permissions"
    if hosts.count() > 1 and re.search("gloo|UNAVAILABLE|DEADLINE", str(error), re.IGNORECASE):
        return "another host has stopped; run the same command on every host to resume"
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        return "out of memory; lower --config.search.chunk, the batch size or the model's size"
    return None


def main(argv: Sequence[str] | None = None) -> None:
    argv = sys.argv[1:] if argv is None else argv
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # File names may outrun the locale.
    try:
        _dispatch(argv)
    except KeyboardInterrupt:
        _fail("interrupted; run the same command to resume", 130)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except Exception as error:
        message = _explain(error)
        if message is None or "--debug" in argv:
            raise
        _fail(f"error: {message}")
