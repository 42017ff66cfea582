"""Fits a fluorescence decay in every pixel of a simulated image: lifetime_image.py [PICTURE]."""

import sys
import time

import torch
from matplotlib import pyplot
from torch import Tensor

import torch_fullqr as fq


def specimen(size: int) -> tuple[Tensor, Tensor]:
    """Photons and lifetime (ns) of a few cells, whose nuclei decay more slowly."""
    u, v = torch.meshgrid(*[torch.linspace(0, 1, size)] * 2, indexing="ij")
    photons, lifetime = torch.full_like(u, 300), torch.full_like(u, 1.0)
    cells = (0.3, 0.28, 0.22, 1.6), (0.35, 0.75, 0.18, 2.4), (0.75, 0.52, 0.2, 2.0)
    for row, column, radius, value in cells:
        distance = torch.hypot(u - row, v - column) / radius
        photons += 2500 * torch.sigmoid(12 * (1 - distance))
        lifetime = torch.where(distance < 1, value + 0.8 * (distance < 0.4), lifetime)
    return photons, lifetime


def main(picture: str = "lifetime_image.png") -> None:
    torch.manual_seed(0)
    t = torch.linspace(0, 12.5, 64)
    # An instrument's response is skewed, with a tail.
    response = (t[:16] / 0.8) ** 12 * torch.exp(-12 * t[:16] / 0.8)
    decay = fq.bases.convolved(fq.bases.exponentials(count=1), response / response.sum())
    photons, lifetime = specimen(192)
    shapes = decay(1 / lifetime[..., None], t)[..., 0]
    counts = torch.poisson(photons[..., None] * shapes / shapes.sum(-1, keepdim=True) + 0.5)

    start = time.perf_counter()
    basis = decay + fq.bases.polynomial(0)
    result = fq.fit(basis, t, counts, {"rate": 0.5}, loss="poisson", nonnegative=True)
    print(f"Fitted {lifetime.numel():,} pixels in {time.perf_counter() - start:.2f} s.")
    result.summary()

    rate, error = result.parameters["rate"], result.alpha_stderr[..., 0]
    covered = ((rate - 1 / lifetime).abs() < 1.96 * error).double().mean()
    print(f"The 95% interval holds the true rate in {covered:.1%} of the pixels.")

    figure, axes = pyplot.subplots(1, 4, figsize=(12, 2.7), layout="constrained")
    middle = (144, 100)
    axes[0].semilogy(t, counts[middle], ".", label="counts")
    axes[0].semilogy(t, result.predict(t)[middle], label="fit")
    axes[0].set(title="One pixel", xlabel="ns")
    axes[0].legend(frameon=False)
    same_scale = {"cmap": "viridis", "vmin": 0.7, "vmax": 3.3}
    panels = [
        ("True lifetime (ns)", lifetime, same_scale),
        ("Fitted lifetime (ns)", 1 / rate, same_scale),
        ("Standard error (ns)", error / rate**2, {"cmap": "magma", "vmin": 0, "vmax": 0.2}),
    ]
    for axis, (title, image, style) in zip(axes[1:], panels, strict=True):
        figure.colorbar(axis.imshow(image.numpy(), **style))
        axis.set(title=title, xticks=[], yticks=[])
    figure.savefig(picture, dpi=90)


if __name__ == "__main__":
    main(*sys.argv[1:])
