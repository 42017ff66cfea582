"""The solvers beside the quickest thing that a user could write in torch, whatever its accuracy."""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor, nn

import torch_fullqr as fq

from .measure import Call, Meter, Row, label, with_backward

_randn = partial(torch.randn, dtype=torch.float64)
_SYSTEMS = [(1, 12, 6), (1, 5, 12), (8192, 8, 4), (1024, 32, 16), (16, 256, 64), (1, 4096, 32)]
_SYSTEMS += [(1, 512, 128), (1, 2048, 256), (1, 800, 800), (1, 200, 2000)]


def _normal_equations(A: Tensor, B: Tensor) -> Tensor:
    if A.shape[-2] < A.shape[-1]:
        return A.mT @ torch.linalg.solve(A @ A.mT, B)
    return torch.linalg.solve(A.mT @ A, A.mT @ B)


def _by_gelsd(A: Tensor, B: Tensor) -> Tensor:
    return torch.linalg.lstsq(A, B, driver="gelsd").solution


def _by_pinv(A: Tensor, B: Tensor) -> Tensor:
    return torch.linalg.pinv(A) @ B


def _kkt(A: Tensor, b: Tensor, B: Tensor, d: Tensor) -> Tensor:
    rows = torch.cat([A.mT @ A, B.mT], -1), nn.functional.pad(B, (0, B.shape[-2]))
    solution = torch.linalg.solve(torch.cat(rows, -2), torch.cat([A.mT @ b, d], -2))
    return solution[..., : A.shape[-1], :]


def _calls(function, *inputs: Tensor) -> tuple[Call, Call]:
    return partial(function, *inputs), with_backward(function, *inputs)


def lstsq(meter: Meter) -> Iterator[Row]:
    """`lstsq`: speed-up over torch's quickest driver, and over normal equations"""
    for shape in _SYSTEMS:
        A, B = _randn(shape), _randn(*shape[:2], 1)
        contenders = [
            lambda A, B: fq.lstsq(A, B).solution,
            lambda A, B: torch.linalg.lstsq(A, B, driver="gels").solution,
            _normal_equations,
        ]
        plain, tracked = (
            meter.seconds(*c) for c in zip(*[_calls(f, A, B) for f in contenders], strict=True)
        )
        yield {
            "case": label(shape),
            "our ms": 1e3 * plain[0],
            "speed-up": plain[1] / plain[0],
            "over normal": plain[2] / plain[0],
            "with gradient: our ms": 1e3 * tracked[0],
            "gradient, over torch": tracked[1] / tracked[0],
            "gradient, over normal": tracked[2] / tracked[0],
        }


def _varpro_steps(m: int, n: int) -> tuple[Call, Call]:
    basis, ridge = nn.Sequential(nn.Linear(3, n), nn.Tanh()), 1e-4
    model, x, y = fq.VarPro(basis, ridge=ridge), torch.randn(m, 3), torch.randn(m, 1)

    def by_hand() -> Tensor:
        features = basis(x)
        fixed = features.detach()
        c = torch.linalg.solve(fixed.T @ fixed + ridge * m * torch.eye(n), fixed.T @ y)
        return (features @ c - y).square().mean()

    parameters = list(basis.parameters())
    return (
        lambda: torch.autograd.grad(by_hand(), parameters),
        lambda: torch.autograd.grad(model(x, y).loss, parameters),
    )


def solvers(meter: Meter) -> Iterator[Row]:
    """The other solvers, and `lstsq` at deficient rank"""
    for batch, m, n, rank in [(1024, 16, 8, 5), (1, 1000, 300, 150), (1, 200, 2000, 100)]:
        A, B = _randn(batch, m, rank) @ _randn(batch, rank, n), _randn(batch, m, 1)
        # On a GPU torch's only driver assumes full rank.
        name, peer = ("pinv", _by_pinv) if A.is_cuda else ("gelsd", _by_gelsd)
        calls = partial(peer, A, B), partial(fq.lstsq, A, B)
        yield meter.compare(f"`lstsq` {label(A.shape)}, rank {rank}; `{name}`", *calls)
    for shape in [(1, 4, 4), (2048, 8, 9), (1, 100, 200)]:
        A = _randn(shape)
        pairs = zip(_calls(torch.linalg.pinv, A), _calls(fq.pinv, A), strict=True)
        for kind, calls in zip(("", " with gradient"), pairs, strict=True):
            yield meter.compare(f"`pinv` {label(shape)}{kind}; torch", *calls)
        if shape[1] < shape[2]:
            calls = partial(torch.linalg.svd, A), partial(fq.null_space, A)
            yield meter.compare(f"`null_space` {label(shape)}; SVD", *calls)
    for shape in [(1, 20, 9), (2048, 20, 9)]:
        A, rank = _randn(shape), shape[2] - 1
        by_svd = with_backward(lambda A: torch.linalg.svd(A, full_matrices=False).Vh[:, -1], A)
        ours = with_backward(partial(fq.null_space, rank=rank), A)
        case = f"`null_space` {label(shape)}, rank {rank}, with gradient; SVD"
        yield meter.compare(case, by_svd, ours)
    for batch, m, n, p in [(1, 24, 8, 2), (2048, 24, 8, 2), (1, 800, 160, 40)]:
        inputs = [_randn(batch, *shape) for shape in [(m, n), (m, 1), (p, n), (p, 1)]]
        pairs = zip(_calls(_kkt, *inputs), _calls(lambda *X: fq.lse(*X)[0], *inputs), strict=True)
        for kind, calls in zip(("", " with gradient"), pairs, strict=True):
            yield meter.compare(f"`lse` {label((batch, m, n))}, {p} constraints{kind}; KKT", *calls)
    for shape in [(512, 32), (8192, 128)]:
        yield meter.compare(
            f"`VarPro` step {label(shape)}, float32; normal", *_varpro_steps(*shape)
        )
