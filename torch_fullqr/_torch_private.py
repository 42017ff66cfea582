"""Every use of torch's private API, so that a new torch release has one place to break."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import reduce
from operator import or_
from typing import Any

import torch
from torch import _C, Tensor
from torch.autograd import forward_ad


def _key_set(*names: str) -> int:
    sets = (_C.DispatchKeySet(getattr(_C.DispatchKey, name)) for name in names)
    return reduce(or_, sets).raw_repr()


# Each outside and inside inference mode.
_PLAIN_TENSOR = {
    _key_set("CPU", "AutocastCPU", "ADInplaceOrView", "AutogradCPU"),
    _key_set("CPU", "AutocastCPU"),
}
_PLAIN_THREAD = {_key_set("BackendSelect", "ADInplaceOrView"), _key_set("BackendSelect")}
_tensor_keys, _thread_keys = _C._dispatch_keys, _C._dispatch_tls_local_include_set


def is_plain(arguments: Iterable[object]) -> bool:
    """Whether the tensors are ordinary CPU memory, with no transform, tracer or mode watching."""
    for argument in arguments:
        if isinstance(argument, Tensor) and _tensor_keys(argument).raw_repr() not in _PLAIN_TENSOR:
            return False
    return _thread_keys().raw_repr() in _PLAIN_THREAD


def forward_mode_active() -> bool:
    """Whether a tensor may carry a tangent."""
    return forward_ad._current_level >= 0 and _C._is_fwd_grad_enabled()


def transform_active() -> bool:
    """Whether the caller is inside a `torch.func` transform."""
    return _C._are_functorch_transforms_active()


def exporting() -> bool:
    """Whether `torch.export` is tracing. torch 2.6 cannot tell."""
    return hasattr(torch.compiler, "is_exporting") and torch.compiler.is_exporting()


def nested_forward_mode() -> AbstractContextManager[None]:
    """Lets outer tangents through a `jvp`. Without it `jacfwd(jacfwd(f))` is silently zero."""
    return forward_ad._set_fwd_grad_enabled(True)


def no_autocast() -> AbstractContextManager[None]:
    """Turns autocast off on every device."""
    return _C._DisableAutocast()


@contextmanager
def lazy_views() -> Iterator[None]:
    """Makes torch honour conjugate and negative views.

    A dispatch mode turns that off for the operator that it calls, and compiled graphs make their
    first run under one.
    """
    allow, keys = _C._SetExcludeDispatchKeyGuard, _C.DispatchKey
    with allow(keys.Conjugate, False), allow(keys.Negative, False):
        yield


def below_autograd() -> AbstractContextManager[None]:
    """Makes the dispatcher skip an operator's autograd kernel."""
    return _C._AutoDispatchBelowAutograd()


def direct_apply(function: type[torch.autograd.Function]) -> Callable[..., Any]:
    """`function.apply` for plain tensors, without its costly inspection of the signature."""
    return super(torch.autograd.Function, function).apply  # type: ignore[misc]
