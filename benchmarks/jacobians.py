"""The three Jacobians of variable projection against the unprojected problem: jacobians.py [FITS].

Each model is fitted to noisy curves from random starts. The unprojected fit is the same solver on
all the unknowns, with the coefficients started at their least-squares values. A fit succeeds if it
converges to the sum of squares that a start at the true parameters reaches, or to a lower one.
"""

import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

import torch_fullqr as fq
from torch_fullqr import bases

JACOBIANS = ("golub-pereyra", "kaufman", "householder")


@dataclass
class Model:
    name: str
    basis: Callable[[Tensor, Tensor], Tensor]
    x: tuple[float, float, int]
    alpha: list[float]
    spread: list[float]  # starts are uniform within this distance of alpha
    coefficients: list[float]
    noise: float


def rational(alpha: Tensor, x: Tensor) -> Tensor:
    powers = torch.stack([torch.ones_like(x), x, x * x], -1)
    return powers / (1 + alpha[0] * x + alpha[1] * x * x)[:, None]


def mossbauer(a: Tensor, x: Tensor) -> Tensor:
    """Two doublets and a singlet under a quadratic: Golub and Pereyra's third problem."""

    def line(centre: Tensor, width: Tensor) -> Tensor:
        return -1 / (1 + ((x - centre) / width) ** 2)

    doublets = [line(c - gap / 2, w) + line(c + gap / 2, w) for c, gap, w in (a[:3], a[3:6])]
    return torch.stack([torch.ones_like(x), x, x * x, *doublets, line(a[6], a[7])], -1)


# fmt: off
MODELS = [
    Model("2 exponentials", bases.exponentials(constant=True), (0, 10, 128),
          [0.3, 2], [0.29, 1.9], [1.5, 1, 0.1], 0.01),
    Model("3 exponentials", bases.exponentials(), (0, 5, 128),
          [0.5, 2, 8], [0.49, 1.9, 7.9], [1, 1, 1], 0.001),
    Model("3 Gaussians", bases.gaussians() + bases.polynomial(0), (0, 10, 128),
          [3, 0.6, 5, 0.8, 7, 0.5], [1.2, 0.4, 1.2, 0.5, 1.2, 0.3], [1, 0.7, 0.9, 0.1], 0.02),
    Model("2 damped sinusoids", bases.damped_sinusoids(), (0, 6, 128),
          [0.5, 4, 0.8, 7], [0.45, 2.5, 0.7, 2.5], [1, 0.5, -0.4, 0.8], 0.05),
    Model("rational", rational, (0, 4, 64),
          [0.5, 1], [1.5, 0.95], [1, -2, 0.5], 0.005),
    Model("Mössbauer", mossbauer, (1, 188, 188),
          [80, 49, 5, 81, 24, 9.5, 100, 4], [6, 8, 3, 6, 8, 5, 6, 2],
          [100, 0.02, -1e-4, 12, 8, 6], 0.2),
]
# fmt: on


def unprojected(model: Model, x: Tensor, y: Tensor, starts: Tensor) -> Callable[[], fq.FitResult]:
    k = starts.shape[-1]
    coefficients = fq.fit(model.basis, x, y, starts, fixed=True).coefficients
    return partial(
        fq.fit,
        lambda unknowns, x: x.new_empty(len(x), 0),
        *(x, y, torch.cat([starts, coefficients], -1)),
        offset=lambda unknowns, x: model.basis(unknowns[:k], x) @ unknowns[k:],
    )


def compare(model: Model, fits: int) -> None:
    torch.manual_seed(0)
    x, alpha = torch.linspace(*model.x), torch.tensor(model.alpha)
    y = model.basis(alpha, x) @ torch.tensor(model.coefficients, dtype=x.dtype)
    y = y + model.noise * torch.randn(fits, len(x))
    starts = alpha + torch.tensor(model.spread) * (2 * torch.rand(fits, len(alpha)) - 1)
    goal = fq.fit(model.basis, x, y, alpha).rss * (1 + 1e-6)

    # The lambda hides a built-in basis, so that every method pays for recording its model.
    projected = partial(fq.fit, lambda alpha, x: model.basis(alpha, x), x, y, starts)
    methods = [partial(projected, jacobian=jacobian) for jacobian in JACOBIANS]
    results, seconds = [], []
    for method in (*methods, unprojected(model, x, y, starts)):
        method(max_iter=0)
        start = time.process_time()
        results.append(method())
        seconds.append(time.process_time() - start)
    solved = [result.success & (result.rss <= goal) for result in results]
    by_all = torch.stack(solved).all(0)
    cells = [
        f"{good.double().mean():.1%}, {result.iterations[by_all].double().mean():.1f}, "
        f"{spent / seconds[0]:.2f}"
        for good, result, spent in zip(solved, results, seconds, strict=True)
    ]
    print("|", " | ".join([model.name, *cells]), "|", flush=True)


def main(fits: str = "500") -> None:
    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "fit: .* did not converge")
    print("Success, mean iterations where all four succeed, and CPU time over the first column's\n")
    print("| Model |", " | ".join(JACOBIANS), "| unprojected |\n" + "|---" * 5 + "|")
    for model in MODELS:
        compare(model, int(fits))


if __name__ == "__main__":
    main(*sys.argv[1:])
