"""A device that is not the CPU to the package, and counts what a GPU would be asked to do.

Its tensors are plain ones of torch's spare backend. Their memory is the host's, torch's CPU kernels
compute on it, and our launches go to the emulator. Importing this module makes the device torch's
accelerator for good, so it needs a process of its own.

An operation is a call of one of torch's kernels, however many launches the library makes of it, or
one launch of ours. Views and bare allocations are free. A wait is whatever makes CUDA synchronize,
which includes a blocking copy from the host.
"""

import sys
from collections import Counter
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import torch
from backends.cuda.host import ROOMY, emulator
from torch import _C, Tensor
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

import torch_fullqr
from torch_fullqr._backends import fit_signatures, select, signatures
from torch_fullqr._backends.cuda import check as cuda_check
from torch_fullqr._backends.cuda import launch as cuda
from torch_fullqr._base import torch_private as private

_setup_privateuseone_for_python_backend("standin")
torch.autograd.set_multithreading_enabled(False)
DEVICE = torch.device("standin", 0)

aten = torch.ops.aten
_PACKAGE = str(Path(torch_fullqr.__file__).parent)
_CPU = _C.DispatchKeySet(_C.DispatchKey.CPU)
_DOUBLE = torch.float64, torch.complex128
_FREE = {"empty", "empty_strided", "resize_"}
_INDEXING = {"index", "_index_put_impl_"}
_READS = torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape
# These read an error code or a rank back on CUDA, inside the kernel that is called here.
_CHECKED = {"_linalg_svd", "_linalg_eigh", "linalg_eig", "linalg_lstsq", "cholesky_inverse"}
# Without data, every test of all entries passes and no test of any entry does, as at full rank.
_TRUE_UNSEEN = {"all", "min", "amin", "equal"}


class LimitError(BaseException):
    """Ends a count that has passed its limit. No handler in the package catches it."""


@dataclass
class Count:
    """Each maps a name, and the line of the package that asked for it, to a number of times."""

    operations: Counter = field(default_factory=Counter)
    waits: Counter = field(default_factory=Counter)
    launches: Counter = field(default_factory=Counter)  # by the kernel's name alone
    limit: float = torch.inf


_state = SimpleNamespace(count=None, data=True, float64=True)


def _caller():
    frame = sys._getframe()
    while frame and not frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
    return f"{frame.f_code.co_filename[len(_PACKAGE) + 1 :]}:{frame.f_lineno}" if frame else "torch"


def _record(name, works=True, waits=False):
    if (count := _state.count) is None:
        return
    if waits:
        count.waits[name, _caller()] += 1
    if works:
        count.operations[name, _caller()] += 1
        if count.operations.total() > count.limit:
            raise LimitError


@contextmanager
def counting(limit=torch.inf):
    """Yields a `Count`. Beyond `limit` operations, `LimitError` is raised."""
    count = Count(limit=limit)
    with patch.object(_state, "count", count):
        yield count


def _is_here(X):
    return X.device.type == DEVICE.type


def on_host(X):
    """The same memory as a CPU tensor, or as a meta tensor if there are no data."""
    if not _is_here(X):
        return X
    memory = X.untyped_storage().host
    alias = torch.empty(0, dtype=X.dtype, device=memory.device)
    alias.set_(memory, X.storage_offset(), X.shape, X.stride())
    _C._set_conj(alias, X.is_conj())
    _C._set_neg(alias, X.is_neg())
    return alias


def _point(X, alias):
    """Make X the memory of `alias`, in its layout."""
    memory = alias.untyped_storage()
    storage = _C._construct_storage_from_data_pointer(memory.data_ptr(), DEVICE, memory.nbytes())
    storage.host = memory
    layout = alias.storage_offset(), alias.shape, alias.stride()
    aten.set_.source_Storage_storage_offset.redispatch(_CPU, X, storage, *layout)
    return X


def _on_device(alias):
    if alias.dtype in _DOUBLE and not _state.float64:
        raise TypeError(f"The stand-in device has no {alias.dtype}.")
    X = _point(_C._acc.create_empty_tensor((0,), alias.dtype), alias)
    _C._set_conj(X, alias.is_conj())
    return X


def _refuse_mixed(name, tensors):
    if any(not _is_here(X) and X.ndim for X in tensors):
        raise RuntimeError(
            f"{name}: Expected all tensors to be on the same device, but found at least two "
            f"devices, {DEVICE} and cpu!"
        )


def _index_waits(name, args):
    """A mask is counted first, unless it fills with one number. CPU indices are copied."""
    indices = [index for index in args[1] if index is not None]
    masks = [index for index in indices if index.dtype == torch.bool]
    fills = name != "index" and len(indices) == 1 and args[2].is_cpu and args[2].numel() == 1
    return bool(masks and not fills) or not all(map(_is_here, indices))


def _copy(target, source, non_blocking=False):
    source = torch.as_tensor(source)
    crosses = _is_here(target) != _is_here(source)
    if target.numel():
        name = "copy_" if not crosses else "to device" if _is_here(target) else "to host"
        _record(name, waits=crosses and not non_blocking)
    if _state.data:
        on_host(target).copy_(on_host(source))
    elif not _is_here(target):
        is_regular = _caller().startswith("_ops/constrained.py")
        target.fill_(is_regular or _unseen(source))
    elif _is_here(source):
        target.untyped_storage().unseen = _unseen(source)
    return target


def _unseen(X):
    return getattr(X.untyped_storage(), "unseen", 0)


def _without_data(op, name, args):
    if name == "_local_scalar_dense":
        return torch.tensor(_unseen(args[0]), dtype=args[0].dtype).item()
    if name == "equal":
        return True
    if name == "nonzero":
        return torch.empty(0, args[0].ndim, dtype=torch.int64, device="meta")
    if name == "index" and any(i is not None and i.dtype == torch.bool for i in args[1]):
        nothing = torch.empty(0, dtype=torch.int64, device="meta")
        indices = [
            j
            for i in args[1]
            for j in ([i] if i is None else [nothing] * (i.ndim if i.dtype == torch.bool else 1))
        ]
        return op(on_host(args[0]), indices)
    A = args[0] if args else None
    if name == "geqrf":  # torch has no meta kernel for these
        tau = torch.empty(*A.shape[:-2], min(A.shape[-2:]), dtype=A.dtype, device="meta")
        return _column_major(A), tau
    if name == "_cummax_helper":
        return None
    if name == "ormqr":
        return _column_major(args[2])
    return NotImplemented


def _column_major(A):
    return torch.empty(A.mT.shape, dtype=A.dtype, device="meta").mT


def _run(op, *args, **kwargs):
    name, schema = op._opname, op._schema
    tensors = [X for X in tree_leaves((args, kwargs)) if isinstance(X, Tensor)]
    if name in _INDEXING:
        _refuse_mixed(name, [args[0], *args[2:3]])
        waits = _index_waits(name, args)
    else:
        _refuse_mixed(name, tensors)
        reads = any(tag in op.tags for tag in _READS) and kwargs.get("output_size") is None
        waits = reads or name in _CHECKED
    given = dict(zip((a.name for a in schema.arguments), args, strict=False)) | kwargs
    written = [a.name for a in schema.arguments if a.alias_info and a.alias_info.is_write]
    written = tree_leaves([given[key] for key in written])
    if not all(map(_is_here, written)):
        raise RuntimeError(f"{name}: Expected the output to be on {DEVICE}, but it is on cpu!")

    results = NotImplemented if _state.data else _without_data(op, name, args)
    aliases = {id(X): on_host(X) for X in tensors}
    if results is NotImplemented:
        args, kwargs = tree_map_only(Tensor, lambda X: aliases[id(X)], (args, kwargs))
        if "device" in kwargs:
            kwargs["device"] = "cpu" if _state.data else "meta"
        if op._overloadname == "Tensor" and any(isinstance(X, int | float) for X in args[1:2]):
            op = op.overloadpacket  # the number was a tensor until it reached Python
        results = op(*args, **kwargs)
    for X in written:
        if (X.shape, X.stride()) != (aliases[id(X)].shape, aliases[id(X)].stride()):
            _point(X, aliases[id(X)])
    owners = {id(aliases[id(X)]): X for X in written}
    results = tree_map_only(
        Tensor, lambda Y: owners[id(Y)] if id(Y) in owners else _on_device(Y), results
    )
    outputs = [X for X in tree_leaves(results) if isinstance(X, Tensor)]
    for X in outputs if name in _TRUE_UNSEEN else ():
        X.untyped_storage().unseen = 1
    if name not in _FREE:
        _record(name, waits or any(X.numel() for X in (*outputs, *written)), waits)
    return results


def _register(library):
    """Take the operators that have a kernel for each device. torch composes the others of them."""
    for qualified in _C._dispatch_get_registrations_for_dispatch_key("CPU"):
        namespace, _, full = qualified.partition("::")
        if namespace == "aten":
            name, _, overload = full.partition(".")
            op = getattr(getattr(aten, name), overload or "default")
            only_layout = op.is_view or name in ("set_", "is_set_to")
            kernel = partial(op.redispatch, _CPU) if only_layout else partial(_run, op)
            library.impl(op, kernel, "PrivateUse1")
    library.impl("copy_", _copy, "PrivateUse1")


_library = torch.library.Library("aten", "IMPL")
_register(_library)


class _Extension:
    """In place of the CUDA module. Without data it needs no emulator."""

    def __init__(self):
        declared = (vars(signatures) | vars(fit_signatures)).values()
        names = [kernel.name for kernel in declared if isinstance(kernel, signatures.Kernel)]
        self.kernels = emulator().kernels if _state.data else names

    def run(self, kernel, *arguments):
        if _state.count is not None:
            _state.count.launches[self.kernels[kernel]] += 1
        _record(f"launch {self.kernels[kernel]}")
        return emulator().run(kernel, *arguments) if _state.data else None


@contextmanager
def standin(data=True, like="cuda"):
    """Yields the device. Like "mps" it has neither our kernels nor double precision.

    Without `data` its tensors have only shapes, and may be of any size. The self-check, which a
    device passes once, is left out.
    """
    is_cuda, torch_path = like == "cuda", select._torch_path
    plain = private._plain_keys("PrivateUse1")
    stream = SimpleNamespace(device_index=ROOMY, cuda_stream=0)

    def path(problem, device):
        return torch_path(problem, torch.device(like) if device == DEVICE else device)

    with ExitStack() as stack:
        stack.enter_context(patch.multiple(_state, data=data, float64=is_cuda))
        for owner, name, value in [
            (Tensor, f"is_{like}", property(_is_here)),
            (cuda, "extension", _Extension() if is_cuda else None),
            (cuda, "serves", lambda device: is_cuda and device.type == DEVICE.type),
            (cuda_check, "trusted", lambda *_: True),
            (cuda_check, "records", {DEVICE: cuda_check.Record(fitted={torch.float32})}),
            (select, "_torch_path", path),
            (private, "_PLAIN_TENSOR", private._PLAIN_TENSOR | (plain if is_cuda else set())),
            (torch.cuda, "device", nullcontext),
            (torch.cuda, "current_stream", lambda *_: stream),
            (torch.cuda, "is_current_stream_capturing", lambda: False),
        ]:
            stack.enter_context(patch.object(owner, name, value))
        stack.enter_context(select.force())  # forgets the choices made before and within
        yield DEVICE
