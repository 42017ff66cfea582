"""A replacement for `torch.linalg` in existing code.

`qr`, `lstsq`, `pinv` and `householder_product` have torch's arguments, results, rank rules and
errors, and call torch for whatever our kernels do no better. Every other name is torch's own.
"""

from typing import Any

import torch
from torch import Tensor
from torch.linalg import *  # noqa: F403

from ._api.explicit import MODES
from ._backends.availability import is_ordinary, suits_lapack
from ._backends.drivers import BY_SVD, DRIVERS, is_adjoint, is_for_torch, lacks_rank, suits_pinv
from ._base.arguments import broadcast
from ._base.installation import Installation
from ._ops.base.repeat import repeated
from ._ops.drivers import Driver
from ._ops.factorizations import LinalgQR
from ._ops.products import Reflect

__all__ = [name for name in dir(torch.linalg) if not name.startswith("_")]
__all__ += ["install"]

# Bound now, so that a program may assign our functions to torch's names.
_torch_qr, _torch_lstsq, _torch_pinv = torch.linalg.qr, torch.linalg.lstsq, torch.linalg.pinv
_torch_householder_product = torch.linalg.householder_product
_QRResult: Any = torch.return_types.linalg_qr  # type: ignore[attr-defined]
_LstsqResult: Any = torch.return_types.linalg_lstsq  # type: ignore[attr-defined]


def _are_alike(matrix: object, other: object) -> bool:
    return (
        is_ordinary(matrix, 2)
        and is_ordinary(other, 1)
        and matrix.dtype == other.dtype
        and matrix.device == other.device
    )


def _is_tolerance(value: object) -> bool:
    return value is None or (isinstance(value, (float, int)) and value < 1)


@repeated(1)  # type: ignore[no-redef]
def qr(A: Tensor, mode: str = "reduced", *, out: Any = None) -> Any:
    """`torch.linalg.qr`, with derivatives in every mode.

    Signs are torch's, also where a column is already zero below the diagonal. The factors jump
    there, as torch's do, and the derivative is the one with the signs held fixed.

    Returns:
        torch's named tuple `(Q, R)`.
    """
    if out is not None or not is_ordinary(A, 2) or type(mode) is not str or mode not in MODES:
        return _torch_qr(A, mode, out=out)
    if suits_lapack(A):
        return _torch_qr(A, mode)
    Q, R, _ = LinalgQR.call(A, mode)
    return _QRResult((R.new_empty(0) if mode == "r" else Q, R))


@repeated(2)  # type: ignore[no-redef]
def householder_product(input: Tensor, tau: Tensor, *, out: Tensor | None = None) -> Tensor:
    """`torch.linalg.householder_product`, with derivatives for any `tau`."""
    if out is not None:
        return _torch_householder_product(input, tau, out=out)
    if (
        _are_alike(input, tau)
        and input.shape[:-2] == tau.shape[:-1]
        and input.shape[-2] >= input.shape[-1] >= tau.shape[-1]
        and (tau.shape[-1] < 2 or not suits_lapack(input, tau))
    ):
        return Reflect.call(input, tau.unsqueeze(-1), None, False, False)[0]
    return _torch_householder_product(input, tau)


def _paired(A: Tensor, B: Tensor) -> tuple[Tensor, Tensor] | None:
    """With one batch shape. None if torch refuses them."""
    rows, shape = A.shape[:-1], B.shape
    if shape[:-1] == rows or (len(shape) == len(rows) and shape == rows):
        return A, B
    if B.ndim != A.ndim or shape[-2] != rows[-1]:
        return None
    try:
        A, B = broadcast("lstsq", A=A, B=B)
    except ValueError:
        return None
    return A, B


def lstsq(  # type: ignore[no-redef]
    input: Tensor,
    b: Tensor,
    rcond: float | None = None,
    *,
    driver: str | None = None,
    out: Any = None,
) -> Any:
    """`torch.linalg.lstsq`, by our kernel for each CPU matrix that has full rank under `rcond`.

    It also compiles into one graph. There `residuals` has its shape of full rank at any rank.

    Returns:
        torch's named tuple `(solution, residuals, rank, singular_values)`.
    """
    if out is not None:
        return _torch_lstsq(input, b, rcond, driver=driver, out=out)
    if is_for_torch(input, b) or not (
        _are_alike(input, b)
        and _is_tolerance(rcond)
        and (driver is None or driver in DRIVERS)
        and (pair := _paired(input, b)) is not None
    ):
        return _torch_lstsq(input, b, rcond, driver=driver)
    driver = driver or ("gelsy" if input.is_cpu else "gels")
    X, _, squares, rank, values, _, _ = Driver.call(*pair, rcond, driver, False)
    shape, by_svd = input.shape, driver in BY_SVD
    if shape[-2] <= shape[-1] or driver == "gelsy" or (by_svd and lacks_rank(rank, shape[-1])):
        residuals = squares.new_empty(0)
    else:
        residuals = squares if b.ndim == len(shape) else squares.unsqueeze(-1)
    rank = squares.new_empty(0, dtype=torch.int64) if driver == "gels" else rank
    values = values if by_svd else squares.new_empty(0)
    if pair[0] is not input and driver != "gels":  # these two do not broadcast with B
        own = tuple(slice(size) for size in shape[:-2])
        rank, values = rank[own].contiguous(), values[own].contiguous() if by_svd else values
    return _LstsqResult((X, residuals, rank, values))


def pinv(  # type: ignore[no-redef]
    input: Tensor,
    rcond: float | Tensor | None = None,
    hermitian: bool = False,
    *,
    atol: float | Tensor | None = None,
    rtol: float | Tensor | None = None,
    out: Tensor | None = None,
) -> Tensor:
    """`torch.linalg.pinv`, by our kernel for each CPU matrix of full rank under the tolerance."""
    if rcond is not None and (atol is not None or rtol is not None):
        return _torch_pinv(input, rcond, hermitian, atol=atol, rtol=rtol, out=out)  # it raises
    tolerance: Any = rtol if rcond is None else rcond
    if (
        out is None
        and atol is None
        and hermitian is False
        and is_ordinary(input, 2)
        and suits_pinv(input)
        and _is_tolerance(tolerance)
    ):
        X = Driver.call(input, None, tolerance, None, False)[0]
        return (X.mH.resolve_conj() if is_adjoint(input, None) else X).contiguous()
    if rcond is None:
        return _torch_pinv(input, atol=atol, rtol=rtol, hermitian=hermitian, out=out)
    return _torch_pinv(input, rcond, hermitian, out=out)


_OURS = {"qr": qr, "lstsq": lstsq, "pinv": pinv, "householder_product": householder_product}


def install() -> Installation:
    """Put our `qr`, `lstsq`, `pinv` and `householder_product` into `torch.linalg`, for all threads.

    This is for libraries that you cannot edit. It does not reach names that were imported from
    `torch.linalg` earlier, or torch's C++.

    Returns:
        An object whose `undo()` ends this installation, as does leaving it as a context manager.
        When the last one ends, the earlier functions come back, except under a name that something
        else has been assigned to since.
    """
    # torch lists its namespace only once, and Dynamo reads there what a subclass may override.
    torch.overrides.get_overridable_functions()
    return Installation(torch.linalg, _OURS)
