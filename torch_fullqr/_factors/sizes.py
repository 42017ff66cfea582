"""The sizes of a matrix's columns as constants, by which problems are scaled and judged."""

from torch import Tensor

from .._backends import select
from .._backends.signatures import NORMS
from .._base.torch_private import is_bare
from .._rules.norms import column_norms


def column_sizes(X: Tensor) -> Tensor:
    """The norms as a real row."""
    X = X.detach()
    if is_bare(X) and select.is_compiled() and X.numel():
        return select.run(NORMS, (X,))[0]
    return column_norms(X)


def whole_size(X: Tensor) -> Tensor:
    """The Frobenius norm, as a real 1 x 1 matrix."""
    return column_sizes(column_sizes(X).mT)
