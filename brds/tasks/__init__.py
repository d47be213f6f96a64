"""Tasks: the data, the layers around the LSTM, the loss and the metric."""

from brds.tasks.base import BaseTask, Logits
from brds.tasks.protocol import Batch, Metric, Task

__all__ = ["BaseTask", "Batch", "Logits", "Metric", "Task"]
