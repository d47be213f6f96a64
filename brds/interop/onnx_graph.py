"""Looking things up in an ONNX graph and the graphs nested in it."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from brds.support.errors import require

_FOLDABLE = {"Constant", "Identity", "Slice", "Concat", "Split", "Gather", "Add", "Mul", "Cast"}
_FOLDABLE |= {"Squeeze", "Unsqueeze", "Reshape", "Transpose"}


class Scope:
    """One graph. Names that it does not define belong to the graph around it."""

    def __init__(self, model: Any, graph: Any, outer: "Scope | None" = None) -> None:
        self.onnx = require("onnx", "onnx")
        self.model, self.graph, self._outer = model, graph, outer
        self._initializers = {tensor.name: tensor for tensor in graph.initializer}
        self._producers = {output: node for node in graph.node for output in node.output if output}
        self._inputs = {value.name for value in graph.input}

    def walk(self) -> Iterator[tuple["Scope", Any]]:
        """Every node, those inside If, Loop and Scan included."""
        for node in self.graph.node:
            yield self, node
            for attribute in node.attribute:
                for graph in [attribute.g] if attribute.HasField("g") else attribute.graphs:
                    yield from Scope(self.model, graph, self).walk()

    def uses(self) -> Counter[str]:
        return Counter(name for _, node in self.walk() for name in node.input)

    def home(self, name: str) -> "Scope":
        mine = name in self._initializers or name in self._producers or name in self._inputs
        return self if mine or self._outer is None else self._outer.home(name)

    def initializer(self, name: str) -> Any:
        return self.home(name)._initializers.get(name)

    def producer(self, name: str) -> Any:
        return self.home(name)._producers.get(name)

    def attributes(self, node: Any) -> dict[str, Any]:
        return {a.name: self.onnx.helper.get_attribute_value(a) for a in node.attribute}

    def constant(self, name: str) -> np.ndarray | None:
        """A stored value, or one merely rearranged from stored values."""
        if (tensor := self.initializer(name)) is not None:
            return self.onnx.numpy_helper.to_array(tensor)
        node = self.producer(name)
        if node is None or node.op_type not in _FOLDABLE or node.domain not in ("", "ai.onnx"):
            return None
        inputs = {source: self.home(name).constant(source) for source in node.input if source}
        if any(value is None for value in inputs.values()):
            return None
        helper, reference = self.onnx.helper, require("onnx.reference", "onnx")
        ends = (
            [helper.make_empty_tensor_value_info(n) for n in names] for names in (inputs, [name])
        )
        alone = helper.make_model(
            helper.make_graph([node], "fold", *ends), opset_imports=self.model.opset_import
        )
        return np.asarray(reference.ReferenceEvaluator(alone).run(None, inputs)[0])

    def _axes(self, node: Any) -> list[int] | None:
        axes = self.constant(node.input[1]) if node.input[1:] else self.attributes(node).get("axes")
        return None if axes is None else [int(axis) for axis in np.ravel(axes)]

    def _shape(self, node: Any) -> list[int]:
        """What a Reshape is told to give, if that is fixed."""
        shape = self.constant(node.input[1]) if node and node.op_type == "Reshape" else None
        return [] if shape is None else shape.tolist()

    def _reshaped_axes(self, reshape: Any, lstm: Any) -> list[str] | None:
        """With one step, or one sequence, a Reshape can do a Transpose's work."""
        attributes, shape = self.attributes(lstm), self._shape(reshape)
        given = self._shape(self.producer(lstm.input[0]))[:2]
        if 1 not in given or 1 not in shape[:2] or shape[2:] != [attributes.get("hidden_size")]:
            return None
        axes = "BT" if attributes.get("layout") else "TB"
        return [*(axes if given.index(1) == shape.index(1) else axes[::-1]), "H"]

    def sequence_source(self, name: str) -> tuple[str, str] | None:
        """The LSTM output that `name` rearranges, and its axes: Time, Batch, Hidden and 1.

        The axes are followed, since a model may run its next LSTM across the batch instead.
        """
        node = self.producer(name)
        if node is None or name != node.output[0]:
            return None
        if node.op_type == "LSTM":
            return name, "BT1H" if self.attributes(node).get("layout") else "T1BH"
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
        elif node.op_type == "Reshape" and "1" in axes:
            axes.remove("1")  # Exporters reshape to drop the direction's axis.
        elif node.op_type == "Reshape":
            if axes[-1] != "H" or not (moved := self._reshaped_axes(node, self.producer(origin))):
                return None
            axes = moved
        return origin, "".join(axes)
