"""Fits two cubics that must join with one value and one slope, and learns where they join."""

import torch

import torch_fullqr as fq

torch.manual_seed(0)
torch.set_default_dtype(torch.float64)
x = torch.linspace(0, 1, 400)
y = 1 - x + 12 * (x - 0.62).clamp(min=0) ** 2 + 0.005 * torch.randn(400)
powers = torch.arange(4)


def problem(knot: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """The design matrix, and the constraints that join the pieces."""
    terms, left = x[:, None] ** powers, (x < knot)[:, None]
    joint = torch.stack([knot**powers, powers * knot ** (powers - 1)])
    return torch.cat([terms * left, terms * ~left], 1), torch.cat([joint, -joint], 1)


knot = torch.tensor(0.5, requires_grad=True)
optimizer = torch.optim.Rprop([knot], lr=0.01)
for _ in range(40):
    A, B = problem(knot)
    coefficients, rss = fq.lse(A, y, B, torch.zeros(2))
    optimizer.zero_grad()
    rss.backward()
    optimizer.step()

gap = (B @ coefficients).abs().max().item()
kappa_a, kappa_b = fq.lse_cond(A, B)
print(f"knot {knot.item():.3f} (true 0.62), rms residual {(rss / 400).sqrt().item():.4f}")
print(f"gap at the knot {gap:.1e}, condition numbers {kappa_a:.0f} and {kappa_b:.0f}")
assert abs(knot - 0.62) < 0.03 and gap < 1e-12
