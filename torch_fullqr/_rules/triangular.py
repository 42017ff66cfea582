"""Blocks, triangular parts and triangular solves."""

import torch
from torch import Tensor


def identity(like: Tensor, rows: int, columns: int) -> Tensor:
    """The leading block of the identity, with the dtype and device of `like`."""
    return torch.eye(rows, columns, dtype=like.dtype, device=like.device)


def pad(X: Tensor, rows: int, columns: int) -> Tensor:
    """X in the top left corner of a larger matrix of zeros."""
    more = (0, columns - X.shape[-1], 0, rows - X.shape[-2])
    if not (more[1] or more[3]):
        return X
    if rows == 0 or columns == 0:  # torch 2.6 refuses to pad to an empty size
        return X.reshape(*X.shape[:-2], rows, columns)
    return torch.nn.functional.pad(X, more)


def take_columns(X: Tensor, order: Tensor) -> Tensor:
    """`X[..., order]`, with an order for each matrix."""
    return X.gather(-1, order.unsqueeze(-2).expand(*X.shape[:-1], -1))


def take_rows(X: Tensor, order: Tensor) -> Tensor:
    """`X[..., order, :]`, with an order for each matrix."""
    return take_columns(X.mT, order).mT


def restore_rows(X: Tensor, order: Tensor) -> Tensor:
    """The inverse of `take_rows`, for an order that is a permutation."""
    return take_rows(X, order.argsort(-1))


def top(X: Tensor, rows: int) -> Tensor:
    """`X[..., :rows, :]`. A slice that takes everything fails in a vectorized Jacobian."""
    return X.narrow(-2, 0, rows)


def front(X: Tensor, columns: int) -> Tensor:
    """`X[..., :columns]`, likewise."""
    return X.narrow(-1, 0, columns)


def unit_lower(packed: Tensor) -> Tensor:
    """The part below the diagonal, with ones on it."""
    return packed.tril(-1) + identity(packed, *packed.shape[-2:])


def half_lower(X: Tensor) -> Tensor:
    """The lower triangle, with its diagonal halved."""
    return (X.tril() + X.tril(-1)) / 2


def divide(B: Tensor, U: Tensor, dropped: Tensor | None = None, adjoint: bool = False) -> Tensor:
    """`B U^-1` or `B U^-H` for an upper triangular U.

    The rows and columns of U marked in `dropped` are left out; those columns of the result are 0.
    """
    if dropped is not None:
        columns = dropped.unsqueeze(-2)
        U = torch.where(columns | columns.mT, identity(U, *U.shape[-2:]), U)
        B = torch.where(columns, 0, B)
    return torch.linalg.solve_triangular(U.mH if adjoint else U, B, upper=not adjoint, left=False)


def solve_unit_lower(L: Tensor, B: Tensor, left: bool, adjoint: bool = False) -> Tensor:
    """`L^-1 B` or `B L^-1`, or the same with `L^H`. Reads L below its diagonal only."""
    L = L.mH if adjoint else L
    return torch.linalg.solve_triangular(L, B, upper=adjoint, left=left, unitriangular=True)
