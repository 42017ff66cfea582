"""Calls into the native CUDA kernels, on torch's current stream and with torch's memory."""

import importlib
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .. import native
from ..kernel import Kernel

extension: Any
try:
    extension, load_error = importlib.import_module("torch_fullqr._cuda"), None
except ImportError as error:
    extension, load_error = None, str(error)


def serves(device: torch.device) -> bool:
    """Whether there are kernels for this device. torch calls AMD's GPUs "cuda" too."""
    return device.type == "cuda" and extension is not None and torch.version.hip is None


def why_absent(device: torch.device) -> str | None:
    """Why an NVIDIA GPU has no kernels, if this is one and it has none."""
    nvidia = device.type == "cuda" and torch.version.hip is None
    return load_error if nvidia and extension is None else None


def capturing(device: torch.device) -> bool:
    """Whether the device's current stream is being captured into a graph."""
    with torch.cuda.device(device):
        return torch.cuda.is_current_stream_capturing()


def prepare(kernel: Kernel, arguments: Sequence[Any], skipped: Tensor | None = None) -> native.Run:
    """A function that enqueues the kernel on any arguments that are laid out as these.

    The outputs stay unwritten for the problems that the contiguous mask `skipped` marks.
    """
    call, device = native.Call(kernel, arguments), arguments[0].device
    index, dtype = extension.kernels.index(kernel.name), native.DTYPES.index(arguments[0].dtype)

    def run(arguments: Sequence[Any]) -> tuple[Tensor, ...]:
        # Copies and scratch may be freed once the kernel is enqueued: torch hands them out again
        # only to later work on the same stream.
        inputs, outputs = call.inputs(arguments), call.outputs(arguments[0])
        operands = call.with_addresses(inputs + outputs)
        scratch: list[Tensor] = []
        mask = () if skipped is None else (skipped.data_ptr(),)

        def allocate(size: int) -> int:
            scratch.append(torch.empty(size, dtype=torch.uint8, device=device))
            return scratch[-1].data_ptr()

        with torch.cuda.device(device):
            stream = torch.cuda.current_stream()
            where = stream.device_index, stream.cuda_stream
            extension.run(index, call.batch, operands, call.options, dtype, *where, allocate, *mask)
        return outputs

    return run
