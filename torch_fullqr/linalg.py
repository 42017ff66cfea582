"""A replacement for `torch.linalg` in existing code.

`qr`, `lstsq`, `pinv` and `householder_product` have torch's arguments, results, rank rules and
errors, and call torch for whatever our kernels do no better. Every other name is torch's own.
"""

from typing import Any, TypeGuard

import torch
from torch import Tensor
from torch.compiler import is_dynamo_compiling
from torch.linalg import *  # noqa: F403

from ._autograd.factorizations import LinalgQR
from ._autograd.products import Reflect
from ._autograd.repeat import repeated
from ._backends.availability import suits_lapack
from ._base.installation import Installation
from ._base.torch_private import is_traced, transform_active
from ._factorizations.explicit import MODES
from ._rules.triangular import identity
from ._solvers import drivers

__all__ = [name for name in dir(torch.linalg) if not name.startswith("_")]
__all__ += ["install"]

# Bound now, so that a program may assign our functions to torch's names.
_torch_qr, _torch_lstsq, _torch_pinv = torch.linalg.qr, torch.linalg.lstsq, torch.linalg.pinv
_torch_householder_product = torch.linalg.householder_product
_QRResult: Any = torch.return_types.linalg_qr  # type: ignore[attr-defined]
_LstsqResult: Any = torch.return_types.linalg_lstsq  # type: ignore[attr-defined]


def _is_ordinary(value: object, dimensions: int) -> TypeGuard[Tensor]:
    """Whether the kernels take it as it is. A subclass may give the call another meaning."""
    return (
        (type(value) is Tensor or type(value) is torch.nn.Parameter or is_traced(value))
        and value.dtype in drivers.EPS
        and value.layout is torch.strided
        and not value.is_nested
        and value.ndim >= dimensions
    )


def _are_alike(matrix: object, other: object) -> bool:
    return (
        _is_ordinary(matrix, 2)
        and _is_ordinary(other, 1)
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
    if out is not None or not _is_ordinary(A, 2) or type(mode) is not str or mode not in MODES:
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


def lstsq(  # type: ignore[no-redef]
    input: Tensor,
    b: Tensor,
    rcond: float | None = None,
    *,
    driver: str | None = None,
    out: Any = None,
) -> Any:
    """`torch.linalg.lstsq`, by our kernel on the CPU if the rank is full under `rcond`.

    It also compiles into one graph. There `residuals` has its shape of full rank at any rank.

    Returns:
        torch's named tuple `(solution, residuals, rank, singular_values)`.
    """
    if out is None and _are_alike(input, b) and _is_tolerance(rcond):
        name = ("gelsy" if input.is_cpu else "gels") if driver is None else driver
        if name in drivers.DRIVERS:
            solve = (
                drivers.in_graph
                if is_dynamo_compiling() or is_traced(input)
                else drivers.at_full_rank
            )
            if (results := solve(input, b, rcond, name)) is not None:
                return _LstsqResult(results)
            if transform_active() and b.shape == input.shape[:-1]:  # torch's vmap fails on vectors
                X, *others = _torch_lstsq(input, b.unsqueeze(-1), rcond, driver=driver)
                return _LstsqResult((X.squeeze(-1), *others))
    return _torch_lstsq(input, b, rcond, driver=driver, out=out)


def pinv(  # type: ignore[no-redef]
    input: Tensor,
    rcond: float | Tensor | None = None,
    hermitian: bool = False,
    *,
    atol: float | Tensor | None = None,
    rtol: float | Tensor | None = None,
    out: Tensor | None = None,
) -> Tensor:
    """`torch.linalg.pinv`, by our kernel on the CPU if the rank is full under `rtol` or `rcond`."""
    if rcond is not None and (atol is not None or rtol is not None):
        return _torch_pinv(input, rcond, hermitian, atol=atol, rtol=rtol, out=out)  # it raises
    tolerance: Any = rtol if rcond is None else rcond
    if (
        not is_dynamo_compiling()
        and out is None
        and atol is None
        and hermitian is False
        and _is_ordinary(input, 2)
        and _is_tolerance(tolerance)
        and not torch.is_autocast_enabled("cpu")  # which lowers the dtype of torch's result
    ):
        *batch, m, n = input.shape
        I = identity(input, min(m, n), min(m, n)).expand(*batch, -1, -1)
        if found := drivers.if_regular(input, I, drivers.safe_rtol(input, tolerance), m >= n):
            return (found.X.mH.resolve_conj() if m >= n else found.X).contiguous()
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
