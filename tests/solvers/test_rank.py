"""The rank of designs as users build them, and columns that are too small to use."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from structured import DESIGNS, margins, rank_at_the_gap
from support import assert_near, each_dtype, eps, largest, randn, wide
from torch import nn
from torch.nn.functional import layer_norm, one_hot, pad

import torch_fullqr as fq

REALS = [torch.float32, torch.float64]


def assert_rank_is_found(A):
    rank, b = rank_at_the_gap(A), randn(len(A), dtype=A.dtype)
    assert rank < min(A.shape)
    assert fq.lstsq(A, b).rank == rank
    _, R, perm, found = fq.pivoted_qr(A, "r")
    assert found == rank
    assert largest(R[rank:] / A[:, perm].norm(dim=0).clamp(min=1e-30)) < 1000 * eps(A.dtype)
    U = torch.linalg.svd(wide(A) / A.norm(dim=0).clamp(min=1e-30), full_matrices=False).U[:, :rank]
    assert_near(fq.project(A, b), U @ (U.T @ wide(b)), 2000 * eps(A.dtype))


@each_dtype(REALS)
@pytest.mark.each_instruction_set
def test_designs_on_every_path(dtype, path):
    for design in DESIGNS.values():
        assert_rank_is_found(design(20, dtype))


@pytest.mark.parametrize("name", DESIGNS)
@settings(max_examples=settings.default.max_examples // 3)
@given(st.integers(8, 300), st.sampled_from(REALS), st.booleans(), st.integers(0, 2**16))
def test_designs_of_any_size_and_scale(name, n, dtype, scaled, seed):
    torch.manual_seed(seed)
    A = DESIGNS[name](n, dtype)
    A = A[:, torch.randperm(A.shape[1])]
    assert_rank_is_found(A * 10 ** (8 * torch.rand(A.shape[1], dtype=dtype) - 4) if scaled else A)


def test_an_intercept_beside_dummies(path):
    A, y = pad(one_hot(torch.arange(1000) % 50), (1, 0), value=1).double(), torch.arange(1000.0)
    x, _, rank = fq.lstsq(A, y.double().sin())
    assert rank == 50
    assert_near(x, torch.linalg.pinv(A) @ y.double().sin(), 1e-13)


@each_dtype(REALS)
def test_constant_columns_of_many_rows(dtype, path):
    A = torch.tensor([0.1, 0.7], dtype=dtype).expand(50_000, 2)
    x, _, rank = fq.lstsq(A, A.sum(1))
    assert rank == fq.pivoted_qr(A, "r").rank == 1
    # Lanes add these equal terms in sequence, as a vendor's product may, which errs by m eps.
    assert_near(100 * x, [16, 112], (1000 if path == "columns" else len(A)) * eps(dtype))


@each_dtype(REALS)
def test_repeated_rows_in_a_blocked_factorization(dtype, path):
    for name in ("constant", "groups", "alternating"):
        assert_rank_is_found(
            DESIGNS[name](20 if path == "portable" else 100, dtype)
        )  # which has no blocks


def test_the_inverse_of_a_laplacian(path):
    L = 100 * torch.eye(100).double() - 1
    assert_near(fq.pinv(L) * 100, L / 100, 1e-13)


def test_large_matrices_in_single_precision():
    assert fq.lstsq(layer_norm(torch.randn(2000, 768), (768,)), torch.ones(2000)).rank == 767
    assert fq.lstsq(torch.randn(4, 500, 500), torch.ones(500)).rank.tolist() == [500] * 4


def test_the_nearest_table_with_unit_sums():
    T = torch.randn(25, 25)
    x, _, info = fq.lse_ex(torch.eye(625), T.flatten(), margins(25, T.dtype), torch.ones(50))
    assert info == 0
    assert_near(x.view(25, 25), T - T.mean(0) - T.mean(1, keepdim=True) + T.mean() + 1 / 25, 1e-5)


def bumps(centres, x):
    return torch.exp(-50 * (x[:, None] - centres) ** 2)


def test_a_small_column_causes_no_nan(path):
    x = torch.linspace(0, 1, 50)
    y, last = torch.sin(6 * x), torch.linspace(1.5, 2.5, 101)
    A = torch.stack([bumps(torch.tensor([0, 0.5, 1, c]), x) for c in last]).requires_grad_()
    solution, residuals, rank = fq.lstsq(A, y)
    assert rank[0] == 4 and rank[-1] == 3
    assert_near(solution[-1, :3], torch.linalg.lstsq(A[-1, :, :3], y).solution, 1e-5)
    for X in (solution, residuals, fq.pinv(A), fq.project(A, y), fq.pinv(A.mT), *fq.full_qr(A)):
        (G,) = torch.autograd.grad(X.sum(), A, retain_graph=True)
        assert X.isfinite().all() and G.isfinite().all()


@each_dtype(REALS)
def test_a_matrix_that_is_small_throughout(dtype, path):
    A, b, tiny = randn(6, 3, dtype=dtype), randn(6, dtype=dtype), torch.finfo(dtype).tiny
    x, _, rank = fq.lstsq(A * (1024 * tiny), b * (1024 * tiny))
    assert rank == 3
    assert_near(x, fq.lstsq(A, b).solution, 100 * eps(dtype))
    x, _, rank = fq.lstsq(A * (tiny / 1024), b)
    assert rank == 0 and largest(x) == 0


class Bumps(nn.Module):
    def __init__(self, centres):
        super().__init__()
        self.centres = nn.Parameter(torch.tensor(centres))

    def forward(self, x):
        return bumps(self.centres, x)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("far", [1.7, 1.85, 2.1, 2.35])
@pytest.mark.parametrize("centres", [[0, 0.5, 1], [0, 0.5, 0.5, 1]], ids=["distinct", "repeated"])
def test_varpro_beside_a_small_feature(centres, far, weighted):
    x, model = torch.linspace(0, 1, 50), fq.VarPro(Bumps([*centres, far]))
    y, w = torch.sin(6 * x), 1 + x if weighted else torch.ones(50)
    prediction, _, loss = model(x, y, w if weighted else None)
    by_loss, by_prediction = (
        torch.autograd.grad(value, model.basis.centres, retain_graph=True)[0]
        for value in (loss, ((prediction - y) * w).square().mean())
    )
    assert_near(by_prediction, by_loss, 1e-4)


@pytest.mark.parametrize("weights", [None, torch.ones(50)], ids=["plain", "weighted"])
def test_varpro_with_small_features_only(weights):
    x, models = torch.linspace(0, 1, 50), [fq.VarPro(Bumps([2.1, 2.2])) for _ in range(2)]
    models[0](x, torch.sin(6 * x), weights).prediction.sum().backward()
    models[1].double()(x.double(), torch.sin(6 * x).double()).prediction.sum().backward()
    assert_near(*[model.basis.centres.grad for model in models], 1e-3)


@pytest.mark.parametrize("scale", [1e-30, 1e-40])
def test_lse_with_a_small_column(scale):
    A = (torch.randn(20, 3) * torch.tensor([1, 1, scale])).requires_grad_()
    b, B, d = 100 * torch.randn(20), torch.tensor([[1.0, 1, 0]]), torch.ones(1)
    x, _, info = fq.lse_ex(A, b, B, d)
    assert info == 2 and torch.autograd.grad(x.sum(), A)[0].isfinite().all()
    assert_near(x[:2], fq.lse(A[:, :2], b, B[:, :2], d).solution, 1e-5)


@pytest.mark.parametrize(
    "features, dtype, luck",
    [
        ("radial", torch.float64, None),
        ("radial", torch.float32, "the rank changes on the way, so rounding decides the path"),
        ("dying", torch.float32, "Adam misses the bound from some seeds, in float64 too"),
    ],
    ids=["radial-float64", "radial-float32", "dying-float32"],
)
def test_varpro_trains_without_a_ridge(features, dtype, luck, request):
    x = torch.linspace(0, 1, 200, dtype=dtype)
    if features == "radial":
        basis = Bumps(torch.linspace(-1.5, 2.5, 16).tolist())
    else:
        basis = nn.Sequential(nn.Unflatten(0, (-1, 1)), nn.Linear(1, 24), nn.GELU())
        nn.init.normal_(basis[1].weight, std=8), nn.init.normal_(basis[1].bias, -5, 6)
    model, y, losses = fq.VarPro(basis.to(dtype)), torch.sin(12 * x).abs(), []
    optimizer = torch.optim.Adam(model.parameters(), lr=0.01)
    for _ in range(150):
        loss = (model(x, y).prediction - y).square().mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    assert all(p.isfinite().all() for p in model.parameters())
    if luck:
        request.applymarker(pytest.mark.xfail(reason=luck, strict=False))
    assert losses[-1] < losses[0] / 2


@each_dtype(REALS)
@pytest.mark.parametrize("name", ["dummies", "balanced dummies", "layer norm", "softmax"])
def test_fit_finds_the_rank(name, dtype, path):
    A = DESIGNS[name](20 if path in ("portable", "lapack") else 60, dtype)
    x = torch.linspace(0, 5, len(A), dtype=dtype)
    y = 3 * torch.exp(-1.5 * x) + A @ randn(A.shape[1], dtype=dtype) + 0.01 * torch.randn_like(x)
    result = fq.fit(lambda a, x: torch.cat([torch.exp(-a * x)[:, None], A], 1), x, y, [1.4])
    assert result.success and abs(result.alpha - 1.5) < 0.02
    assert result.coefficients.count_nonzero() == rank_at_the_gap(A) + 1
    assert result.dof == len(A) - rank_at_the_gap(A) - 2


@pytest.mark.parametrize("far", [1.85, 2.1, 2.35])
def test_fit_beside_a_small_column(far, path):
    def basis(alpha, x):
        return bumps(torch.cat([alpha, torch.tensor([0, 1, far])]), x)

    x = torch.linspace(0, 1, 50)
    y = bumps(torch.tensor([0.45]), x)[:, 0].add(0.01 * torch.randn(50)).requires_grad_()
    result = fq.fit(basis, x, y, [0.5])
    (G,) = torch.autograd.grad(result.rss, y)
    assert result.success and result.coefficients.isfinite().all()
    assert_near(G, 2 * result.residual, 1e-5)
