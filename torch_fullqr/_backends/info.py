"""A report on the back ends."""

from typing import Any

import torch

from . import availability, native
from .cuda import check as cuda_check


def backend_info() -> dict[str, Any]:
    """Which kernels are built and in use.

    Returns:
        A dictionary. `"compiled"` says whether the CPU kernels loaded, and `"load_error"` why
        not. `"instruction_set"` is the one in use among the `"instruction_sets"` that this
        processor has. `"threads"` is how many a kernel may use: torch's own, or one if torch
        has no OpenMP runtime. `"cuda"` has the same first two entries for the CUDA kernels, and
        under `"devices"` the outcome of their self-check on each GPU used so far.
    """
    return {
        "compiled": native.extension is not None,
        "load_error": native.load_error,
        "instruction_set": availability.instruction_set(),
        "instruction_sets": list(native.INSTRUCTION_SETS),
        "threads": 1 if native.extension and not native.has_threads else torch.get_num_threads(),
        "cuda": cuda_check.report(),
    }
