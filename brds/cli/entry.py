"""From a command line to one command's function, and from its errors to one line."""

import errno
import io
import os
import re
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

import brds
from brds.cli import commands, compilation_cache, helptext, path_flags, process, spelling
from brds.cli.arguments import COMMANDS, FIELDS, GENERAL, parse
from brds.support import dependencies, hosts, paths, pipes, plugins, stopping
from brds.support.errors import BrdsError, suggest


def _dispatch(argv: Sequence[str]) -> None:
    words, given = parse(spelling.respelt(argv))
    general = {name for name in GENERAL if given.pop(name, False)}
    if words[:1] == ["help"]:
        words, general = words[1:], general | {"help"}
    if words and words[0] not in COMMANDS:
        raise BrdsError(f"there is no command {words[0]!r}; {suggest(words[0], COMMANDS)}")
    takes_config = words[1:] and "config" in COMMANDS[words[0]].flags and "config" not in given
    if takes_config and not COMMANDS[words[0]].operands and spelling.names_a_config(words[1]):
        given["config"] = words.pop(1)
    if "version" in general:
        print(f"brds {brds.__version__}")
    elif general - {"debug"} or not (words or given):
        print(helptext.render(words[0] if words else None, full="helpfull" in general))
    elif not words:
        raise BrdsError(f"give a command, one of {', '.join(COMMANDS)}")
    elif extra := words[1 + len(COMMANDS[words[0]].operands) :]:
        raise spelling.stray(extra[0], COMMANDS[words[0]])
    elif (
        len(words) <= len(COMMANDS[words[0]].operands) and not COMMANDS[words[0]].may_omit_operands
    ):
        raise BrdsError(f"an argument is missing; give {helptext.usage(words[0])}")
    else:
        if "debug" not in general:
            process.silence_libraries()
        _call(words[0], words[1:], given)


def _call(command: str, operands: Sequence[str], given: dict[str, Any]) -> None:
    arguments, overrides, aliases = {}, {}, COMMANDS[command].aliases
    for name, value in given.items():
        if name.split(".")[0] not in (*COMMANDS[command].flags, *aliases):
            fields = [
                f for f in FIELDS if f.endswith(f".{name}") and "config" in COMMANDS[command].flags
            ]
            fix = f"give --config.{fields[0]}" if fields else f"see brds {command} --help"
            raise BrdsError(f"brds {command} does not take --{name}; {fix}")
        if name.startswith("config.") or name in aliases:
            overrides[aliases.get(name, name.removeprefix("config."))] = value
        else:
            arguments[name] = value
    arguments = path_flags.checked(arguments)
    operands = [str(paths.local(operand, "an argument")) for operand in operands]
    if aliases or "config" in COMMANDS[command].flags:
        arguments["overrides"] = overrides
    if command != "launch":  # Its jobs inherit the environment, and may run on other machines.
        process.reuse_freed_memory()
        compilation_cache.enable()
        process.put_keras_on_jax()
    getattr(commands, command)(*operands, **arguments)


def _fail(message: str, status: int = 1) -> NoReturn:
    print(f"brds: {' '.join(message.splitlines())}", file=sys.stderr, flush=True)
    if hosts.count() > 1:
        os._exit(status)  # An orderly exit would wait minutes for the other hosts.
    sys.exit(status)


def _explain(error: Exception) -> str | None:
    """Returns one line for an error that the user can mend, or None for a fault of ours."""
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
    return dependencies.explain(error)


def main(argv: Sequence[str] | None = None) -> None:
    """Runs a command line, and exits with one line if it fails for a reason of the user's."""
    argv = sys.argv[1:] if argv is None else argv
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # File names may outrun the locale.
    with pipes.outliving_readers(), stopping.allowed():
        _run(argv)


def _run(argv: Sequence[str]) -> None:
    try:
        with plugins.blamed():
            _dispatch(argv)
    except KeyboardInterrupt:
        _fail("interrupted; run the same command to resume", 130)
    except stopping.Stopped:
        _fail("stopped at a checkpoint; run the same command to resume", stopping.STATUS)
    except Exception as error:
        message = _explain(error)
        if message is None or "--debug" in argv:
            raise
        _fail(f"error: {message}")
