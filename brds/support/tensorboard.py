"""What brds uses of tensorboardX, imported without PyTorch."""

import contextlib
import sys
from collections.abc import Iterator

__all__ = ["Event", "RecordWriter", "masked_crc32c", "summary"]


@contextlib.contextmanager
def _hiding(module: str) -> Iterator[None]:
    """Makes `module` fail to import within the block, unless it is already imported."""
    hidden = sys.modules.setdefault(module, None) is None  # type: ignore[arg-type]
    try:
        yield
    finally:
        if hidden:
            del sys.modules[module]


# Where PyTorch is installed, tensorboardX would spend seconds importing it for one annotation.
with _hiding("torch"):
    from tensorboardX import RecordWriter, summary
    from tensorboardX.proto.event_pb2 import Event
    from tensorboardX.record_writer import masked_crc32c
