"""Running a network on addresses in place of words, which writes down its program."""

import dataclasses
from collections import Counter
from collections.abc import Callable, Sequence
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


class Assembler(FixedOps):
    """Writes a network's bodies as it is made.

    Attributes:
      sizes: those of the buffers, by their numbers.
      opening: the bodies that only a sequence's first step has.
      states: the buffers that outlive a step.
      copies: for the buffer that holds what a loop carried after each iteration, that which it
        was carried in. If only the last iteration's is read, the other buffer will do.
      constant_counts, table_counts: what each block has added to those memories.
    """

    def __init__(self, network: QuantisedNetwork) -> None:
        super().__init__(network)
        self.sizes = {places.ZERO: 1, places.INPUT: network.graph.inputs, CONSTANTS: 0}
        self.constants, self.scales, self.tables = [0], list[int](), list[str]()
        self.opening, self.bodies = list[Body](), list[Body]()
        self.states, self.copies = {places.ZERO}, dict[int, int]()
        self.constant_counts, self.table_counts = Counter[str](), Counter[str]()
        self._owner, self._iterations = "", 0  # There are none outside a recurrence.
        x = Fixed(places.of(places.INPUT, 1, network.graph.inputs), network.formats[INPUT])
        outputs, _ = network.graph.run(self, x, lambda name: setattr(self, "_owner", name))
        self.output_frac = outputs.frac
        self._emit(_COPY._replace(target=Target.OUTPUT), outputs.words, None, _UNREAD)
        if any((line.addresses[:2] == places.ZERO).any() for line in self.lines()):
            self._copy(_NO_ADDEND, np.full((1, 1), places.ZERO))
            self.bodies.insert(0, self.bodies.pop())

    def lines(self) -> list[Line]:
        """Returns the lines of all bodies."""
        return [line for body in (*self.opening, *self.bodies) for line in body.lines]

    def _buffer(self, count: int, width: int) -> np.ndarray:
        self.sizes[number := len(self.sizes)] = count * width
        return places.of(number, count, width)

    def _line(self, instruction: Instruction, a: Any, b: Any, y: Any) -> Line:
        b = _NO_ADDEND if b is None else b
        parts = np.broadcast_arrays(a, b, y, np.zeros((self._iterations or 1, 1), int))[:3]
        is_constant = int(places.sources(b.flat[0]) == CONSTANTS)
        return Line(instruction._replace(b_is_constant=is_constant), np.stack(parts))

    def _results(self, count: int, width: int) -> np.ndarray:
        return self._buffer(1 if self._iterations else count, width)

    def _open_body(self) -> Body:
        if not self._iterations:
            self.bodies.append(Body(self._owner))
        return self.bodies[-1]

    def _emit(self, instruction: Instruction, a: Any, b: Any, y: Any = None) -> np.ndarray:
        y = self._results(*a.shape) if y is None else y
        self._open_body().lines.append(self._line(instruction, a, b, y))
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
        addresses = places.of(CONSTANTS, 1, len(words)) + len(self.constants)
        self.constants += words.tolist()
        self.constant_counts[self._owner] += len(words)
        return addresses

    def _affine(self, a: np.ndarray, constant: int, shift: int, b: np.ndarray | None) -> np.ndarray:
        return self._emit(Instruction(Operation.AFFINE, constant=constant, shift=shift), a, b)

    def _product(self, a: np.ndarray, b: np.ndarray, shift: int) -> np.ndarray:
        return self._emit(Instruction(Operation.PRODUCT, shift=shift), a, b)

    def _maximum(self, a: np.ndarray, b: np.ndarray | None) -> np.ndarray:
        return self._emit(Instruction(Operation.MAXIMUM), a, b)

    def _table(self, signal: str, a: np.ndarray) -> np.ndarray:
        if signal not in self.tables:
            self.tables.append(signal)
            self.table_counts[self._owner] += 1
        table = self.network.tables[signal]
        middle = self.tables.index(signal) * len(table.a) + len(table.a) // 2
        fields = {"shift": table.shift, "segment_shift": table.segment_shift, "constant": middle}
        return self._emit(Instruction(Operation.TABLE, **fields), a, None)

    def _matrix(
        self, name: str, x: np.ndarray, narrowing: tuple[int, int], shift: int, rectified: bool
    ) -> np.ndarray:
        matrix, body = self.network.matrices[name], self._open_body()
        rows, y = len(matrix.scales), self._results(len(x), len(matrix.scales))
        gather = _COPY._replace(target=Target.OPERANDS, constant=narrowing[0], shift=narrowing[1])
        scales = places.of(CONSTANTS, 1, rows) + len(self.scales)
        bias = None if matrix.bias is None else self._constant(matrix.bias)
        self.scales += matrix.scales.tolist()
        body.lines += [
            self._line(gather, x, None, places.of(CONSTANTS, 1, matrix.width)),
            self._line(
                Instruction(Operation.MATRIX, rectified=int(rectified), shift=shift),
                scales,
                bias,
                y,
            ),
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
            self.bodies[-1].accumulates = True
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
                self.opening.append(self.bodies.pop())
                self.states.add(int(places.sources(own.words.flat[0])))
        self.bodies.append(Body(self._owner, accumulates=True))
        self._iterations, each = x.shape[0], []
        for new, own in zip(step(carried, prepare(x)), carried, strict=True):
            each.append(self._buffer(x.shape[0], own.shape[1]))
            self._copy(new.words, own.words)
            self._copy(own.words, each[-1])
            self.copies[len(self.sizes) - 1] = int(places.sources(own.words.flat[0]))
        self._iterations = 0
        return each
