"""Learns the noise of a square-root Kalman filter whose covariance is singular.

A body starts from a known state, and a random force pushes it. Its state is a constant 1, which
carries gravity and never has any variance, then the position and the velocity. The filter keeps the
covariance as `R.T @ R`, so it factors matrices of deficient rank at every step.
"""

import torch

import torch_fullqr as fq

torch.manual_seed(0)
torch.set_default_dtype(torch.float64)
dt, gravity, true_noise = 0.1, -9.8, torch.tensor([2.0, 0.05])  # of the force and of the sensor
F = torch.tensor([[1, 0, 0], [gravity * dt**2 / 2, 1, dt], [gravity * dt, 0, 1]])
push, sensor = torch.tensor([0, dt**2 / 2, dt]), torch.tensor([0.0, 1, 0])
start = torch.tensor([1.0, 0, 5]).expand(100, 3)  # of each track

state, readings = start, []
for _ in range(20):
    state = state @ F.T + true_noise[0] * torch.randn(100, 1) * push
    readings.append(state @ sensor + true_noise[1] * torch.randn(100))


def square_root_filter(noise, qr=fq.qr):
    """The negative log-likelihood of the readings."""
    mean, R, loss = start, torch.zeros(3, 3), 0
    for reading in readings:
        mean, R = mean @ F.T, qr(torch.vstack([R @ F.T, noise[0] * push])).R
        top = torch.cat([noise[1:], torch.zeros(3)])
        S = qr(torch.vstack([top, torch.column_stack([R @ sensor, R])])).R
        surprise = (reading - mean @ sensor) / S[0, 0]
        mean, R = mean + surprise[:, None] * S[0, 1:], S[1:, 1:]
        loss = loss + S[0, 0].abs().log() + surprise.square().mean() / 2
    return loss


def covariance_filter(noise):
    """The same without QR, which is less accurate but shows what the gradient must be."""
    mean, P, loss = start, torch.zeros(3, 3), 0
    for reading in readings:
        mean, P = mean @ F.T, F @ P @ F.T + noise[0] ** 2 * push.outer(push)
        variance, error = sensor @ P @ sensor + noise[1] ** 2, reading - mean @ sensor
        gain = P @ sensor / variance
        mean, P = mean + error[:, None] * gain, P - variance * gain.outer(gain)
        loss = loss + (variance.log() + error.square().mean() / variance) / 2
    return loss


guess = torch.tensor([0.5, 0.5], requires_grad=True)
(expected,) = torch.autograd.grad(covariance_filter(guess), guess)
(ours,) = torch.autograd.grad(square_root_filter(guess), guess)
(torchs,) = torch.autograd.grad(square_root_filter(guess, torch.linalg.qr), guess)
for name, gradient in [("no QR", expected), ("fq.qr", ours), ("torch.linalg.qr", torchs)]:
    print(f"gradient with {name:16} {gradient[0]:12.8f} {gradient[1]:12.8f}")
assert torch.allclose(ours, expected, rtol=1e-10)

log_noise = guess.detach().log().requires_grad_()
optimizer = torch.optim.Rprop([log_noise], lr=0.2)
for _ in range(40):
    optimizer.zero_grad()
    square_root_filter(log_noise.exp()).backward()
    optimizer.step()
noise = log_noise.detach().exp()
print(f"noise of the force {noise[0]:.2f} (true 2), of the sensor {noise[1]:.4f} (true 0.05)")
assert torch.allclose(noise, true_noise, rtol=0.1)
