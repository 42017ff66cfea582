import copy
import os
import sys
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from processes import run_ranks
from structured import DESIGNS
from support import assert_near, conditioned, randn
from torch import nn
from torch.nn.parallel import DistributedDataParallel

import torch_fullqr as fq

SHARDS = {2: [[9, 11], [0, 20], [18, 2]], 3: [[7, 7, 6], [2, 0, 18], [0, 20, 0]]}


def own_rows(counts, group):
    start = sum(counts[: group.rank()])
    return slice(start, start + counts[group.rank()])


def derivatives(loss, inputs):
    """The gradients, and the gradients of their squared norm."""
    first = torch.autograd.grad(loss, inputs, create_graph=True)
    return *first, *torch.autograd.grad(sum((G * G.conj()).real.sum() for G in first), inputs)


def solve_and_differentiate(A, B, group):
    A, B = (X.clone().requires_grad_() for X in (A, B))
    X, residuals, rank = fq.lstsq(A, B, group=group)
    P = fq.project(A, B, group=group)
    loss = P.real.sin().sum()
    if group is not None and group.rank() > 0:
        loss = loss + 0 * (X.real.sum() + residuals.sum())
    else:
        loss = loss + X.real.sum() + residuals.sum()
    return (X, residuals, rank), (P, *derivatives(loss, (A, B)))


def check_solvers(group):
    problems = [
        (randn(2, 20, 4), 1e-12),
        (randn(20, 4, dtype=torch.complex128), 1e-12),
        (conditioned((), 20, 5, condition=1e8), 1e-5),
        (torch.stack([conditioned((), 20, 5, rank=rank) for rank in (2, 5)]), 1e-11),
        (randn(20, 24), 1e-10),
    ]
    for A, tolerance in problems:
        B = randn(2, 20, 3, dtype=A.dtype)
        common, split = solve_and_differentiate(A, B, None)
        for counts in SHARDS[group.size()]:
            rows = own_rows(counts, group)
            found = solve_and_differentiate(A[..., rows, :], B[..., rows, :], group)
            for X, expected in zip(found[0], common, strict=True):
                assert_near(X, expected, tolerance)
            for X, whole in zip(found[1], split, strict=True):
                expected = whole.detach().clone()
                expected[..., rows, :] = X
                assert_near(expected, whole, tolerance)


def check_hard_problems(group):
    A, b = randn(20, 4), randn(20)
    heavy = torch.ones(20, 1, dtype=A.dtype).index_fill(0, torch.tensor([5, 19]), 1e12)
    A[19, 0] = 0
    for problem, rtol in [
        (torch.column_stack([A, b]) * heavy, None),
        (torch.column_stack([DESIGNS["balanced dummies"](4, A.dtype)[:20], b]), None),
        (torch.column_stack([conditioned((), 20, 4, rank=2) + A / 300, b]), 0.1),
    ]:
        for counts in SHARDS[group.size()]:
            found, rows = [], own_rows(counts, group)
            for part, ranks in [(problem, None), (problem[rows], group)]:
                part = part.clone().requires_grad_()
                x, residuals, rank = fq.lstsq(part[:, :-1], part[:, -1], rtol=rtol, group=ranks)
                (G,) = torch.autograd.grad(x.sum() + residuals, part)
                found.append((x, residuals, rank, G / group.size() if ranks else G[rows]))
            for X, expected in zip(*found, strict=True):
                assert_near(X, expected, 1e-10)


def check_repeated_rows(group):
    A = DESIGNS["groups"](60, torch.float64).tensor_split(group.size())[group.rank()]
    assert fq.lstsq(A, A[:, 0], group=group).rank == 4


def check_forward_mode(group):
    A, b, dA, db = randn(20, 4), randn(20), randn(20, 4), randn(20)
    rows = own_rows(SHARDS[group.size()][1], group)
    expected = torch.func.jvp(lambda A, b: fq.lstsq(A, b)[:2], (A, b), (dA, db))[1]
    found = torch.func.jvp(
        lambda A, b: fq.lstsq(A, b, group=group)[:2], (A[rows], b[rows]), (dA[rows], db[rows])
    )[1]
    torch.testing.assert_close(found, expected)


def train(model, *data):
    optimizer = torch.optim.SGD(model.parameters(), lr=0.1, weight_decay=0.01)
    for _ in range(4):
        optimizer.zero_grad()
        result = model(*data)
        (result.loss if hasattr(result, "loss") else result.sin().mean()).backward()
        optimizer.step()
    return result


def check_data_parallel(group):
    x, y, weights = randn(20, 2), randn(20, 3), 1 + torch.rand(20).double()
    for counts, ridge in zip(SHARDS[group.size()], [0, 1e-3, 1e-3], strict=True):
        basis, rows = nn.Sequential(nn.Linear(2, 4), nn.Tanh()).double(), own_rows(counts, group)
        alone = fq.VarPro(copy.deepcopy(basis), ridge=ridge)
        split = copy.deepcopy(fq.VarPro(basis, ridge=ridge, group=group))
        expected = train(alone, x, y, weights)
        found = train(
            DistributedDataParallel(split, process_group=group), x[rows], y[rows], weights[rows]
        )
        torch.testing.assert_close(found.loss, expected.loss)
        torch.testing.assert_close(split.state_dict(), alone.state_dict())

    alone, x = fq.orthogonal(nn.Linear(2, 4).double()), randn(group.size(), 5, 2)
    split = copy.deepcopy(alone)
    train(alone, x)
    train(DistributedDataParallel(split, process_group=group), x[group.rank()])
    torch.testing.assert_close(split.weight, alone.weight)


def check_refit(group):
    x, y = randn(20, 2), randn(20)
    for counts in SHARDS[group.size()]:
        basis, rows = nn.Sequential(nn.Linear(2, 4), nn.Tanh()).double(), own_rows(counts, group)
        expected = fq.VarPro(basis, ridge=1e-3, bias=True)(x, y)
        model = fq.VarPro(basis, ridge=1e-3, bias=True, group=group)
        loss = model.refit(zip(x[rows].split(3), y[rows].split(3), strict=True))
        torch.testing.assert_close((model.coefficients, loss), expected[1:])
    with pytest.raises(ValueError, match="must hold a batch"):
        model.refit([(x, y)] * group.rank())


def check_disagreement(group):
    odd, A, b = group.rank() == 1, randn(6, 3), randn(6)
    for arguments, message in [
        ((A[:, :2], b), r"Rank 0 has a matrix \(m, 3\).* rank 1 has a matrix \(m, 2\)"),
        ((A.float(), b.float()), "rank 1 has .*float32"),
        ((A.clone().requires_grad_(), b), "rank 1 has .*with a gradient"),
        ((A, b[:5]), r"got A \(6, 3\) and B \(5,\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            fq.lstsq(*(arguments if odd else (A, b)), group=group)
    assert fq.lstsq(A, b, group=group).rank == 3


def check_traffic(group):
    def written():
        return int(Path("/proc/self/io").read_text().split("wchar:")[1].split()[0])

    sent = []
    for m in (100, 100, 100_000):
        A, b = randn(m, 8).requires_grad_(), randn(m)
        dist.barrier(group)
        before = written()
        fq.lstsq(A, b, group=group).solution.sum().backward()
        dist.barrier(group)
        sent.append(written() - before)
    print(f"bytes written for 100 and 100,000 rows: {sent[1:]}")
    # Control messages vary a little with timing. One column of the rows would be 800,000 bytes.
    assert 8 * 8 * 8 < sent[2] < 1.1 * sent[1]


def all_checks(group):
    check_hard_problems(group)
    check_repeated_rows(group)
    check_refit(group)
    for check in (check_solvers, check_forward_mode, check_data_parallel, check_disagreement):
        check(group)
    if sys.platform == "linux":
        check_traffic(group)


@pytest.mark.parametrize("size", [2, 3])
@pytest.mark.slow
def test_split_rows_match_one_process(size):
    run_ranks(all_checks, size)


def one_rank_dies(group):
    A, b = randn(6, 3), randn(6)
    fq.lstsq(A, b, group=group)
    dist.barrier(group)
    if group.rank() == 1:
        os._exit(0)
    with pytest.raises(RuntimeError):
        fq.lstsq(A, b, group=group)


@pytest.mark.slow
def test_survivors_get_an_error_when_a_rank_dies():
    run_ranks(one_rank_dies, 3, timeout=20)


def test_a_group_is_required():
    with pytest.raises(TypeError, match=r"`group` must be a torch\.distributed process group"):
        fq.lstsq(randn(3, 2), randn(3), group=True)
