"""Fits on two and three processes, against the same fit on one."""

import warnings
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from fit.problems import DECAYS, START, X, close, decays, noisy_decays
from processes import run_ranks

import torch_fullqr as fq

# Unequal shards, an empty one, and one with fewer rows than columns.
ROWS = {2: [19, 31], 3: [48, 0, 2]}
CURVES = {2: [1, 3], 3: [3, 1, 0]}


def kink(a, x):
    """The second parameter has no effect on the first shard."""
    return torch.stack([torch.exp(-a[0] * x), (x - a[1]).clamp(min=0) ** 2, torch.ones_like(x)], -1)


def nearly_dependent(a, x):
    return torch.cat([decays(a, x), 1 + 1e-9 * x[:, None]], 1)


def compare(group, basis, y, start, split, rtol=1e-7, X=X, **options):
    rank, size = group.rank(), group.size()
    axis, sizes = (-1, ROWS[size]) if split == "rows" else (-2, CURVES[size])
    x = X.split(sizes)[rank] if split == "rows" else X

    def mine(values):
        return values.split(sizes, axis)[rank]

    whole, part = y.clone().requires_grad_(), mine(y).clone().requires_grad_()
    weights = torch.ones(y.shape) * (1 if options.get("loss") == "poisson" else 1 + X - X[0])
    expected = fq.fit(basis, X, whole, start, weights=weights, **options)
    result = fq.fit(
        basis, x, part, start, weights=mine(weights), group=group, split=split, **options
    )
    assert result.success.all()
    for name in ("alpha", "rss", "dof", "alpha_stderr"):
        close(getattr(result, name), getattr(expected, name), rtol)
    close(result.residual, mine(expected.residual), 0, rtol)
    fitted = expected.predict(X) if split == "rows" else mine(expected.predict(X))
    close(result.predict(X), fitted, rtol, rtol)
    everyone = [None] * size
    dist.all_gather_object(everyone, (result.alpha.tolist(), result.iterations.tolist()), group)
    assert everyone == [everyone[0]] * size

    # The gradient is that of the sum of the ranks' losses.
    (expected.alpha.sum() + expected.rss.sum()).backward()
    ((result.alpha.sum() + result.rss.sum()) / size).backward()
    close(part.grad, mine(whole.grad), 0, 100 * rtol * whole.grad.abs().max().item())


def check_partly_shared(group, split):
    y, rank, size = noisy_decays(4), group.rank(), group.size()
    axis, sizes = (-1, ROWS[size]) if split == "rows" else (-2, CURVES[size])
    x = X.split(sizes)[rank] if split == "rows" else X
    options = {"alpha0": START, "shared": [True, False]}
    expected = fq.fit(DECAYS, X, y, **options)
    result = fq.fit(DECAYS, x, y.split(sizes, axis)[rank], group=group, split=split, **options)
    assert result.success.all()
    close(result.rss, expected.rss)
    for name in ("alpha", "alpha_stderr", "coefficients_stderr"):
        values = getattr(expected, name)
        close(getattr(result, name), values if split == "rows" else values.split(sizes)[rank], 1e-6)


def check_under_torch_func(group):
    def loss(y, x, **options):
        return fq.fit(DECAYS, x, y, START, **options).alpha.sum()

    y = noisy_decays(1)
    expected = torch.func.grad(loss)(y, X)
    y, x, expected = (A.split(ROWS[group.size()], -1)[group.rank()] for A in (y, X, expected))
    close(torch.func.grad(loss)(y, x, group=group) / group.size(), expected, 1e-5, 1e-6)


def bytes_gathered(group, m):
    x = torch.linspace(0, 5, m)
    y = decays([0.6, 3.0], x).sum(-1)
    with (
        mock.patch.object(dist, "all_gather", wraps=dist.all_gather) as spy,
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore")
        fq.fit(DECAYS, x, y, START, max_iter=2, group=group)
    return sum(call.args[1].nbytes for call in spy.call_args_list)


def check_failures(group):
    rank, y = group.rank(), noisy_decays(2)
    for change, words in [
        ({"y": y[:1]}, r"fits \(1,\)"),
        ({"alpha0": [0.5, 4]}, "checksum"),
        ({"max_iter": 5}, "max_iterations=5"),
        ({"x": X[1:]}, "49 rows"),
    ]:
        arguments = {"x": X, "y": y, "alpha0": START} | (change if rank == 1 else {})
        with pytest.raises(ValueError, match=words):
            fq.fit(DECAYS, **arguments, group=group)
    with pytest.raises(ValueError, match="needs shared=True"):
        fq.fit(DECAYS, X, y, START, group=group, split="curves")
    if rank == 1:
        y[0, 0] = torch.nan
    with pytest.warns(RuntimeWarning, match="1 of 2"):
        result = fq.fit(DECAYS, X, y, START, group=group)
    assert result.status.tolist() == [fq.FitStatus.BAD_DATA, fq.FitStatus.CONVERGED]


def on_two_ranks(group):
    torch.set_default_dtype(torch.float64)
    y = noisy_decays(2, 4)
    compare(group, DECAYS, torch.complex(y[0], y[1]), START, "rows", jacobian="householder")
    compare(group, nearly_dependent, y[0], START, "rows", rtol=1e-4)
    compare(group, DECAYS, y, START, "curves", shared=True)
    assert bytes_gathered(group, 100) == bytes_gathered(group, 10_000) > 0
    check_failures(group)
    check_under_torch_func(group)


def options_on_two_ranks(group):
    torch.set_default_dtype(torch.float64)
    y, two = noisy_decays(4), fq.bases.exponentials(constant=True, count=2)
    counts = torch.poisson(2000 * y)
    compare(group, DECAYS, counts[:2], START, "rows", rtol=1e-6, loss="poisson")
    compare(group, DECAYS, counts, START, "curves", rtol=1e-6, loss="poisson", shared=True)
    compare(group, DECAYS, y[:2], START, "rows", rtol=1e-6, loss="huber", f_scale=0.03)
    compare(group, DECAYS, y[:2], START, "rows", coefficient_bounds=(0, [9, 9, 0.99]))
    compare(group, two, y[:2], None, "rows", rtol=1e-6)
    compare(group, two, y, None, "curves", rtol=1e-6, shared=True)
    compare(group, DECAYS, y[:2], START, "rows", rtol=1e-6, starts=3, bounds=([0, 1], [1, 9]))
    peak = torch.exp(-0.5 * (X - 2) ** 2) + 0.01 * torch.randn(50)
    compare(group, fq.bases.gaussians(1), peak, [1e6 + 2.2, 0.8], "rows", rtol=1e-6, X=X + 1e6)
    for split in ("rows", "curves"):
        check_partly_shared(group, split)


def on_three_ranks(group):
    torch.set_default_dtype(torch.float64)
    y = noisy_decays(2, 4)
    compare(group, DECAYS, y, START, "rows", bounds=(0, [0.6, 9]))
    compare(group, DECAYS, y - y[..., -1:], [1.0], "rows", nonnegative=True, shared=True)
    compare(group, DECAYS + fq.bases.polynomial(0), y, START, "rows", shared=True)
    compare(group, kink, kink([1, 3], X).sum(-1) + 0.01 * torch.randn(50), [0.8, 3.2], "rows")
    compare(group, DECAYS, y, START, "curves", shared=True)

    mine = y.split(CURVES[3], -2)[group.rank()].clone().requires_grad_()
    options = {"shared": True, "per_curve_x": True, "group": group, "split": "curves"}
    result = fq.fit(decays, X.expand(mine.shape), mine, START, **options)
    result.alpha.sum().backward()
    close(result.alpha, fq.fit(DECAYS, X, y, START, shared=True).alpha)


@pytest.mark.slow
def test_two_ranks_match_one_process():
    run_ranks(on_two_ranks, 2)


@pytest.mark.slow
def test_losses_starts_and_partly_shared_parameters_match_one_process():
    run_ranks(options_on_two_ranks, 2)


@pytest.mark.slow
def test_three_ranks_with_an_empty_one_match_one_process():
    run_ranks(on_three_ranks, 3)
