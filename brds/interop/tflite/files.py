"""TFLite models: the fused LSTM, and cells that were unrolled or left in a WHILE."""

from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from brds.interop.found import (
    COMPUTED_STATE,
    REQUANTISED,
    Changes,
    FoundLayer,
    ImportedModel,
    entries,
)
from brds.interop.located import Store, concatenated
from brds.interop.recognition.layers import Unrolled, in_layers, new_tensors, state_tensors
from brds.interop.recognition.steps import Op, Recogniser, Step
from brds.interop.tflite import heads, sequences
from brds.interop.tflite.graph import Operator, Subgraph
from brds.interop.tflite.sequences import Series
from brds.interop.tflite.tensors import Place, Tensors
from brds.nn.activations import TANH, Activation
from brds.nn.cells import Cell
from brds.nn.head import Linear

_FUSED = ("UNIDIRECTIONAL_SEQUENCE_LSTM", "LSTM")
_OTHERS = (
    "BIDIRECTIONAL_SEQUENCE_LSTM",
    "RNN",
    "UNIDIRECTIONAL_SEQUENCE_RNN",
    "BIDIRECTIONAL_SEQUENCE_RNN",
)
_ACTIVATIONS = {0: Activation("linear"), 1: Activation("relu"), 2: Activation("hard_tanh"), 4: TANH}
# The fused operator's inputs, with the gates in our order.
_W_X, _W_H, _BIASES, _W_P = (2, 1, 3, 4), (6, 5, 7, 8), (13, 12, 14, 15), 16
_EXTRAS = {"peepholes": (9, 10, 11), "a projection's bias": (17,), "layer norm": (20, 21, 22, 23)}
# For each kind of operator, the places among its inputs of each matrix and of that one's bias.
_WEIGHTS_AND_BIASES = {kind: list(zip(_W_X, _BIASES, strict=True)) for kind in _FUSED}
_WEIGHTS_AND_BIASES["FULLY_CONNECTED"] = [(1, 2)]
_INPUTS = 24
_FIX = "give the model that it was converted from"


class _Found(NamedTuple):
    graph: Subgraph
    steps: list[Step]
    problem: str | None = None
    reads: Series | None = None  # Only a loop or a fused operator has whole sequences.
    gives: Sequence[Series] = ()


def _fused(graph: Subgraph, operator: Operator) -> _Found:
    """Reads a fused LSTM operator as one step."""
    inputs = [*operator.inputs, *[-1] * _INPUTS]
    options = graph.options(operator)
    function = _ACTIVATIONS.get(options.FusedActivationFunction())
    parts = [
        [part for n in places if (part := graph.constant(inputs[n]))]
        for places in (_W_X, _W_H, _BIASES)
    ]
    w_p = graph.constant(inputs[_W_P])
    faults = {name: any(inputs[n] >= 0 for n in places) for name, places in _EXTRAS.items()}
    is_partial = any(len(part) != 4 for part in parts)
    is_odd_projection = inputs[_W_P] >= 0 and (options.ProjClip() > 0 or not w_p)
    faults |= {
        "coupled gates, or weights that are not stored whole": is_partial,
        "a clipped or computed projection": is_odd_projection,
        "an activation with no table": function is None,
    }
    if (fault := next((name for name, found in faults.items() if found), None)) or not function:
        return _Found(graph, [], f"it has {fault}; {_FIX}")
    clip = options.CellClip() if options.CellClip() > 0 else None
    # Past 9, tanh is 1 in float32.
    output = function if function == TANH and (clip or 0) > 9 else function.clipped(clip)
    cell = Cell(candidate=function, output=output, cell_clip=clip)
    w_x, w_h = map(concatenated, parts[:2])
    biases, h = [[bias] for bias in parts[2]], operator.outputs[-1]
    step = Step(cell, w_x, w_h, biases, inputs[:1], h_before=[], c_before=[], h=h, c=None, w_p=w_p)
    if operator.kind == "LSTM":  # It takes one step.
        return _Found(graph, [step])
    time_first = bool(options.TimeMajor())
    reads = sequences.source(graph, inputs[0], time_first)
    return _Found(graph, [step], None, reads, [Series(graph.number, step.h, time_first)])


def _is_zero_or_fed(graph: Subgraph, tensor: int) -> bool:
    op, _, detail = graph.node(Recogniser(graph).origin(tensor, Op.PART, Op.COPY))
    return op == Op.FED or (op == Op.CONSTANT and not detail.values.any())


def _state_problem(graphs: list[Subgraph], graph: Subgraph, steps: list[Step]) -> str | None:
    """Returns why the steps' initial or carried state is not supported, or None if it is."""
    origin = Recogniser(graph).origin
    own, before = state_tensors(steps, origin)
    first = [(graph, tensor) for tensor in before]
    if graph.number:
        if not set(before) <= set(graph.inputs):
            return f"its loop does not carry its state on unchanged; {_FIX}"
        places = list(map(graph.inputs.index, before))
        if any(origin(graph.outputs[place]) not in own for place in places):
            return f"its loop masks or changes its state; {_FIX}"
        loops = sequences.loops_around(graph, graphs)
        first = [(loop.outer, loop.operator.inputs[place]) for loop in loops for place in places]
    starts_plainly = all(_is_zero_or_fed(*pair) for pair in first)
    return None if starts_plainly else f"{COMPUTED_STATE}, or stored; {_FIX}"


def _search(graphs: list[Subgraph]) -> Iterator[_Found]:
    """Yields each recurrent layer of the model, fused or spelt out."""
    for graph in graphs:
        for operator in graph.operators:
            if operator.kind in _FUSED:
                yield _fused(graph, operator)
            elif operator.kind in _OTHERS:
                yield _Found(graph, [], f"it is a {operator.kind}; {_FIX}")
        for steps in in_layers(Recogniser(graph).steps(list(graph.makers))):
            found = _Found(graph, steps, _state_problem(graphs, graph, steps))
            loops = sequences.loops_around(graph, graphs)
            if len(loops) == len(steps) == 1:
                found = found._replace(reads=loops[0].reads(*steps), gives=loops[0].gives(*steps))
            yield found


def _tied_biases(graphs: list[Subgraph]) -> Iterator[tuple[Place, Place]]:
    """Yields the places of each matrix and of its bias, whose scale is tied to the matrix's."""
    for graph in graphs:
        for kind, inputs, *_ in graph.operators:
            pairs = _WEIGHTS_AND_BIASES.get(kind, ())
            for weights, bias in ((inputs[a], inputs[b]) for a, b in pairs if b < len(inputs)):
                if (first := graph.stored_at(weights)) and (second := graph.stored_at(bias)):
                    yield first, second


def read(content: bytes) -> ImportedModel:
    """Reads a TFLite file's recurrent layers and its head."""
    tensors, store = Tensors(content), Store()
    graphs = [Subgraph(tensors, n, store) for n in tensors.count(tensors.model.SubgraphsLength())]
    operands = ((g.number, n) for g in graphs for op in g.operators for n in op.inputs if n >= 0)
    uses = Counter(tensors.at(place).Buffer() for place in operands)
    layers, writers, made = list[FoundLayer](), {}, dict[Hashable, str]()
    inputs: dict[str, list[Hashable]] = {}  # Each layer's x, as a step's tensor and as a sequence.
    for number, (graph, steps, problem, reads, gives) in enumerate(_search(graphs)):
        name = f"{'gru' if steps and not steps[0].cell.definition.has_c else 'lstm'}{number}"
        if not steps:
            layers.append(FoundLayer(name, problem=problem))
            continue
        writers[name] = Unrolled(steps, store, lambda place: uses[tensors.at(place).Buffer()])
        is_quantised = tensors.scaling(store.key_at(steps[0].w_x.addresses.flat[0]))
        note = REQUANTISED if is_quantised else None
        layers.append(writers[name].layer(name, problem)._replace(note=note))
        inputs[name] = [(graph.number, Recogniser(graph).origin(steps[0].x[0])), reads]
        made |= dict.fromkeys([*((graph.number, step.h) for step in steps), *gives], name)
    for place, layer in enumerate(layers):
        feeders = (made[x] for x in inputs.get(layer.name, ()) if x in made)
        layers[place] = layer._replace(below=next((n for n in feeders if n != layer.name), None))

    def rewrite(changed: Changes) -> bytes:
        pairs = [(writers[n], new) for n, new in changed.items() if not isinstance(new, Linear)]
        copy = bytearray(content)
        Tensors(copy).put(new_tensors(store, pairs), dict(_tied_biases(graphs)))
        return bytes(copy)

    def around(stack: Sequence[str]) -> dict[str, np.ndarray]:
        """Returns the constants that do not change when these layers' weights do."""
        chosen = entries([layer for layer in layers if layer.name in stack])
        halved = jax.tree.map(lambda part: part / 2, chosen)
        pairs = [(writers[name], weights) for name, weights in halved.items()]
        own = {tensors.at(place).Buffer() for place in new_tensors(store, pairs)}
        places = ((g.number, n) for g in graphs for op in g.operators for n in op.inputs if n >= 0)
        buffers = {tensors.at(place).Buffer(): place for place in places}
        stored = {n: tensors.raw(place) for n, place in buffers.items() if n not in own}
        return {
            f"buffer{n}": raw
            for n, raw in stored.items()
            if raw is not None and (raw.dtype.kind == "f" or tensors.scaling(buffers[n]))
        }

    hint = "it looks for the fused LSTM, and for an LSTM's or a GRU's equations"
    return heads.completed(ImportedModel(layers, rewrite, hint, around=around), content)
