"""The part of a GPU's self-check that is about the fitting kernels."""

import threading
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._backends import availability
from .._backends.cuda import check as cuda_check
from .._backends.fit_signatures import MINIMIZE

_RATE, _AGREEMENT = 1.5, 1e-3
_thread = threading.local()


def _decay(alpha: Tensor, x: Tensor) -> Tensor:
    return torch.exp(-alpha * x[:, None])


def check_device(like: Tensor, fit: Callable[..., Any]) -> None:
    """Before the first fit on a GPU in this dtype, fit curves whose rate is known."""
    if not (availability.has_teams(like) and availability.reaches_kernels(like)):
        return
    checked = cuda_check.records[like.device].fitted
    # Until the check has ended, any other thread makes its own.
    if like.dtype in checked or getattr(_thread, "is_checking", False):
        return
    try:
        _thread.is_checking = True
        _fit_known_curves(like, fit)
    finally:
        _thread.is_checking = False
    checked.add(like.dtype)


def _fit_known_curves(like: Tensor, fit: Callable[..., Any]) -> None:
    for points in (8, 256):  # for a part of a warp, and for a block
        x = torch.linspace(0, 3, points, dtype=like.dtype, device=like.device)
        y = torch.exp(-_RATE * x) * x.new_tensor([[1], [2]])
        rates = fit(_decay, x, y, [1.0], progress=False).alpha
        if not (rates - _RATE).abs().max() < _AGREEMENT:
            reason = f"the rates are {rates.flatten().tolist()}, not {_RATE}"
            return cuda_check.give_up(MINIMIZE, y, reason)
