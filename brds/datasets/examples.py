"""What our data sets look like in the TFDS folder, for those that write and read them."""

from collections.abc import Iterable, Mapping
from typing import Any

VERSION = "1.0.0"

Example = dict[str, Any]
Splits = Mapping[str, Iterable[Example]]
