"""A board's pins, and the settings of its PLL and its UART."""

import itertools
import re
from typing import NamedTuple

from brds.hw.bundle import naming
from brds.hw.bundle.sources import kit
from brds.support.errors import BrdsError, suggest

OWN, USUAL_BAUD = "custom", 1_000_000
KNOWN = ("ulx3s", "ulx3s_v316")
USUAL_DEVICE = "lfe5u-85f"
_NEEDED, _OPTIONAL = ("clock", "uart_rx", "uart_tx"), ("led", "high")
# An ECP5's PLL, in MHz. ecppll lets its phase detector run slower, but then it may never lock.
# The limits are the data sheet's, as github.com/antonblanchard/microwatt/pull/337 quotes them.
_FASTEST_INPUT, _LEAST_COMPARED, _OSCILLATOR = 400, 10, (400, 800)
_DIVISORS = range(1, 129)
_MOST_OVER, _MOST_BAUD_ERROR, _LEAST_CYCLES_A_BIT = 1.05, 0.02, 8


class Board(NamedTuple):
    name: str
    pins: str  # An LPF file.
    mhz: float  # What the PLL makes.
    baud: int
    parameters: dict[str, int]  # Of brds_board.
    unused_ports: list[str]


def pll_for(reference: float, mhz: float) -> tuple[float, dict[str, int]]:
    """Returns the lowest clock that is no slower than `mhz`, and its settings.

    The phase detector runs at reference / INPUT_DIVISOR, the oscillator at MULTIPLIER times that,
    and the clock at the oscillator's rate over OUTPUT_DIVISOR.
    """
    options = []
    for divisor, multiplier in itertools.product(_DIVISORS, repeat=2):
        oscillator = reference * multiplier / divisor
        if (
            reference / divisor >= _LEAST_COMPARED
            and _OSCILLATOR[0] <= oscillator <= _OSCILLATOR[1]
        ):
            last = min(int(round(oscillator / mhz, 6)), _DIVISORS[-1])
            if last >= 2 and (made := round(oscillator / last, 6)) <= _MOST_OVER * mhz:
                off_centre = abs(oscillator - sum(_OSCILLATOR) / 2)
                options.append((made, divisor, off_centre, multiplier, last))
    if not options or reference > _FASTEST_INPUT:
        raise BrdsError(
            f"an ECP5's PLL cannot make {mhz:g} MHz from {reference:g}; it needs a clock of "
            f"{_LEAST_COMPARED} to {_FASTEST_INPUT} MHz, and a --mhz such as a multiple of that"
        )
    made, divisor, _, multiplier, last = min(options)
    return made, {"INPUT_DIVISOR": divisor, "MULTIPLIER": multiplier, "OUTPUT_DIVISOR": last}


def _cycles_a_bit(mhz: float, baud: int) -> int:
    cycles = round(mhz * 1e6 / baud) if baud > 0 else 0
    if cycles < _LEAST_CYCLES_A_BIT or abs(mhz * 1e6 / cycles / baud - 1) > _MOST_BAUD_ERROR:
        raise BrdsError(f"{mhz:g} MHz cannot make {baud:,} baud; give a --baud such as 115200")
    return cycles


def _statements(pins: str) -> str:
    return re.sub(r"(#|//).*", "", pins)


def _reference(pins: str, source: str) -> float:
    stated = r'FREQUENCY\s+PORT\s+"?clock"?\s+(\d+\.?\d*)\s*(M|K|)HZ'
    if not (found := re.search(stated, _statements(pins), re.IGNORECASE)):
        raise BrdsError(f'{source} does not give the clock; add FREQUENCY PORT "clock" 25 MHZ;')
    return float(found[1]) / {"M": 1, "K": 1e3, "": 1e6}[found[2].upper()]


def choose(name: str, lpf: str | None, pins: str | None, mhz: float, baud: int | None) -> Board:
    """Returns a board with its PLL and UART set for this clock and baud rate.

    `pins` is the text of the file `lpf`, which takes the place of a known board's pins.
    """
    name, baud = name.lower(), USUAL_BAUD if baud is None else baud
    if name not in (*KNOWN, OWN):
        raise BrdsError(f"there is no board {name!r}; {suggest(name, [*KNOWN, OWN])}")
    if pins is None and name == OWN:
        raise BrdsError(f"--board={OWN} needs its pins; give an --lpf with {', '.join(_NEEDED)}")
    pins = naming.shipped(kit.BOARD)[f"{name}.lpf"] if pins is None else pins
    located = re.findall(r'LOCATE\s+COMP\s+"?([^"\s]+)', _statements(pins), re.IGNORECASE)
    if missing := [port for port in _NEEDED if port not in located]:
        raise BrdsError(
            f"{lpf} has no pin for {' or '.join(missing)}; "
            f'add a line such as LOCATE COMP "{missing[0]}" SITE "A1";'
        )
    made, settings = pll_for(_reference(pins, str(lpf)), mhz)
    settings["BAUD_DIVISOR"] = _cycles_a_bit(made, baud)
    return Board(name, pins, made, baud, settings, [p for p in _OPTIONAL if p not in located])
