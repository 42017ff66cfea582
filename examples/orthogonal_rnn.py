"""A linear recurrent layer learns to recall its input of 12 steps ago.

An orthogonal transition neither amplifies nor forgets, so gradients cross all the steps unharmed.
"""

import torch
from torch import nn

import torch_fullqr as fq

torch.manual_seed(0)
width, delay = 32, 12


class Recall(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.write, self.read = nn.Linear(1, width, bias=False), nn.Linear(width, 1, bias=False)
        self.transition = fq.orthogonal(nn.Linear(width, width, bias=False))

    def forward(self, sequence: torch.Tensor) -> torch.Tensor:
        state = torch.zeros(sequence.shape[1], width)
        with nn.utils.parametrize.cached():  # one factorization for the whole sequence
            for value in sequence:
                state = self.transition(state) + self.write(value)
        return self.read(state)


model = Recall()
optimizer = torch.optim.AdamW(model.parameters(), lr=3e-3, weight_decay=0.01)
for step in range(401):
    sequence = torch.randn(20, 64, 1)
    loss = (model(sequence) - sequence[-1 - delay]).square().mean()
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    if step % 100 == 0:
        W = model.transition.weight
        drift = (W.T @ W - torch.eye(width)).abs().max()
        print(f"step {step:3}  loss {loss.item():.2e}  |W^T W - I| {drift.item():.1e}")
assert loss < 1e-2 and drift < 1e-5
