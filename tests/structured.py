"""Matrices with the structure that random ones lack."""

import torch
from support import randn
from torch.nn.functional import layer_norm, one_hot, pad


def product(m, n, rank, dtype):
    return randn(m, rank, dtype=dtype) @ randn(rank, n, dtype=dtype)


def deficient(m, n, dtype):
    """By name: matrices of m x n, at least 4 x 4, with dependent columns or weak pivots."""
    A, tiny = randn(m, n, dtype=dtype), torch.finfo(dtype).eps / 16
    row, column = torch.arange(m)[:, None], torch.arange(n)
    return {
        "rank 1": product(m, n, 1, dtype),
        "rank 2": product(m, n, 2, dtype),
        "rank 2, then others": torch.cat([product(m, n - 1, 2, dtype), A[:, :1]], 1),
        "nearly parallel, then their difference": torch.cat(
            [A[:, :1], A[:, :1] + A[:, 1:2] / 100, A[:, 1:-1]], 1
        ),
        "repeated": A[:, column // 2],
        "multiple": torch.where(column == 1, 0.3 * A[:, :1], A),
        "zero first column": A * (column > 0),
        "zero last column": A * (column < n - 1),
        "zero rows": A * (row % 2),
        "tiny rows": torch.where(row < 2, A, tiny * A),
        "one tiny row": torch.where(row == 1, tiny * A, A),
        "singular first block": torch.block_diag(product(3, 2, 1, dtype), A[3:, 2:]),
        "dummies": pad(one_hot(torch.arange(m) % (n - 2), n - 2), (1, 1), value=1).to(dtype),
        "ones": torch.ones_like(A),
        "zeros": torch.zeros_like(A),
    }


def _dummies(n, dtype):
    levels = torch.randint(n // 2, (2, 7 * n))
    return pad(torch.cat([*one_hot(levels, n // 2)], 1), (1, 0), value=1).to(dtype)


def _laplacian(weights):
    weights = weights.triu(1) + weights.triu(1).T
    return weights.sum(1).diag() - weights


def _graph(n, dtype):
    """Three components, each a path with more edges at random."""
    i = torch.arange(n)
    edges = (i[:, None] + 3 == i) | ((torch.rand(n, n) < 0.1) & (i[:, None] % 3 == i % 3))
    return _laplacian(edges * (0.5 + torch.rand(n, n, dtype=dtype)))


def _centred(m, n, dtype, axis):
    X = randn(m, n, dtype=dtype)
    return X - X.mean(axis, keepdim=True)


def margins(n, dtype):
    """The row sums and the column sums of an n x n table."""
    I, ones = torch.eye(n, dtype=dtype), torch.ones(1, n, dtype=dtype)
    return torch.cat([torch.kron(I, ones), torch.kron(ones, I)])


# From a size and a real dtype, designs of about that many columns whose rank is deficient.
DESIGNS = {
    "dummies": _dummies,
    "balanced dummies": lambda n, dtype: pad(
        one_hot(torch.arange(10 * n) % n).to(dtype), (1, 0), value=1
    ),
    "constant": lambda n, dtype: torch.full((3 * n // 2, n), 0.1, dtype=dtype),
    "groups": lambda n, dtype: randn(4, n, dtype=dtype)[torch.arange(1000) // 250],
    "alternating": lambda n, dtype: (
        torch.linspace(1, 2, n, dtype=dtype) * (-1) ** torch.arange(300)[:, None]
    ),
    "complete graph": lambda n, dtype: _laplacian(torch.ones(n, n, dtype=dtype)),
    "graph": _graph,
    "centred rows": lambda n, dtype: _centred(3 * n, n, dtype, 1),
    "centred columns": lambda n, dtype: _centred(n // 2, n, dtype, 0),
    "layer norm": lambda n, dtype: layer_norm(randn(3 * n, n, dtype=dtype), (n,)),
    "softmax": lambda n, dtype: pad(randn(3 * n, n, dtype=dtype).softmax(-1), (0, 1), value=1),
    "margins": lambda n, dtype: margins(round(n**0.5) + 1, dtype),
    "margins, transposed": lambda n, dtype: margins(n // 8 + 2, dtype).T,
}


def rank_at_the_gap(A):
    """Of A with unit columns, by the SVD in double precision. The gap must be clear."""
    norms = A.double().norm(dim=0)
    values = torch.linalg.svdvals(A.double() / norms.where(norms > 0, 1))
    values = values / (values[0] * torch.finfo(A.dtype).eps)
    noise = 8 + (max(A.shape) if A.dtype == torch.float64 else 0)  # and the SVD's own bound
    assert not ((values > noise) & (values < noise + 1000)).any()
    return int((values > noise).sum())
