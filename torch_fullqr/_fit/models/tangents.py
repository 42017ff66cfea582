"""Directional derivatives without forward mode, of which torch has one level for all threads.

The pullback `u -> J^T u` is linear, so its own pullback at any u is `v -> J v`.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._base.torch_private import nan_is_no_anomaly
from ..linear.system import norm

Map = Callable[[Tensor], Tensor]


def autograd_vjp(function: Map, point: Tensor) -> tuple[Tensor, Callable[[Tensor], tuple[Tensor]]]:
    """`torch.func.vjp` in plain autograd, for use outside transforms.

    It saves copies. So the function may overwrite its intermediate results, and the saved-tensor
    hooks of a checkpoint around the fit see none of them.
    """
    copies = torch.autograd.graph.saved_tensors_hooks(lambda X: X.detach().clone(), lambda X: X)
    with torch.enable_grad(), copies:
        point = point.detach().requires_grad_()
        value = function(point)

    def pull(u: Tensor) -> tuple[Tensor]:
        if not value.requires_grad:
            return (torch.zeros_like(point),)
        (found,) = torch.autograd.grad(
            value, point, u, retain_graph=True, create_graph=u.requires_grad, allow_unused=True
        )
        return (torch.zeros_like(point) if found is None else found,)

    return value.detach(), pull


def by_entries(function: Map, point: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
    """`pushforward` from first derivatives only, with a pass for each entry of one row's value.

    Each row of the value must depend only on that row of `point`, which is a matrix.
    """
    value, pull = autograd_vjp(function, point)
    entries, found = value[0].numel(), []
    with nan_is_no_anomaly():
        for entry in range(entries):
            u = value.new_zeros(len(value), entries)
            u[:, entry] = 1
            found.append((pull(u.view(value.shape))[0] * directions).sum(-1))
    return value, torch.stack(found, -1).unflatten(-1, value.shape[1:]).to(value.dtype)


def pushforward(
    function: Map, point: Tensor, directions: Tensor, by_transforms: bool, checked: bool = False
) -> tuple[Tensor, Tensor]:
    """The value of a real function, and `J v` for each v along the first axis of `directions`.

    `torch.func` takes them all in one pass, and plain autograd one by one. A backward pass that
    autograd cannot follow silently drops out of `J v`. If `checked`, that raises a RuntimeError.
    """
    vjp: Any = torch.func.vjp if by_transforms else autograd_vjp
    value, pull = vjp(function, point)
    u = torch.ones_like(value)
    if checked:  # a regular u would be nearly orthogonal to some smooth columns
        generator = torch.Generator("cpu").manual_seed(0)
        u = torch.randn(u.shape, generator=generator, device="cpu").to(u)
    with nan_is_no_anomaly():
        gradient, push = vjp(lambda u: pull(u)[0], u)
        if by_transforms and len(directions) > 1:
            (tangents,) = torch.vmap(push)(directions)
        else:
            tangents = torch.stack([push(v)[0] for v in directions])
    if checked:
        terms, expected = (u * tangents).flatten(1), (gradient * directions).flatten(1).sum(1)
        # This leaves room for a float64 function that has steps in float32.
        allowed = torch.finfo(value.dtype).eps ** (1 / 3) * norm(terms, 1)
        if ((terms.sum(1) - expected).abs() > allowed).any():
            raise RuntimeError("its backward pass is not differentiable")
    return value, tangents
