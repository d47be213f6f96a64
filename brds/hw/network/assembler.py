"""Running a network on addresses in place of words, which writes down its program."""

import dataclasses
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np

from brds.hw.network.fixed import Fixed, FixedOps
from brds.hw.network.instructions import Instruction, Line, Operation, Target
from brds.hw.network.quantised import INPUT, QuantisedNetwork
from brds.nn.network import places
from brds.nn.network.ops import Step

# Addresses are places in buffers, which have no room yet. This one stands for all other memories.
CONSTANTS = places.INPUT + 1
_NO_ADDEND = places.of(CONSTANTS, 1, 1)  # The first constant is 0.
_UNREAD = _NO_ADDEND
_COPY = Instruction(Operation.AFFINE, constant=1)


@dataclasses.dataclass
class Body:
    """Lines that are done in turn for each iteration."""

    owner: str  # The block.
    lines: list[Line] = dataclasses.field(default_factory=list)
    matrices: dict[int, str] = dataclasses.field(default_factory=dict)  # By their lines.
    accumulates: bool = False  # An iteration reads the results of the one before.


@dataclasses.dataclass
class Program:
    """What one engine does, and the contents of its memories but the weights'.

    Attributes:
      opening: the bodies that only a sequence's first step has.
      tables: the signals that they make.
      constant_counts, table_counts: what each block has added to those memories.
    """

    opening: list[Body] = dataclasses.field(default_factory=list)
    bodies: list[Body] = dataclasses.field(default_factory=list)
    constants: list[int] = dataclasses.field(default_factory=lambda: [0])
    scales: list[int] = dataclasses.field(default_factory=list)
    tables: list[str] = dataclasses.field(default_factory=list)
    constant_counts: Counter[str] = dataclasses.field(default_factory=Counter)
    table_counts: Counter[str] = dataclasses.field(default_factory=Counter)

    def lines(self) -> list[Line]:
        """Returns the lines of all its bodies."""
        return [line for body in (*self.opening, *self.bodies) for line in body.lines]

    def add_sending(self, values: np.ndarray) -> None:
        """Adds a last body, which sends the values at these addresses to the output stream."""
        line = _line(_COPY._replace(target=Target.OUTPUT), values, None, _UNREAD)
        self.bodies.append(Body(self.bodies[-1].owner, [line]))

    def add_zero(self) -> None:
        """Adds a first body that writes the value 0, if any line reads it."""
        if any((line.addresses[:2] == places.ZERO).any() for line in self.lines()):
            line = _line(Instruction(Operation.AFFINE), _UNREAD, None, places.ZERO)
            self.bodies.insert(0, Body(self.bodies[0].owner, [line]))


def _line(instruction: Instruction, a: Any, b: Any, y: Any, iterations: int = 0) -> Line:
    b = _NO_ADDEND if b is None else b
    parts = np.broadcast_arrays(a, b, y, np.zeros((iterations or 1, 1), int))[:3]
    is_constant = int(places.sources(b.flat[0]) == CONSTANTS)
    return Line(instruction._replace(b_is_constant=is_constant), np.stack(parts))


class Assembler(FixedOps):
    """Writes a network's programs as it is made. Each block in `cuts` starts another engine's.

    Attributes:
      sizes: those of the buffers, by their numbers.
      states: the buffers that outlive a step.
      copies: for the buffer that holds what a loop carried after each iteration, that which it
        was carried in. If only the last iteration's is read, the other buffer will do.
    """

    def __init__(self, network: QuantisedNetwork, cuts: Collection[str]) -> None:
        super().__init__(network)
        self.sizes = {places.ZERO: 1, places.INPUT: network.graph.inputs, CONSTANTS: 0}
        self.programs, self._cuts = [Program()], cuts
        self.states, self.copies = {places.ZERO}, dict[int, int]()
        self._owner, self._iterations = "", 0  # There are none outside a recurrence.
        x = Fixed(places.of(places.INPUT, 1, network.graph.inputs), network.formats[INPUT])
        outputs, _ = network.graph.run(self, x, self._enter)
        self.output_frac = outputs.frac
        self._program.add_sending(outputs.words)

    @property
    def _program(self) -> Program:
        return self.programs[-1]

    def _enter(self, block: str) -> None:
        self._owner = block
        if block in self._cuts:
            self.programs.append(Program())

    def _buffer(self, count: int, width: int) -> np.ndarray:
        self.sizes[number := len(self.sizes)] = count * width
        return places.of(number, count, width)

    def _results(self, count: int, width: int) -> np.ndarray:
        return self._buffer(1 if self._iterations else count, width)

    def _open_body(self) -> Body:
        if not self._iterations:
            self._program.bodies.append(Body(self._owner))
        return self._program.bodies[-1]

    def _emit(self, instruction: Instruction, a: Any, b: Any, y: Any = None) -> np.ndarray:
        y = self._results(*a.shape) if y is None else y
        self._open_body().lines.append(_line(instruction, a, b, y, self._iterations))
        return np.asarray(y)

    def _copy(self, source: np.ndarray, y: np.ndarray) -> None:
        if places.sources(source.flat[0]) == CONSTANTS:
            self._emit(Instruction(Operation.AFFINE), _UNREAD, source, y)
        else:
            self._emit(_COPY, source, None, y)

    def _take(self, parts: Sequence[np.ndarray], numbers: np.ndarray) -> np.ndarray:
        return np.concatenate([*parts, [places.ZERO]], None)[numbers]

    def _constant(self, words: np.ndarray) -> np.ndarray:
        if not words.any():
            return np.broadcast_to(_NO_ADDEND, (1, len(words)))
        addresses = places.of(CONSTANTS, 1, len(words)) + len(self._program.constants)
        self._program.constants += words.tolist()
        self._program.constant_counts[self._owner] += len(words)
        return addresses

    def _affine(self, a: np.ndarray, constant: int, shift: int, b: np.ndarray | None) -> np.ndarray:
        return self._emit(Instruction(Operation.AFFINE, constant=constant, shift=shift), a, b)

    def _product(self, a: np.ndarray, b: np.ndarray, shift: int) -> np.ndarray:
        return self._emit(Instruction(Operation.PRODUCT, shift=shift), a, b)

    def _maximum(self, a: np.ndarray, b: np.ndarray | None) -> np.ndarray:
        return self._emit(Instruction(Operation.MAXIMUM), a, b)

    def _table(self, signal: str, a: np.ndarray) -> np.ndarray:
        if signal not in self._program.tables:
            self._program.tables.append(signal)
            self._program.table_counts[self._owner] += 1
        table = self.network.tables[signal]
        middle = self._program.tables.index(signal) * len(table.a) + len(table.a) // 2
        fields = {"shift": table.shift, "segment_shift": table.segment_shift, "constant": middle}
        return self._emit(Instruction(Operation.TABLE, **fields), a, None)

    def _matrix(
        self, name: str, x: np.ndarray, narrowing: tuple[int, int], shift: int, rectified: bool
    ) -> np.ndarray:
        matrix, body = self.network.matrices[name], self._open_body()
        rows, y = len(matrix.scales), self._results(len(x), len(matrix.scales))
        gather = _COPY._replace(target=Target.OPERANDS, constant=narrowing[0], shift=narrowing[1])
        scales = places.of(CONSTANTS, 1, rows) + len(self._program.scales)
        bias = None if matrix.bias is None else self._constant(matrix.bias)
        self._program.scales += matrix.scales.tolist()
        product = Instruction(Operation.MATRIX, rectified=int(rectified), shift=shift)
        body.lines += [
            _line(gather, x, None, places.of(CONSTANTS, 1, matrix.width), self._iterations),
            _line(product, scales, bias, y, self._iterations),
        ]
        body.matrices[len(body.lines) - 1] = name
        return y

    def _reduce(self, x: np.ndarray, each_term: tuple[int, int] | None) -> np.ndarray:
        constant, shift = each_term or (1, 0)
        scaled = Instruction(Operation.AFFINE, constant=constant, shift=shift)
        y, further = (
            self._emit(scaled, x[0], None),
            scaled if each_term else Instruction(Operation.MAXIMUM),
        )
        if len(x) - 1 <= len(y):
            for term in x[1:]:
                self._emit(further, term, y, y)
            return y
        for position, own in enumerate(y):  # Each is a loop, since a result waits for the last.
            self._emit(further, x[1:, position], own, own)
            self._program.bodies[-1].accumulates = True
        return y

    def _scan(
        self,
        step: Step,
        start: Sequence[Fixed],
        x: Fixed,
        prepare: Callable[[Fixed], Fixed],
        state: str | None,
    ) -> Sequence[np.ndarray]:
        carried = [Fixed(self._buffer(*part.shape), part.frac) for part in start]
        for first, own in zip(start, carried, strict=True):
            self._copy(first.words, own.words)
            if state is not None:
                self._program.opening.append(self._program.bodies.pop())
                self.states.add(int(places.sources(own.words.flat[0])))
        self._program.bodies.append(Body(self._owner, accumulates=True))
        self._iterations, each = x.shape[0], []
        for new, own in zip(step(carried, prepare(x)), carried, strict=True):
            each.append(self._buffer(x.shape[0], own.shape[1]))
            self._copy(new.words, own.words)
            self._copy(own.words, each[-1])
            self.copies[len(self.sizes) - 1] = int(places.sources(own.words.flat[0]))
        self._iterations = 0
        return each
