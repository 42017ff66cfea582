"""Keeps the CUDA kernels off a device until they have matched the CPU's results on it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import torch
from torch import Tensor

from ..._base.precision import full_precision
from ..._base.warning import warn
from .. import native
from ..kernel import Kernel
from . import launch
from .samples import for_self_check, mismatch


@dataclass
class Record:
    """What is known of one device."""

    passed: set[torch.dtype] = field(default_factory=set)
    failure: str | None = None
    fitted: set[torch.dtype] = field(default_factory=set)  # see _fit/device_check.py


records: dict[torch.device, Record] = {}
_REBUILD = (
    "To build them for this GPU, reinstall on this machine with nvcc and FULLQR_BUILD_CUDA=1."
)


@cache
def warn_without_kernels(reason: str) -> None:
    """Say once that the module is missing."""
    warn(
        f"torch_fullqr's CUDA kernels did not load ({reason}), so on a GPU it runs on torch "
        f"operations, which are slower. {_REBUILD}"
    )


def give_up(kernel: Kernel, first: Tensor, reason: str | RuntimeError) -> None:
    """Stop using the kernels on the device of `first`, unless memory is all that was lacking."""
    if isinstance(reason, torch.OutOfMemoryError):
        raise reason
    failure = f"`{kernel.name}` on {first.dtype} {tuple(first.shape)}: {reason}"
    records[first.device].failure = failure
    unbuilt = "NoKernelImage" in failure or "PtxVersion" in failure
    advice = _REBUILD if unbuilt else "Please report this with backend_info()."
    warn(
        f"torch_fullqr's CUDA kernels failed on {first.device} ({failure}), so it runs there on "
        f"torch operations, which are slower. {advice}"
    )


def _passes(device: torch.device, kernel: Kernel, arguments: Sequence[Any]) -> bool:
    moved = [a.resolve_conj().to(device) if isinstance(a, Tensor) else a for a in arguments]
    reason: str | RuntimeError | None
    try:
        reason = mismatch(kernel, arguments, launch.prepare(kernel, moved)(moved))
    except RuntimeError as error:
        reason = error
    if reason is not None:
        give_up(kernel, moved[0], reason)
    return reason is None


def trusted(device: torch.device, dtype: torch.dtype) -> bool:
    """Whether the kernels have passed on the device. The first call runs the check."""
    record = records.setdefault(device, Record())
    # The check waits for the device, which a capture forbids.
    if dtype not in record.passed and record.failure is None and not launch.capturing(device):
        with full_precision():
            if all(_passes(device, *sample) for sample in for_self_check(dtype)):
                record.passed.add(dtype)
    return dtype in record.passed and record.failure is None


def prepare(
    kernel: Kernel,
    arguments: Sequence[Any],
    fallback: native.Run | None,
    skipped: Tensor | None = None,
) -> native.Run:
    """As `launch.prepare`, with `fallback` in the kernel's place while it is not trusted."""
    enqueue, first = launch.prepare(kernel, arguments, skipped), arguments[0]
    device, dtype = first.device, first.dtype

    def run(arguments: Sequence[Any]) -> tuple[Tensor, ...]:
        if trusted(device, dtype):
            try:
                return enqueue(arguments)
            except RuntimeError as error:
                give_up(kernel, arguments[0], error)
        if fallback is None:
            raise RuntimeError(
                f"torch_fullqr's CUDA kernels failed on {device} ({records[device].failure}). "
                "Further calls run on torch operations, so this one can be repeated."
            )
        return fallback(arguments)

    return run


def report() -> dict[str, Any]:
    """The part of `backend_info` that is about CUDA."""
    devices = {
        str(device): {"passed": sorted(map(str, record.passed)), "failure": record.failure}
        for device, record in records.copy().items()  # another thread may add a device
    }
    return {
        "compiled": launch.extension is not None,
        "load_error": launch.load_error,
        "devices": devices,
    }
