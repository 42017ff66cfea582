"""Every use of torch's private API, so that a new torch release has one place to break.

A name that only serves speed is looked up by `_optional`, and has a fallback. The others are looked
up when they are needed, so that losing one does not break the import.
"""

import ctypes
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import reduce
from operator import or_
from typing import Any, TypeGuard

import torch
from torch import _C, Tensor
from torch._subclasses.fake_tensor import FakeTensor
from torch._subclasses.functional_tensor import FunctionalTensor
from torch.autograd import forward_ad, profiler
from torch.utils._python_dispatch import TorchDispatchMode

_caller = threading.local()


def _optional(path: str, fallback: Any = None) -> Any:
    """The name under `torch._C`."""
    try:
        return reduce(getattr, path.split("."), _C)
    except AttributeError:
        return fallback


def _keys(*names: str) -> Any:
    return reduce(or_, (_C.DispatchKeySet(getattr(_C.DispatchKey, name)) for name in names))


def _key_bits(*names: str) -> set[int]:
    """With the keys of autograd, and without them as in inference mode."""
    try:
        in_inference = (name for name in names if not name.startswith(("AD", "Autograd")))
        return {_bits(_keys(*names)), _bits(_keys(*in_inference))}
    except AttributeError:
        return set()


def _plain_keys(backend: str) -> set[int]:
    return _key_bits(backend, f"Autocast{backend}", "ADInplaceOrView", f"Autograd{backend}")


_tensor_keys = _optional("_dispatch_keys")
_thread_keys = _optional("_dispatch_tls_local_include_set")
_bits = _optional("DispatchKeySet.raw_repr")
if not (_tensor_keys and _thread_keys and _bits):
    # Then nothing is plain, and every call goes through the dispatcher.
    _tensor_keys = _thread_keys = _bits = lambda *_: object()
_ORDINARY = "BackendSelect", "ADInplaceOrView"
_PLAIN_THREAD, _PLAIN_ON_CPU = _key_bits(*_ORDINARY), _plain_keys("CPU")
_PLAIN_TENSOR = _PLAIN_ON_CPU | _plain_keys("CUDA")
_force_keys: Any = _optional("_ForceDispatchKeyGuard") if _PLAIN_THREAD else None
_ORDINARY_KEYS: Any = _force_keys and _keys(*_ORDINARY)


def _empty_strided(shape: tuple[int, ...], strides: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    return torch.empty_strided(shape, strides, dtype=dtype, device="cpu")


def _without_autocast() -> AbstractContextManager[Any]:
    stack = ExitStack()
    for device in filter(torch.is_autocast_enabled, ("cpu", "cuda", "xpu", "mps")):
        stack.enter_context(torch.autocast(device, enabled=False))
    return stack


# Inductor's allocator skips the dispatcher, and so takes half the time.
empty_strided_cpu: Callable[..., Tensor] = _optional(
    "_dynamo.guards._empty_strided_cpu", _empty_strided
)
# `torch.set_grad_enabled` without the cost of its context manager.
set_grad_mode: Callable[[bool], object] = _optional("_set_grad_enabled", torch.set_grad_enabled)
# Turns autocast off on every device. Products need `precision.full_precision`.
no_autocast: Callable[[], AbstractContextManager[Any]] = _optional(
    "_DisableAutocast", _without_autocast
)


def _transforms() -> list[bool]:
    """For each active transform, whether it is a `jvp`."""
    stack = _C._functorch.get_interpreter_stack() or ()
    return [transform.key() == _C._functorch.TransformType.Jvp for transform in stack]


def _unwrapped(tensor: Tensor, batches_too: bool = False) -> Tensor:
    """From under any `grad` and `jvp`."""
    functorch = _C._functorch
    while functorch.is_gradtrackingtensor(tensor) or (
        batches_too and functorch.is_batchedtensor(tensor)
    ):
        tensor = functorch.get_unwrapped(tensor)
    return tensor


def is_plain(arguments: Iterable[object]) -> bool:
    """Whether the tensors are ordinary CPU or CUDA memory, with no transform, tracer or mode."""
    for argument in arguments:
        if isinstance(argument, Tensor) and _bits(_tensor_keys(argument)) not in _PLAIN_TENSOR:
            return False
    return _bits(_thread_keys()) in _PLAIN_THREAD


def is_unobserved() -> bool:
    """Whether forward mode, the profiler and all dispatch modes are off. No guard sees those."""
    return not (
        forward_ad._current_level >= 0
        or getattr(profiler, "_is_profiler_enabled", False)
        or _C._len_torch_dispatch_stack()
    )


_TensorGuards = _optional("_dynamo.guards.TensorGuards")
_TENSOR_TYPES, _STRIDED = (Tensor, torch.nn.Parameter), torch.strided


def layout_guard(tensors: Sequence[Tensor]) -> Callable[..., bool] | None:
    """A quick test that other tensors are like these in all but their values.

    It compares types, sizes, strides, dtypes, devices, `requires_grad`, and the dispatch keys with
    those of the thread, except the keys of `make_fx` and `FakeTensorMode`.
    """
    if _TensorGuards is None:
        return None
    sizes, strides = [list(X.shape) for X in tensors], [list(X.stride()) for X in tensors]
    check = _TensorGuards(*tensors, dynamic_dims_sizes=sizes, dynamic_dims_strides=strides).check

    def fits(others: Sequence[Any]) -> bool:
        # The check ends the process on a tensor that has no strides.
        for X in others:
            if type(X) not in _TENSOR_TYPES or X.is_nested or X.layout is not _STRIDED:
                return False
        return check(*others)

    return fits


def is_recorded() -> bool:
    """Whether a dispatch mode or a tracer sees each operation."""
    if _C._len_torch_dispatch_stack() or torch.jit.is_tracing():
        return True
    return _C._dispatch_tls_is_dispatch_key_included(_C.DispatchKey.PreDispatch)


def is_profiling() -> bool:
    """Whether `torch.profiler` is on. It sees no kernel that passes the dispatcher by."""
    return getattr(profiler, "_is_profiler_enabled", False)


# A range of that profiler, which it lists as an operator and not as an annotation of the user's.
profiled: Callable[[str], AbstractContextManager[Any]] = _optional(
    "_profiler._RecordFunctionFast", profiler.record_function
)


def is_free_to_read(tensor: Tensor) -> bool:
    """Whether Python may branch on the values: none would stall, and nothing records or batches."""
    return _bits(_tensor_keys(_unwrapped(tensor))) in _PLAIN_ON_CPU and not is_recorded()


def beneath(tensor: Tensor) -> Tensor | None:
    """The plain CPU tensor under any `grad`, `jvp` and `vmap`. Its axes may be in any order.

    None if there is no such tensor, or if a tracer or a mode records what is done with it.
    """
    tensor = _unwrapped(tensor, batches_too=True)
    return tensor if _bits(_tensor_keys(tensor)) in _PLAIN_ON_CPU and not is_recorded() else None


def last_values(arguments: Iterable[Any]) -> list[Any] | None:
    """In a `jvp` that nothing differentiates or batches: the arguments with plain tensors."""
    if not _force_keys or _transforms() not in ([], [True]) or is_recorded():
        return None
    values = []
    for value in arguments:
        if isinstance(value, Tensor):
            value = _unwrapped(value)
            if value.requires_grad or _bits(_tensor_keys(value)) not in _PLAIN_TENSOR:
                return None
        values.append(value)
    return values


def has_outer_tangents() -> bool:
    """In a `jvp`: whether another one encloses it."""
    return sum(_transforms()) > 1


def forward_mode_active() -> bool:
    """Whether a tensor may carry a tangent. Another thread can make this true at any moment."""
    # A compiled graph enters a dual level without telling Python.
    entered = forward_ad._current_level >= 0 or (
        _C._are_functorch_transforms_active() and any(_transforms())
    )
    return entered and _C._is_fwd_grad_enabled()


def forward_levels() -> int:
    """How many `jvp` enclose the caller."""
    return max(sum(_transforms()), forward_mode_active())


def has_tangent(tensor: Tensor) -> bool:
    """Whether it is a dual tensor of `forward_ad`. No other thread can change the answer."""
    return forward_mode_active() and forward_ad.unpack_dual(tensor, level=0).tangent is not None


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
    return _bits(
        _tensor_keys(tensor)
    ) not in _PLAIN_TENSOR and torch._subclasses.fake_tensor.is_fake(tensor)


def is_traced(value: object) -> TypeGuard[Tensor]:
    """Whether it stands for an ordinary tensor while `torch.export` or the like traces."""
    return type(value) in (FakeTensor, FunctionalTensor)


def faking() -> bool:
    """Whether `FakeTensorMode` is on, as it is under `torch.export`."""
    return _C._get_dispatch_mode(_C._TorchDispatchModeKey.FAKE) is not None


def exporting() -> bool:
    """Whether `torch.export` is tracing. torch 2.6 cannot tell."""
    return hasattr(torch.compiler, "is_exporting") and torch.compiler.is_exporting()


def nested_forward_mode(nested: bool = True) -> AbstractContextManager[None]:
    """Lets outer tangents through a `jvp`. Without it `jacfwd(jacfwd(f))` is silently zero."""
    return forward_ad._set_fwd_grad_enabled(nested)


# torch's new interface to the precision of float32 has a setting for each backend and operation.
backend_precision: Any = _optional("_get_fp32_precision_getter")
set_backend_precision: Any = _optional("_set_fp32_precision_setter")
PRECISION_BACKENDS = ("cuda", "mkldnn") if backend_precision and set_backend_precision else ()


def products_are_lowered() -> bool:
    """Whether torch may now round the operands of a float32 product, on any device."""
    if not PRECISION_BACKENDS:
        return torch.get_float32_matmul_precision() != "highest"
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
def own_autograd() -> Iterator[None]:
    """Lets an operator's implementation record a graph of its own, whatever is around it."""
    allow, keys = _C._SetExcludeDispatchKeyGuard, _C.DispatchKey
    with ExitStack() as stack:
        if _transforms():  # which `without_transforms` has only hidden
            stack.enter_context(without_transforms())  # for the keys that it restores
            stack.enter_context(torch._functorch.pyfunctorch.temporarily_clear_interpreter_stack())
        if torch.is_inference_mode_enabled():
            stack.enter_context(torch.inference_mode(False))
        stack.enter_context(allow(keys.AutogradFunctionality, False))
        stack.enter_context(allow(keys.ADInplaceOrView, False))
        stack.enter_context(torch.enable_grad())
        yield


@contextmanager
def autograd_kernel() -> Iterator[None]:
    """Lets `direct_apply` record for the one `torch.func` transform that is being dispatched."""
    _caller.modes = torch.is_grad_enabled(), _C._is_fwd_grad_enabled()
    with torch._functorch.utils.enable_single_level_autograd_function():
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


@contextmanager
def below_vmap(arguments: Sequence[Any]) -> Iterator[tuple[list[Any], Callable[[Tensor], Tensor]]]:
    """In a batching rule: the arguments with the mapped axis first, and what hides it in a result.

    `torch.library.register_vmap` spends longer on its pytrees than a small batch takes to solve.
    """
    functorch: Any = _C._functorch
    level, keys = functorch.current_level(), _C.DispatchKeySet(_C.DispatchKey.FuncTorchBatched)
    pairs = [
        functorch._unwrap_batched(X, level) if isinstance(X, Tensor) else (X, None)
        for X in arguments
    ]
    size = next((X.shape[axis] for X, axis in pairs if axis is not None), None)

    def whole(X: Any, axis: int | None) -> Any:
        if axis == 0 or size is None or not isinstance(X, Tensor):
            return X
        return X.expand(size, *X.shape) if axis is None else X.movedim(axis, 0)

    def wrap(X: Tensor) -> Tensor:
        return X if size is None else functorch._add_batch_dim(X, 0, level)

    with _C._ExcludeDispatchKeyGuard(keys):
        yield [whole(*pair) for pair in pairs], wrap


def encloses_autograd() -> bool:
    """In a `jvp`: whether the same call is also being recorded by an inner transform."""
    return getattr(_caller, "below", False)


def direct_apply(function: type[torch.autograd.Function]) -> Callable[..., Any]:
    """`function.apply` without `torch.func`'s handling or a costly look at the signature."""
    if isinstance(vars(torch.autograd.Function).get("apply"), classmethod):
        return super(torch.autograd.Function, function).apply  # type: ignore[misc]
    # torch 2.16 has that handling in C++, where only a class that is no Function escapes it.
    names = "forward", "setup_context", "backward", "jvp", "_compiled_autograd_key"
    methods = {n: staticmethod(getattr(function, n)) for n in names if hasattr(function, n)}
    twin: Any = type(function.__name__, (torch.autograd.function._SingleLevelFunction,), methods)
    return twin.apply


def openmp_functions(*names: str) -> list[int] | None:
    """Their addresses in the OpenMP runtime that torch uses, if it has one with these names."""
    # As Linux binds torch's own calls: to a preloaded runtime first, then to what torch links.
    for scope in (None, _C.__file__) if sys.platform == "linux" else (_C.__file__,):
        try:
            library = ctypes.CDLL(scope)
            return [ctypes.cast(library[name], ctypes.c_void_p).value or 0 for name in names]
        except (AttributeError, OSError):
            continue
    return None


def outside_transforms() -> AbstractContextManager[None]:
    """Keeps `torch.func` from wrapping new tensors, whose memory could then not be read."""
    return _C._DisableFuncTorch()


def without_transforms() -> AbstractContextManager[None]:
    """Gives the thread its ordinary dispatch keys, so that unwrapped tensors count as plain.

    A transform also turns off conjugate views and more. The caller must turn off autocast.
    """
    return _force_keys(_ORDINARY_KEYS, _ORDINARY_KEYS - _ORDINARY_KEYS)


def without_function_modes() -> AbstractContextManager[None]:
    """New tensors are then on the CPU. `torch.device` would note that for the whole process."""
    return _C.DisableTorchFunction()


class _NoNan(TorchDispatchMode):
    def __torch_dispatch__(
        self, function: Any, types: Any, arguments: Any = (), keywords: Any = None
    ) -> Any:
        value = function(*arguments, **(keywords or {}))
        is_the_check = function is torch.ops.aten._is_any_true.default
        return torch.zeros_like(value) if is_the_check else value


@contextmanager
def nan_is_no_anomaly() -> Iterator[None]:
    """Lets this thread's backward passes give NaN. torch's own switch is for the whole process."""
    if not torch.is_anomaly_enabled():
        yield
        return
    mode = _NoNan()  # torch 2.6 crashes in the pop if its stack has the only reference
    _C._push_on_torch_dispatch_stack(mode)  # `with` would also set flags of the whole process
    try:
        yield
    finally:
        _C._pop_torch_dispatch_stack(None)


class _Stance:
    """Stands in for Dynamo's stance, which all threads share, while any is in `uncompiled`."""

    holders = 0
    lock = threading.RLock()

    def __init__(self, users: Any) -> None:
        self.users = users

    def __getattr__(self, name: str) -> Any:
        if name == "stance" and getattr(_caller, "uncompiled", False):
            return "force_eager"
        return getattr(self.users, name)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: setattr(_Stance, "lock", threading.RLock()))


@contextmanager
def uncompiled() -> Iterator[None]:
    """Compiled functions run eagerly, in this thread only."""
    dynamo: Any = sys.modules.get("torch._dynamo.eval_frame")
    if not hasattr(dynamo, "_stance") or getattr(_caller, "uncompiled", False):
        yield
        return
    with _Stance.lock:
        _Stance.holders += 1
        if not isinstance(dynamo._stance, _Stance):
            dynamo._stance = _Stance(dynamo._stance)
    try:
        _caller.uncompiled = True
        yield
    finally:
        _caller.uncompiled = False
        with _Stance.lock:
            _Stance.holders -= 1
            if not _Stance.holders and isinstance(dynamo._stance, _Stance):
                dynamo._stance = dynamo._stance.users


def as_array(tensor: Tensor) -> Any:
    """The values in NumPy, from any device and from under `grad` or `jvp`. They may be shared."""
    try:
        return tensor.numpy()
    except (RuntimeError, TypeError):
        pass
    with outside_transforms():
        tensor = _unwrapped(tensor).detach()
        return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy(force=True)


def without_subclass() -> AbstractContextManager[None]:
    """Turns off the `__torch_function__` of tensor subclasses."""
    return _C.DisableTorchFunctionSubclass()


def checkpoint_entry(tensor: Tensor, caller: Any) -> tuple[torch.Size, torch.dtype] | None:
    """The stored shape and dtype, if the frame `caller` plans to load a checkpoint into `tensor`.

    The planner compares sizes before it calls any hook of the tensor, and raises if they differ.
    """
    if caller.f_globals.get("__name__") != "torch.distributed.checkpoint.default_planner":
        return None
    entry = caller.f_locals.get("md") if caller.f_locals.get("obj") is tensor else None
    return entry and (entry.size, entry.properties.dtype)


def idle_fsdp_modules() -> list[Any]:
    """All that `fully_shard` was applied to, but for those in a forward or backward pass."""
    registry = sys.modules.get("torch.distributed._composable_state")
    modules = list(getattr(registry, "_module_state_mapping", ()))
    return [m for m in modules if hasattr(m, "_get_fsdp_state") and _is_idle(m._get_fsdp_state())]


def _is_idle(state: Any) -> bool:
    return state._training_state.name == "IDLE"


def shard_groups(module: Any) -> list[Any]:
    """The process groups over which an FSDP module gathers its own parameters."""
    state = module._get_fsdp_state()
    sets = getattr(state, "_fsdp_param_groups", None) or filter(None, [state._fsdp_param_group])
    groups = (getattr(parameters.mesh_info, "shard_process_group", None) for parameters in sets)
    return [group for group in groups if group is not None]


def as_fsdp_forward(module: Any, method: Callable[[Any], Tensor], x: Any) -> Tensor:
    """As `register_fsdp_forward_method`, but it changes no module and survives an error."""
    state, output = module._get_fsdp_state(), None
    (x,), _ = state._pre_forward(module, (x,), {})
    try:
        output = method(x)
    finally:
        output = state._post_forward(module, (x,), output)
    return output
