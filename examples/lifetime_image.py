"""Fits a fluorescence decay in every pixel of a simulated image: lifetime_image.py [PICTURE]."""

import sys
import time

import torch
from matplotlib import pyplot
from torch import Tensor

import torch_fullqr as fq


def specimen(size: int) -> tuple[Tensor, Tensor]:
    """Brightness and lifetime (ns) of a few cells, whose nuclei decay more slowly."""
    u, v = torch.meshgrid(*[torch.linspace(0, 1, size)] * 2, indexing="ij")
    brightness, lifetime = torch.full_like(u, 40), torch.full_like(u, 1.0)
    cells = (0.3, 0.28, 0.22, 1.6), (0.35, 0.75, 0.18, 2.4), (0.75, 0.52, 0.2, 2.0)
    for row, column, radius, value in cells:
        distance = torch.hypot(u - row, v - column) / radius
        brightness += 300 * torch.sigmoid(12 * (1 - distance))
        lifetime = torch.where(distance < 1, value + 0.8 * (distance < 0.4), lifetime)
    return brightness, lifetime


def main(picture: str = "lifetime_image.png") -> None:
    torch.manual_seed(0)
    t = torch.linspace(0, 12.5, 64)
    brightness, lifetime = specimen(256)
    counts = torch.poisson(brightness[..., None] * torch.exp(-t / lifetime[..., None]) + 3)

    start = time.perf_counter()
    basis = fq.bases.exponentials(constant=True)
    rough = fq.fit(basis, t, counts, [0.5])
    # A count's variance is its mean. Weights from the counts themselves would bias the fit.
    result = fq.fit(basis, t, counts, rough.alpha, weights=rough.predict(t).clamp(min=1).rsqrt())
    print(f"Fitted {lifetime.numel():,} pixels twice in {time.perf_counter() - start:.2f} s.")
    result.summary()

    rate, error = result.alpha[..., 0], result.alpha_stderr[..., 0]
    covered = ((rate - 1 / lifetime).abs() < 2 * error).double().mean()
    print(f"The true rate is within two standard errors in {covered:.1%} of the pixels.")

    figure, axes = pyplot.subplots(1, 4, figsize=(12, 2.7), layout="constrained")
    same_scale = {"cmap": "viridis", "vmin": 0.7, "vmax": 3.3}
    panels = [
        ("Photons", counts.sum(-1), {"cmap": "gray"}),
        ("True lifetime (ns)", lifetime, same_scale),
        ("Fitted lifetime (ns)", 1 / rate, same_scale),
        ("Standard error (ns)", error / rate**2, {"cmap": "magma", "vmin": 0, "vmax": 0.2}),
    ]
    for axis, (title, image, style) in zip(axes, panels, strict=True):
        figure.colorbar(axis.imshow(image.numpy(), **style))
        axis.set(title=title, xticks=[], yticks=[])
    figure.savefig(picture, dpi=90)


if __name__ == "__main__":
    main(*sys.argv[1:])
