"""Learns linear constraints from the optima that they produce.

Each observation is the point nearest to a goal among those with C x = 0. The inner problem is
solved without constraints in the null space of C, and the outer one differentiates through it.
"""

import torch

import torch_fullqr as fq

torch.manual_seed(0)
torch.set_default_dtype(torch.float64)
n, constraints = 6, 2
metric, goals = torch.eye(n) + 0.3 * torch.randn(n, n), torch.randn(n, 200)


def optima(C: torch.Tensor) -> torch.Tensor:
    N = fq.null_space(C, rank=constraints)
    return N @ fq.lstsq(metric @ N, metric @ goals).solution


hidden = torch.randn(constraints, n)
observed = optima(hidden)
C = torch.randn(constraints, n, requires_grad=True)
optimizer = torch.optim.Adam([C], lr=0.05)
for step in range(401):
    loss = (optima(C) - observed).square().mean()
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    if step % 100 == 0:
        print(f"step {step:3}  loss {loss.item():.2e}")

missed = fq.project(C.T, hidden.T, complement=True).norm() / hidden.norm()
print(f"share of the true constraints outside the learned ones: {missed.item():.1e}")
assert missed < 1e-3
