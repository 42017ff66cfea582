"""The kernels as steps of a longer computation on tensors that hold data."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._base.tolerances import underflow_tolerance
from .signatures import MATMUL, PIVOTS, QR, SUBSTITUTE, Signs

Run = Callable[..., tuple[Tensor, ...]]


def may_look(A: Tensor) -> bool:
    """Whether to skip work by the values. That would stall a GPU, so there all of it is done."""
    return A.is_cpu


class Steps:
    """`run` takes a kernel and its arguments, and `unless` also a mask of problems to leave out."""

    def __init__(self, run: Run, unless: Run | None = None) -> None:
        self.run, self.unless = run, unless

    def qr(self, A: Tensor, mode: str = "reduced") -> tuple[Tensor, ...]:
        """Q and R."""
        return self.run(QR, (A.resolve_conj(), mode, Signs.SMOOTH))[:2]

    def matmul(self, A: Tensor, B: Tensor) -> Tensor:
        """`A @ B`."""
        return self.run(MATMUL, (A.resolve_conj(), B.resolve_conj()))[0]

    def divide(self, B: Tensor, U: Tensor, adjoint: bool = False) -> Tensor:
        """`B U^-1` or `B U^-H`, for an upper triangular U."""
        U = U.mH if adjoint else U
        return self.run(SUBSTITUTE, (B.resolve_conj(), U.resolve_conj(), adjoint, False))[0]

    def pivots(self, *arguments: Any, **options: Any) -> tuple[Tensor, Tensor]:
        """`pivot`, with the order as a vector of int64, and a real rank."""
        order, rank = self.pivot(*arguments, **options)
        return order.real.squeeze(-1).to(torch.int64), rank.real

    def pivot(
        self,
        A: Tensor,
        noise: float = 0.0,
        rtol: float = -1.0,
        *,
        slack: Tensor | None = None,
        equilibrate: bool = False,
        done: Tensor | None = None,
    ) -> tuple[Tensor, ...]:
        """The order of the columns, with the live ones first, and the rank: columns of A's dtype.

        That is decided by `rtol`, or if it is negative by the relative `noise` times the `slack`.
        Only equilibrated pivoting makes the second independent of the scales. Where the 1 x 1 mask
        `done` holds, the results may be anything.
        """
        tolerances = (noise, 0.0) if rtol < 0 else (0.0, rtol)
        arguments = A.resolve_conj(), slack, equilibrate, *tolerances, underflow_tolerance(A.dtype)
        if self.unless and done is not None:
            return self.unless(PIVOTS, arguments, done)
        return self.run(PIVOTS, arguments)
