"""Small PyTorch models, one for each way in which people call an LSTM."""

import torch
from torch import nn
from torch.nn.utils import rnn


class Tagger(nn.Module):
    def __init__(self, **options):
        super().__init__()
        self.front, self.out = nn.Linear(5, 8), nn.Linear(8, 3)
        self.lstm = nn.LSTM(8, 8, **{"batch_first": True} | options)

    def forward(self, x):
        return self.out(self.lstm(self.front(x).tanh())[0])


class BothLayers(Tagger):
    def __init__(self):
        super().__init__(num_layers=2, dropout=0.5)

    def forward(self, x):
        _, (h, c) = self.lstm(self.front(x))
        return self.out(h[0] + h[1] * c[1]).softmax(-1)


class LearntStart(Tagger):
    def __init__(self):
        super().__init__()
        self.h, self.c = (nn.Parameter(torch.randn(1, 1, 8)) for _ in "hc")

    def forward(self, x):
        start = tuple(part.expand(1, x.shape[0], 8).contiguous() for part in (self.h, self.c))
        return self.out(self.lstm(self.front(x), start)[0])


class GivesItsState(Tagger):
    def forward(self, x, state=None):
        h, state = self.lstm(self.front(x), state)
        return self.out(h), state


class CellInALoop(Tagger):
    def __init__(self):
        super().__init__()
        self.lstm = nn.LSTMCell(8, 8)

    def forward(self, x):
        state, outputs = None, []
        for step in self.front(x).unbind(1):
            state = self.lstm(step, state)
            outputs.append(self.out(state[0]))
        return torch.stack(outputs, 1)


class FeedsBack(CellInALoop):
    def forward(self, x):
        state, outputs = (torch.zeros(len(x), 8),) * 2, []
        for step in self.front(x).unbind(1):
            state = self.lstm(step + 3 * state[0], state)
            outputs.append(self.out(state[0]))
        return torch.stack(outputs, 1)


class Packed(Tagger):
    def forward(self, x, lengths):
        packed = rnn.pack_padded_sequence(self.front(x), lengths, True, enforce_sorted=False)
        h, _ = rnn.pad_packed_sequence(self.lstm(packed)[0], True, total_length=x.shape[1])
        return self.out(h.sum(1))


class Autoencoder(nn.Module):
    def __init__(self):
        super().__init__()
        self.encoder, self.decoder = (nn.LSTM(size, 8, batch_first=True) for size in (5, 8))
        self.out = nn.Linear(8, 5)

    def forward(self, x):
        h, state = self.encoder(x)
        return self.out(self.decoder(torch.zeros_like(h), state)[0])


def made(kind, **options):
    """With weights large enough for the LSTM's memory to matter."""
    torch.manual_seed(0)
    model = kind(**options).eval()
    with torch.no_grad():
        for weight in model.parameters():
            weight *= 2
    return model


def run(model, *inputs):
    with torch.no_grad():
        outputs = model(*map(torch.tensor, inputs))
    return (outputs[0] if isinstance(outputs, tuple) else outputs).numpy()
