"""Looking things up in an ONNX graph and the graphs nested in it."""

import copy
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from typing import Any

import numpy as np

from brds.support.errors import require

OPERATORS = ("LSTM", "GRU")
_FOLDABLE = {"Constant", "Identity", "Slice", "Concat", "Split", "Gather", "Add", "Mul", "Cast"}
_FOLDABLE |= {"Squeeze", "Unsqueeze", "Reshape", "Transpose"}


def subgraphs(node: Any) -> Iterator[Any]:
    """Yields the graphs in a node's attributes, such as an If's branches or a Loop's body."""
    for attribute in node.attribute:
        yield from [attribute.g] if attribute.HasField("g") else attribute.graphs


def set_nodes(graph: Any, nodes: Iterable[Any]) -> None:
    """Replaces a graph's nodes by copies of `nodes`, which may be its own."""
    nodes = list(map(copy.deepcopy, nodes))
    del graph.node[:]
    graph.node.extend(nodes)


def remove_named(items: Any, names: Collection[str]) -> None:
    """Removes those of a graph's inputs, initializers or declared shapes that have these names."""
    for place in reversed(range(len(items))):
        if items[place].name in names:
            del items[place]


class Scope:
    """One graph, by default the model's main one. Names that it lacks are the outer graph's."""

    def __init__(
        self, model: Any, graph: Any = None, outer: "Scope | None" = None, owner: Any = None
    ) -> None:
        self.onnx, graph = require("onnx", "onnx"), model.graph if graph is None else graph
        self.model, self.graph, self.outer, self.owner = model, graph, outer, owner
        self._initializers = {tensor.name: tensor for tensor in graph.initializer}
        self._producers = {output: node for node in graph.node for output in node.output if output}
        self._inputs = {value.name for value in graph.input}
        self._constants = set(self._initializers)
        self._passed_in = dict(self._invariants())
        self._constants |= {
            name for name, given in self._passed_in.items() if outer and outer.is_constant(given)
        }
        for node in graph.node:
            is_foldable = node.op_type in _FOLDABLE and node.domain in ("", "ai.onnx")
            if is_foldable and all(self.is_constant(name) for name in node.input if name):
                self._constants |= set(node.output)

    def carried(self) -> Iterator[tuple[str, str, str]]:
        """Yields the names (initial value, input, output) of each value that a loop carries."""
        if self.owner is not None and self.owner.op_type in ("Loop", "Scan"):
            is_loop = self.owner.op_type == "Loop"
            inputs = [value.name for value in self.graph.input]
            scanned = 0 if is_loop else self.attributes(self.owner)["num_scan_inputs"]
            outputs = [value.name for value in self.graph.output][is_loop:]
            places = slice(2 * is_loop, len(inputs) - scanned)
            yield from zip(self.owner.input[places], inputs[places], outputs, strict=False)

    def _invariants(self) -> Iterator[tuple[str, str]]:
        """Yields the names (input, initial value) of the carried values that never change."""
        for first, name, output in self.carried():
            node = self._producers.get(output)
            if name in (output, node and node.op_type == "Identity" and node.input[0]):
                yield name, first

    def passed_in(self, name: str) -> tuple["Scope", str]:
        """Returns the scope and name of a tensor, outside any loops that carry it unchanged."""
        home = self.home(name)
        if home.outer and name in home._passed_in:
            return home.outer.passed_in(home._passed_in[name])
        return home, name

    def is_constant(self, name: str) -> bool:
        """Returns whether a tensor is stored, or can be folded from stored ones."""
        return name in self.home(name)._constants

    def walk(self) -> Iterator[tuple["Scope", Any]]:
        """Yields every node with its scope, including those inside If, Loop and Scan."""
        for node in self.graph.node:
            yield self, node
            for graph in subgraphs(node):
                yield from Scope(self.model, graph, self, node).walk()

    def scopes(self) -> list["Scope"]:
        """Returns this scope and all that are nested in it."""
        return list({id(scope): scope for scope, _ in self.walk()}.values())

    def uses(self) -> Counter[str]:
        """Counts the nodes that read each tensor. Being a graph's output counts as a use."""
        given = Counter(output.name for scope in self.scopes() for output in scope.graph.output)
        return given + Counter(name for _, node in self.walk() for name in node.input)

    def home(self, name: str) -> "Scope":
        """Returns the scope that defines a tensor: this one, or one around it."""
        mine = name in self._initializers or name in self._producers or name in self._inputs
        return self if mine or self.outer is None else self.outer.home(name)

    def initializer(self, name: str) -> Any:
        """Returns the initializer of this name, or None."""
        return self.home(name)._initializers.get(name)

    def producer(self, name: str) -> Any:
        """Returns the node that computes a tensor, or None."""
        return self.home(name)._producers.get(name)

    def stored_tensors(self) -> list[tuple[str, Any]]:
        """Returns the name and TensorProto of each initializer and Constant node."""
        constants = (node for node in self.graph.node if node.op_type == "Constant")
        return [*self._initializers.items(), *((n.output[0], n.attribute[0].t) for n in constants)]

    def fill_value(self, node: Any) -> np.ndarray:
        """Returns the value with which a ConstantOfShape node fills its output."""
        fill = self.attributes(node).get("value")
        return np.zeros(1) if fill is None else self.onnx.numpy_helper.to_array(fill)

    def attributes(self, node: Any) -> dict[str, Any]:
        """Returns a node's attributes as Python values, by name."""
        return {a.name: self.onnx.helper.get_attribute_value(a) for a in node.attribute}

    def constant(self, name: str) -> np.ndarray | None:
        """Returns a tensor's value if `is_constant`, and otherwise None."""
        if not self.is_constant(name):
            return None
        home, name = self.passed_in(name)
        if (tensor := home.initializer(name)) is not None:
            return self.onnx.numpy_helper.to_array(tensor)
        node = home.producer(name)
        return self.evaluate(node, {n: home.constant(n) for n in node.input if n}, name)

    def evaluate(self, node: Any, inputs: dict[str, Any], name: str) -> np.ndarray:
        """Runs one node on these inputs, and returns its output `name`."""
        return self.outputs_of(node, inputs)[list(node.output).index(name)]

    def outputs_of(self, node: Any, inputs: dict[str, Any]) -> list[np.ndarray]:
        """Runs one node on these inputs, and returns all its outputs."""
        helper, reference = self.onnx.helper, require("onnx.reference", "onnx")
        ends = (
            [helper.make_empty_tensor_value_info(n) for n in names]
            for names in (inputs, node.output)
        )
        alone = helper.make_model(
            helper.make_graph([node], "fold", *ends), opset_imports=self.model.opset_import
        )
        return list(map(np.asarray, reference.ReferenceEvaluator(alone).run(None, inputs)))

    def _axes(self, node: Any) -> list[int] | None:
        axes = self.constant(node.input[1]) if node.input[1:] else self.attributes(node).get("axes")
        return None if axes is None else [int(axis) for axis in np.ravel(axes)]

    def _shape(self, node: Any) -> list[int]:
        """Returns the target shape of a Reshape node, or [] if that is not constant."""
        shape = self.constant(node.input[1]) if node and node.op_type == "Reshape" else None
        return [] if shape is None else shape.tolist()

    def _reshaped_axes(self, reshape: Any, lstm: Any) -> list[str] | None:
        """Returns the axes after a Reshape that may transpose one step or one sequence."""
        attributes, shape = self.attributes(lstm), self._shape(reshape)
        given = self._shape(self.producer(lstm.input[0]))[:2]
        if 1 not in given or 1 not in shape[:2] or shape[2:] != [attributes.get("hidden_size")]:
            return None
        axes = "BT" if attributes.get("layout") else "TB"
        return [*(axes if given.index(1) == shape.index(1) else axes[::-1]), "H"]

    def sequence_source(self, name: str) -> tuple[str, str] | None:
        """Returns the LSTM output that `name` only rearranges, and its axes; or else None.

        The axes are letters: T for time, B for batch, H for hidden, and 1 or 2 for an axis of that
        size. They are followed since a model may run its next LSTM across the batch instead.
        """
        node = self.producer(name)
        if node is None or name != node.output[0]:
            return None
        if node.op_type in OPERATORS:
            attributes = self.attributes(node)
            order = "BT1H" if attributes.get("layout") else "T1BH"
            has_both = attributes.get("direction") == b"bidirectional"
            return name, order.replace("1", "2") if has_both else order
        known = ("Identity", "Dropout", "Transpose", "Squeeze", "Unsqueeze", "Reshape")
        if node.op_type not in known or not (source := self.sequence_source(node.input[0])):
            return None
        origin, axes = source[0], list(source[1])
        if node.op_type == "Transpose":
            axes = [axes[n] for n in self.attributes(node).get("perm", range(len(axes))[::-1])]
        elif node.op_type == "Unsqueeze":
            places = self._axes(node) or []
            for place in sorted(place % (len(axes) + len(places)) for place in places):
                axes.insert(place, "1")
        elif node.op_type == "Squeeze":
            places = [place % len(axes) for place in self._axes(node) or []]
            axes = [a for n, a in enumerate(axes) if (n not in places if places else a != "1")]
        elif self._shape(node) == [0] * len(axes):
            pass  # It keeps every size, as after a loop from TensorFlow.
        elif node.op_type == "Reshape" and axes[-2:] == ["2", "H"]:
            axes.remove("2")  # The directions go side by side.
        elif node.op_type == "Reshape" and "1" in axes:
            axes.remove("1")  # Exporters reshape to drop the direction's axis.
        elif node.op_type == "Reshape":
            if axes[-1] != "H" or not (moved := self._reshaped_axes(node, self.producer(origin))):
                return None
            axes = moved
        return origin, "".join(axes)
