"""Locates single emitters far more finely than a pixel: locate_spots.py [PICTURE]."""

import sys
import time

import torch
from matplotlib import pyplot

import torch_fullqr as fq


def main(picture: str = "locate_spots.png") -> None:
    torch.manual_seed(0)
    count, side = 20_000, 9
    pixels = torch.cartesian_prod(*[torch.arange(float(side))] * 2)
    spot = fq.bases.gaussians_2d(1) + fq.bases.polynomial(0)

    # The emitters lie on two rings that together are less than two pixels across.
    angle, radius = 2 * torch.pi * torch.rand(count), 0.4 + 0.4 * (torch.arange(count) % 2)
    centres = 4 + radius[:, None] * torch.stack([angle.cos(), angle.sin()], 1)
    truth = torch.cat([centres, torch.full((count, 1), 1.2)], 1)
    frames = torch.poisson(spot(truth, pixels) @ torch.tensor([120.0, 3.0]))

    start = time.perf_counter()
    result = fq.fit(spot, pixels, frames, [4, 4, 1.5], loss="poisson")
    print(f"Located {count:,} spots in {time.perf_counter() - start:.2f} s.")
    found = result.alpha[:, :2]
    scatter, error = (found - centres).std(), result.alpha_stderr[:, :2].mean()
    print(f"They scatter by {scatter:.4f} pixels, and their standard error is {error:.4f}.")

    figure, axes = pyplot.subplots(1, 3, figsize=(10, 3.5), layout="constrained")
    axes[0].imshow(frames[0].view(side, side), cmap="gray")
    axes[0].plot(found[0, 1], found[0, 0], "r+")
    axes[0].set(title="One frame, and its fitted centre")
    axes[1].imshow(frames.sum(0).view(side, side), cmap="gray")
    axes[1].add_patch(pyplot.Rectangle((2.9, 2.9), 2.2, 2.2, fill=False, color="r"))
    axes[1].set(title="All frames, summed")
    axes[2].hist2d(*found.flip(1).T.numpy(), bins=110, range=[(2.9, 5.1)] * 2, cmap="magma")
    axes[2].set(title="All fitted centres, in that square", aspect="equal", ylim=(5.1, 2.9))
    figure.savefig(picture, dpi=90)


if __name__ == "__main__":
    main(*sys.argv[1:])
