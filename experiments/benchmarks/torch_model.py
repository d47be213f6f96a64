"""The peer's masked model, in plain PyTorch on its fused LSTM."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import nn

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
torch.backends.cudnn.allow_tf32 = False  # Float32 means the same for both sides.


class MaskedModel(nn.Module):
    """Built from tensors under the names of `pruned.safetensors`."""

    def __init__(self, tensors: Mapping[str, np.ndarray]) -> None:
        super().__init__()
        classes, hidden = tensors["output.weight"].shape
        layers = sum(name.startswith("lstm.weight_ih") for name in tensors)
        table = tensors.get("embedding.weight")
        self.embedding = nn.Identity() if table is None else nn.Embedding(*table.shape)
        self.lstm = nn.LSTM(tensors["lstm.weight_ih_l0"].shape[1], hidden, layers)
        self.output = nn.Linear(hidden, classes)
        self.load_state_dict({name: torch.tensor(value) for name, value in tensors.items()})
        self.to(DEVICE)
        self.matrices = {n: p for n, p in self.lstm.named_parameters() if n.startswith("weight")}
        self.masks = {name: (matrix != 0).float() for name, matrix in self.matrices.items()}
        for name, bias in self.lstm.named_parameters():
            bias.requires_grad_(not name.startswith("bias_hh"))  # One bias, as in brds.
        self.trained = [parameter for parameter in self.parameters() if parameter.requires_grad]
        self.optimizer = torch.optim.SGD(self.trained, lr=0)

    def forward(
        self, inputs: np.ndarray, targets: np.ndarray, state: Any
    ) -> tuple[torch.Tensor, Any]:
        """The summed loss, in which a target of -100 is padding, and the state to carry."""
        h, state = self.lstm(self.embedding(torch.from_numpy(inputs).to(DEVICE)), state)
        logits, wanted = self.output(h).flatten(0, 1), torch.from_numpy(targets).long().flatten()
        loss = nn.functional.cross_entropy(logits, wanted.to(DEVICE), reduction="sum")
        return loss, tuple(part.detach() for part in state)

    def learn(self, loss: torch.Tensor, rate: float) -> None:
        self.optimizer.zero_grad()
        loss.backward()
        for name, matrix in self.matrices.items():
            assert matrix.grad is not None
            matrix.grad *= self.masks[name]
        nn.utils.clip_grad_norm_(self.trained, 5.0)
        self.optimizer.param_groups[0]["lr"] = rate
        self.optimizer.step()
