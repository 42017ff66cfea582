"""Trains through the complete Q of a batch of tall matrices, and checks the gradient.

The last columns of Q span the complement of a matrix's range. Each matrix here learns to turn
that complement away from a cloud of points, which makes its range the plane that holds them.
"""

import torch

import torch_fullqr as fq

torch.manual_seed(0)
torch.set_default_dtype(torch.float64)
batch, m, n = 256, 8, 3
points = torch.linalg.qr(torch.randn(batch, m, n)).Q @ torch.randn(batch, n, 40)
A = torch.randn(batch, m, n, requires_grad=True)


def loss(A: torch.Tensor) -> torch.Tensor:
    complement = fq.full_qr(A).Q[..., n:]
    return (complement.mT @ points).square().mean()


print("kernels:", fq.backend_info()["instruction_set"])

direction = torch.randn_like(A)
exact = (torch.autograd.grad(loss(A), A)[0] * direction).sum().item()
estimate = (loss(A + 1e-6 * direction) - loss(A - 1e-6 * direction)).item() / 2e-6
print(f"slope by autograd {exact:.9f}, by finite differences {estimate:.9f}")
assert abs(exact - estimate) < 1e-6 * abs(exact)
assert torch.autograd.gradcheck(fq.full_qr, torch.eye(4, 2, requires_grad=True))
print("gradcheck passes at the identity too")

optimizer = torch.optim.Adam([A], lr=0.1)
for step in range(301):
    optimizer.zero_grad()
    value = loss(A)
    value.backward()
    optimizer.step()
    if step % 50 == 0:
        print(f"step {step:3}  loss {value.item():.2e}")
assert value < 1e-6
