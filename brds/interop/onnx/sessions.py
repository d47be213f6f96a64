"""Running an ONNX model with onnxruntime, on one thread of the CPU."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from brds.interop.runtimes.base import Calls, Feed
from brds.support.errors import BrdsError, first_line, require

Run = Callable[[Feed], Feed]


@contextlib.contextmanager
def _explained() -> Iterator[None]:
    """Turns an error of onnxruntime into one line for the user."""
    try:
        yield
    except Exception as error:
        reason = first_line(str(error).rpartition("Status Message: ")[2].rpartition(" : ")[2])
        raise BrdsError(
            f"onnxruntime cannot run the model on these inputs ({reason}); check that they are "
            "the model's own, batch first"
        ) from error


def open_session(model: Any) -> Run:
    """Returns a function from a model's inputs to all its outputs, both by name.

    Any other tensors that it is fed are ignored.
    """
    runtime = require("onnxruntime", "onnx")
    options = runtime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 4
    with _explained():
        session = runtime.InferenceSession(
            model.SerializeToString(), options, ["CPUExecutionProvider"]
        )
    inputs = {value.name for value in model.graph.input}
    names = [output.name for output in model.graph.output]

    def run(feed: Feed) -> Feed:
        own = {name: value for name, value in feed.items() if name in inputs}
        with _explained():
            return dict(zip(names, session.run(names, own), strict=True))

    return run


def opened(content: bytes) -> Calls:
    """Returns the function of a file's model."""
    run = open_session(require("onnx", "onnx").load_from_string(content))
    return lambda calls: list(map(run, calls))
