"""Trains one network with its last layer learned, and with that layer eliminated by VarPro.

Usage: python varpro_network.py [picture.png]
"""

import copy
import sys

import torch
from torch import nn

import torch_fullqr as fq

torch.manual_seed(0)
torch.set_default_dtype(torch.float64)
x = torch.linspace(-1, 1, 300)[:, None]
y = torch.sin(9 * x) * torch.exp(-2 * x**2) + 0.3 * torch.tanh(25 * (x - 0.4))
basis = nn.Sequential(nn.Linear(1, 24), nn.Tanh(), nn.Linear(24, 24), nn.Tanh())
plain = nn.Sequential(copy.deepcopy(basis), nn.Linear(24, 1, bias=False))
varpro = fq.VarPro(basis, ridge=1e-9)


def train(model: nn.Module, predict_and_lose) -> tuple[list[float], torch.Tensor]:
    optimizer, errors = torch.optim.Adam(model.parameters(), lr=0.01), []
    for _ in range(600):
        prediction, loss = predict_and_lose()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        errors.append((prediction - y).square().mean().item())
    return errors, prediction.detach()


runs = {
    "last layer trained": train(plain, lambda: (p := plain(x), (p - y).square().mean())),
    "VarPro": train(varpro, lambda: varpro(x, y)[::2]),
}
for name, (errors, _) in runs.items():
    print(f"{name:19} least mean squared error {min(errors):.1e}")
assert min(runs["VarPro"][0]) < min(runs["last layer trained"][0])

if len(sys.argv) > 1:
    import matplotlib.pyplot as plt

    figure, (history, error) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
    for name, (errors, prediction) in runs.items():
        history.semilogy(errors, label=name)
        error.plot(x, prediction - y)
    history.set(xlabel="Adam step", ylabel="mean squared error")
    error.set(xlabel="x", ylabel="error after training")
    history.legend()
    figure.savefig(sys.argv[1], dpi=100)
