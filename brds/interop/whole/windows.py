"""The windows that a convolution or a pooling reads, in tensors of (batch, *space, channels)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from brds.interop.found import Unsupported

MOST_READS = 2**24


class Windows(NamedTuple):
    """Each has a value for every axis of space."""

    sizes: Sequence[int]
    strides: Sequence[int]
    dilations: Sequence[int]
    pads: Sequence[tuple[int, int]] = ()

    @property
    def spans(self) -> list[int]:
        """The lengths that a window reaches over."""
        return [
            (size - 1) * step + 1 for size, step in zip(self.sizes, self.dilations, strict=True)
        ]

    def same(self, x: np.ndarray, is_more_after: bool = True) -> "Windows":
        """Returns those with the padding that gives a window for each stride of x."""
        each = zip(x.shape[1:-1], self.strides, self.spans, strict=True)
        totals = (
            max((length - 1) // stride * stride + span - length, 0) for length, stride, span in each
        )
        halves = ((total // 2, total - total // 2) for total in totals)
        return self._replace(
            pads=[pair if is_more_after else (pair[1], pair[0]) for pair in halves]
        )

    def padded(self, x: np.ndarray) -> np.ndarray:
        """Returns x with zeros about it."""
        return np.pad(x, [(0, 0), *self.pads, (0, 0)]) if self.pads else x

    def of(self, padded: np.ndarray) -> np.ndarray:
        """Returns the windows as (batch, *space, taps, channels)."""
        axes = tuple(range(1, padded.ndim - 1))
        if any(np.greater(self.spans, padded.shape[1:-1])):
            raise Unsupported("its window is longer than its input")
        view = np.lib.stride_tricks.sliding_window_view(padded, self.spans, axes)
        every = (slice(None, None, step) for step in (1, *self.strides, 1, *self.dilations))
        view = np.moveaxis(view[tuple(every)], padded.ndim - 1, -1)
        if view.size > MOST_READS:
            raise Unsupported(f"its windows hold over {MOST_READS:,} values")
        return view.reshape(*view.shape[: padded.ndim - 1], -1, padded.shape[-1])
