"""An operator that raises, so that errors which depend on the data survive vmap and compilation."""

import torch
from torch import Tensor

from .._backends.signatures import Kernel
from .operator import Constant


def _ones_or_raise(failed: Tensor, message: str) -> tuple[Tensor]:
    where = failed[..., 0, 0].nonzero()
    if len(where):
        count = failed.numel()
        batch = f" ({len(where)} of {count} problems, first at {tuple(where[0].tolist())})"
        raise torch.linalg.LinAlgError(message.format(where=batch if failed.ndim > 2 else ""))
    return (torch.ones_like(failed),)


class _Refuse(Constant):
    kernel = Kernel("refuse", "Tensor failed, str message", "ones", lambda *_: ((1, 1),))
    waits = True
    evaluate = staticmethod(_ones_or_raise)


def refuse(failed: Tensor, message: str, dtype: torch.dtype) -> Tensor:
    """Raise LinAlgError if any problem failed; `{where}` in the message says which.

    Returns 1 x 1 matrices of ones. Multiply the results by them, or a compiler drops the check.
    """
    return _Refuse.call(failed[..., None, None].to(dtype), message)[0]
