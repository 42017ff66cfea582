"""The sizes of a matrix's columns as constants, by which problems are scaled and judged."""

from torch import Tensor

from .._backends import select
from .._backends.availability import is_large
from .._backends.signatures import NORMS
from .._rules.norms import column_norms
from .full_rank import applies


def column_sizes(X: Tensor) -> Tensor:
    """The norms as a real row."""
    X = X.detach()
    if not applies(X, large_too=True):
        return column_norms(X)
    if is_large(X):  # then each column is a problem, with a block to itself
        return select.run(NORMS, (X.mT.unsqueeze(-1),))[0].squeeze(-1).mT
    return select.run(NORMS, (X,))[0]


def whole_size(X: Tensor) -> Tensor:
    """The Frobenius norm, as a real 1 x 1 matrix."""
    return column_sizes(column_sizes(X).mT)
