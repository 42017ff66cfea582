"""Every use of torch's private API, so that a new torch release has one place to break."""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import reduce
from operator import or_
from typing import Any

import torch
from torch import _C, Tensor
from torch._functorch.utils import enable_single_level_autograd_function
from torch._subclasses import fake_tensor
from torch.autograd import forward_ad
from torch.compiler import is_dynamo_compiling


def _keys(*names: str) -> Any:
    return reduce(or_, (_C.DispatchKeySet(getattr(_C.DispatchKey, name)) for name in names))


def _key_set(*names: str) -> int:
    return _keys(*names).raw_repr()


def _plain_keys(backend: str) -> set[int]:
    """Outside and inside inference mode."""
    keys = backend, f"Autocast{backend}"
    return {_key_set(*keys, "ADInplaceOrView", f"Autograd{backend}"), _key_set(*keys)}


_PLAIN_ON_CPU = _plain_keys("CPU")
_PLAIN_TENSOR = _PLAIN_ON_CPU | _plain_keys("CUDA")
_ORDINARY = _keys("BackendSelect", "ADInplaceOrView")
_PLAIN_THREAD = {_ORDINARY.raw_repr(), _key_set("BackendSelect")}
_tensor_keys, _thread_keys = _C._dispatch_keys, _C._dispatch_tls_local_include_set
_transforms, _JVP = _C._functorch.get_interpreter_stack, _C._functorch.TransformType.Jvp
_caller = threading.local()


def _empty_strided(shape: tuple[int, ...], strides: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    return torch.empty_strided(shape, strides, dtype=dtype, device="cpu")


# Inductor's allocator skips the dispatcher, and so takes half the time.
empty_strided_cpu: Callable[..., Tensor] = getattr(
    _C._dynamo.guards, "_empty_strided_cpu", _empty_strided
)


def is_plain(arguments: Iterable[object]) -> bool:
    """Whether the tensors are ordinary CPU or CUDA memory, with no transform, tracer or mode."""
    for argument in arguments:
        if isinstance(argument, Tensor) and _tensor_keys(argument).raw_repr() not in _PLAIN_TENSOR:
            return False
    return _thread_keys().raw_repr() in _PLAIN_THREAD


def is_bare(tensor: object) -> bool:
    """Whether it is plain, and no derivative can follow. One quick look, for the smallest calls."""
    return (
        type(tensor) is Tensor
        and not (is_dynamo_compiling() or tensor.requires_grad)
        and forward_ad._current_level < 0
        and _tensor_keys(tensor).raw_repr() in _PLAIN_TENSOR
        and _thread_keys().raw_repr() in _PLAIN_THREAD
    )


def is_recorded() -> bool:
    """Whether a dispatch mode or a tracer sees each operation."""
    if _C._len_torch_dispatch_stack() or torch.jit.is_tracing():
        return True
    return _C._dispatch_tls_is_dispatch_key_included(_C.DispatchKey.PreDispatch)


def is_free_to_read(tensor: Tensor) -> bool:
    """Whether Python may branch on the values: none would stall, and nothing records or batches."""
    while _C._functorch.is_gradtrackingtensor(tensor):
        tensor = _C._functorch.get_unwrapped(tensor)
    return not is_recorded() and _tensor_keys(tensor).raw_repr() in _PLAIN_ON_CPU


def beneath(tensor: Tensor) -> Tensor | None:
    """The plain CPU tensor under any `grad`, `jvp` and `vmap`. Its axes may be in any order.

    None if there is no such tensor, or if a tracer or a mode records what is done with it.
    """
    while _C._functorch.is_gradtrackingtensor(tensor) or _C._functorch.is_batchedtensor(tensor):
        tensor = _C._functorch.get_unwrapped(tensor)
    return (
        tensor if _tensor_keys(tensor).raw_repr() in _PLAIN_ON_CPU and not is_recorded() else None
    )


def last_values(arguments: Iterable[Any]) -> list[Any] | None:
    """In a `jvp` that nothing differentiates or batches: the arguments with plain tensors."""
    stack = _transforms() or ()
    if len(stack) > 1 or (stack and stack[0].key() != _JVP) or is_recorded():
        return None
    values = []
    for value in arguments:
        if isinstance(value, Tensor):
            if _C._functorch.is_gradtrackingtensor(value):
                value = _C._functorch.get_unwrapped(value)
            if value.requires_grad or _tensor_keys(value).raw_repr() not in _PLAIN_TENSOR:
                return None
        values.append(value)
    return values


def has_outer_tangents() -> bool:
    """In a `jvp`: whether another one encloses it."""
    return sum(t.key() == _JVP for t in _transforms() or ()) > 1


def forward_mode_active() -> bool:
    """Whether a tensor may carry a tangent."""
    # A compiled graph enters a dual level without telling Python.
    entered = forward_ad._current_level >= 0 or (
        _C._are_functorch_transforms_active() and any(t.key() == _JVP for t in _transforms() or ())
    )
    return entered and _C._is_fwd_grad_enabled()


def primal(tensor: Tensor) -> Tensor:
    """In a `jvp`, the tensor without its tangent. torch has one dual level only."""
    return forward_ad.unpack_dual(tensor, level=0).primal


def transform_active() -> bool:
    """Whether the caller is inside a `torch.func` transform."""
    return _C._are_functorch_transforms_active()


def is_batched(tensor: Tensor) -> bool:
    """Whether `torch.vmap` maps over it."""
    return _C._functorch.is_batchedtensor(tensor)


def is_batched_gradient(tensor: Tensor) -> bool:
    """Whether the tensor is a batch of `is_grads_batched` or `vectorize`, torch's older vmap."""
    return _C._functorch.is_legacy_batchedtensor(tensor)


def is_fake(tensor: Tensor) -> bool:
    """Whether the tensor was made under `FakeTensorMode`, and so has no values."""
    return _tensor_keys(tensor).raw_repr() not in _PLAIN_TENSOR and fake_tensor.is_fake(tensor)


def faking() -> bool:
    """Whether `FakeTensorMode` is on, as it is under `torch.export`."""
    return _C._get_dispatch_mode(_C._TorchDispatchModeKey.FAKE) is not None


def exporting() -> bool:
    """Whether `torch.export` is tracing. torch 2.6 cannot tell."""
    return hasattr(torch.compiler, "is_exporting") and torch.compiler.is_exporting()


def nested_forward_mode(nested: bool = True) -> AbstractContextManager[None]:
    """Lets outer tangents through a `jvp`. Without it `jacfwd(jacfwd(f))` is silently zero."""
    return forward_ad._set_fwd_grad_enabled(nested)


def set_grad_mode(enabled: bool) -> None:
    """`torch.set_grad_enabled` without the cost of its context manager."""
    _C._set_grad_enabled(enabled)


def no_autocast() -> AbstractContextManager[None]:
    """Turns autocast off on every device. Products need `precision.full_precision`."""
    return _C._DisableAutocast()


# torch's new interface to the precision of float32 has a setting for each backend and operation.
backend_precision: Any = getattr(_C, "_get_fp32_precision_getter", None)
set_backend_precision: Any = getattr(_C, "_set_fp32_precision_setter", None)
PRECISION_BACKENDS = ("cuda", "mkldnn") if backend_precision else ()


def products_are_lowered() -> bool:
    """Whether torch may now round the operands of a float32 product, on any device."""
    if not PRECISION_BACKENDS:
        return _C._get_float32_matmul_precision() != "highest"
    for backend in PRECISION_BACKENDS:
        if backend_precision(backend, "matmul") not in ("none", "ieee"):
            return True
    return False


@contextmanager
def lazy_views() -> Iterator[None]:
    """Makes torch honour conjugate and negative views.

    A dispatch mode turns that off for the operator that it calls, and compiled graphs make their
    first run under one.
    """
    allow, keys = _C._SetExcludeDispatchKeyGuard, _C.DispatchKey
    with allow(keys.Conjugate, False), allow(keys.Negative, False):
        yield


@contextmanager
def autograd_kernel() -> Iterator[None]:
    """Lets `direct_apply` record for the one `torch.func` transform that is being dispatched."""
    _caller.modes = torch.is_grad_enabled(), _C._is_fwd_grad_enabled()
    with enable_single_level_autograd_function():
        yield


@contextmanager
def below_autograd() -> Iterator[None]:
    """For a `forward` under `autograd_kernel`: makes the dispatcher go on from that kernel.

    A Function turns both modes of autograd off, but enclosing transforms have yet to record.
    """
    (reverse, forward), enclosed = _caller.modes, encloses_autograd()
    _caller.below = True
    try:
        with (
            torch.set_grad_enabled(reverse),
            forward_ad._set_fwd_grad_enabled(forward),
            _C._AutoDispatchBelowAutograd(),
        ):
            yield
    finally:
        _caller.below = enclosed


def encloses_autograd() -> bool:
    """In a `jvp`: whether the same call is also being recorded by an inner transform."""
    return getattr(_caller, "below", False)


def direct_apply(function: type[torch.autograd.Function]) -> Callable[..., Any]:
    """`function.apply` without `torch.func`'s handling or a costly look at the signature."""
    return super(torch.autograd.Function, function).apply  # type: ignore[misc]


def outside_transforms() -> AbstractContextManager[None]:
    """Keeps `torch.func` from wrapping new tensors, whose memory could then not be read."""
    return _C._DisableFuncTorch()


def without_transforms() -> AbstractContextManager[None]:
    """Gives the thread its ordinary dispatch keys, so that unwrapped tensors count as plain.

    A transform also turns off conjugate views and more. The caller must turn off autocast.
    """
    return _C._ForceDispatchKeyGuard(_ORDINARY, _ORDINARY - _ORDINARY)


def as_array(tensor: Tensor) -> Any:
    """The values in NumPy, from any device and from under `grad` or `jvp`. They may be shared."""
    try:
        return tensor.numpy()
    except (RuntimeError, TypeError):
        pass
    while _C._functorch.is_gradtrackingtensor(tensor):
        tensor = _C._functorch.get_unwrapped(tensor)
    with outside_transforms():
        tensor = tensor.detach()
        return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy(force=True)
