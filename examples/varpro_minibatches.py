"""Trains a compiled VarPro network on mini-batches from a DataLoader, and validates each epoch."""

import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torch_fullqr as fq

torch.manual_seed(0)


def dataset(size):
    x = 2 * torch.rand(size, 2) - 1
    y = 5 + torch.sin(5 * x[:, :1]) * torch.cos(4 * x[:, 1:])
    return TensorDataset(x, y + 0.01 * torch.randn(size, 1))


training, (x_held_out, y_held_out) = dataset(8192), dataset(2000).tensors
# Each batch gets its own coefficients, so it needs several times more samples than features.
loader = DataLoader(training, batch_size=512, shuffle=True, drop_last=True)

basis = nn.Sequential(nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh())
model = fq.VarPro(basis, ridge=1e-7, bias=True)
model.basis.compile()  # the solve is one kernel already, and quickest outside the graph
optimizer = torch.optim.Adam(model.parameters(), lr=0.01)

for epoch in range(12):
    model.train()
    for x, y in loader:
        optimizer.zero_grad()
        model(x, y).loss.backward()
        optimizer.step()

    model.eval()
    training_loss = model.refit(loader)  # the last batch's coefficients fit that batch only
    with torch.no_grad():
        validation_loss = (model.predict(x_held_out) - y_held_out).square().mean()
    print(f"epoch {epoch + 1:2}: training {training_loss:.2e}, validation {validation_loss:.2e}")

assert validation_loss < 5e-4  # the noise alone gives 1e-4
