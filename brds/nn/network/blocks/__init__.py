"""The kinds of block. A new one needs only its own file, and its name here."""

from brds.nn.network.blocks.base import Block
from brds.nn.network.blocks.history import History
from brds.nn.network.blocks.linear import Linear
from brds.nn.network.blocks.pointwise import Activate, Combine, Constant, Scaling
from brds.nn.network.blocks.pooling import Pooling
from brds.nn.network.blocks.recurrent import Recurrent
from brds.nn.network.blocks.softmax import Softmax

_ALL = Activate, Combine, Constant, History, Linear, Pooling, Recurrent, Scaling, Softmax
KINDS: dict[str, type[Block]] = {kind.__name__: kind for kind in _ALL}  # As bundles name them.
