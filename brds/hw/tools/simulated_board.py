"""A board's top level in a simulator, with its serial port on a pseudo-terminal."""

import contextlib
import os
import select
import subprocess
import tempfile
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO

from brds.hw import bundle
from brds.hw.bundle import naming
from brds.hw.bundle.sources import kit, project
from brds.hw.tools import simulators
from brds.support.errors import BrdsError

Line = Callable[[bytes], bytes]  # What a cable does to the bytes that cross it.


def _to_board(terminal: int, pins: IO[bytes], line: Line, stopped: threading.Event) -> None:
    with contextlib.suppress(OSError):
        while not stopped.is_set():
            if select.select([terminal], [], [], 0.1)[0]:
                pins.write(line(os.read(terminal, 4096)))
                pins.flush()
    stopped.wait()
    os.close(terminal)  # So that the host hears of a simulator that has died.


def _from_board(pins: IO[bytes], terminal: int, line: Line, stopped: threading.Event) -> None:
    unfinished = b""
    while printed := os.read(pins.fileno(), 2**16):
        *rows, unfinished = (unfinished + printed).split(b"\n")
        with contextlib.suppress(OSError):
            os.write(terminal, line(bytes(int(row, 16) for row in rows if len(row) == 2)))
    stopped.set()


@contextlib.contextmanager
def _on_a_terminal(command: list[str], folder: Path, line: Line) -> Iterator[str]:
    import tty  # Windows has none.

    (ours, theirs), stopped = os.openpty(), threading.Event()
    tty.setraw(theirs)
    os.set_blocking(ours, False)  # As on a cable, bytes that nobody reads hold nothing up.
    process = subprocess.Popen(command, cwd=folder, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    relays = (
        threading.Thread(target=_to_board, args=(ours, process.stdin, line, stopped)),
        threading.Thread(target=_from_board, args=(process.stdout, ours, line, stopped)),
    )
    for relay in relays:
        relay.start()
    try:
        yield os.ttyname(theirs)
    finally:
        process.kill()
        for relay in relays:
            relay.join()
        with contextlib.suppress(BrokenPipeError), process:
            os.close(theirs)


@contextlib.contextmanager
def running(source: Path, simulator: str, line: Line = bytes) -> Iterator[str]:
    """Simulates a bundle's board, and yields the name of its serial port."""
    if os.name != "posix":
        raise BrdsError("a simulated board needs a pseudo-terminal; use WSL, or brds verify")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch, "bundle")
        bundle.copy_for_tools(source, folder)
        top = f"{naming.name_of(folder)}_board_testbench"
        command = simulators.build(simulator, folder, top, (project.FOLDER, kit.BOARD))
        with _on_a_terminal(command, folder, line) as port:
            yield port
