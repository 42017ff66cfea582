"""A parametrization that keeps a weight orthonormal."""

from typing import TypeVar

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from .._base.arguments import cast, check_tensor, matrix
from .._base.precision import full_precision
from .explicit import lq, qr

Module = TypeVar("Module", bound=nn.Module)


class Orthonormal(nn.Module):
    """Maps any matrix to its orthonormal factor, with the signs that make the map smooth.

    The factor does not depend on the scale of the matrix, so weight decay cannot harm it.
    """

    def __init__(self, name: str, shape: torch.Size) -> None:
        super().__init__()
        self.name, self.shape = name, shape

    def forward(self, X: Tensor) -> Tensor:
        # `remove_parametrizations` makes this the parameter, which much code views as a vector.
        return (qr if X.shape[-2] >= X.shape[-1] else lq)(X, positive=True).Q.contiguous()

    def right_inverse(self, weight: Tensor) -> Tensor:
        """The nearest orthonormal matrix, which `forward` maps to itself."""
        check_tensor("orthogonal", self.name, weight, 2)
        if weight.shape != self.shape:
            raise ValueError(
                f"orthogonal: `{self.name}` has the shape {tuple(self.shape)}; got a value of "
                f"shape {tuple(weight.shape)}."
            )
        if not weight.is_meta and not weight.isfinite().all():
            raise ValueError(f"orthogonal: `{self.name}` must be finite; got a NaN or an infinity.")
        with full_precision():
            U, _, Vh = torch.linalg.svd(matrix("orthogonal", weight)[0], full_matrices=False)
            return cast(U @ Vh, weight.dtype)


def orthogonal(module: Module, name: str = "weight") -> Module:
    """Keep a weight's columns orthonormal, or its rows if it is wide, through any training.

    The weight becomes the orthonormal matrix nearest to its present value, as does any value
    assigned later. Time and memory are those of a reduced QR. Leading dimensions are a batch.

    Args:
        module: Owns the weight.
        name: Its name in the module.

    Returns:
        `module`, with a `torch.nn.utils.parametrize` parametrization registered.
    """
    if not isinstance(module, nn.Module):
        raise TypeError(f"orthogonal: `module` must be an nn.Module; got {type(module).__name__}.")
    weight = getattr(module, name, None)
    if not isinstance(weight, Tensor):
        raise ValueError(
            f"orthogonal: `name` must name a parameter or buffer of {type(module).__name__}; "
            f"got {name!r}."
        )
    if not (weight.is_floating_point() or weight.is_complex()):
        raise TypeError(f"orthogonal: `{name}` must be real or complex; got {weight.dtype}.")
    check_tensor("orthogonal", name, weight, 2)
    parametrize.register_parametrization(module, name, Orthonormal(name, weight.shape))
    return module
