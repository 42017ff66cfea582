"""Time and peak memory, on the CPU or a GPU."""

import ctypes
import gc
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import torch

Call = Callable[[], object]
Row = dict[str, str | float]


class MissingPeer(Exception):
    """What a suite compares against cannot run here."""


@dataclass
class Meter:
    device: torch.device
    budget: float  # seconds for each call in each round
    pause: float = 0.0  # before each, for a peer's own threads to stop spinning

    def _once(self, call: Call) -> float:
        if self.device.type != "cuda":
            start = time.perf_counter()
            call()
            return time.perf_counter() - start
        begin, end = (torch.cuda.Event(enable_timing=True) for _ in range(2))
        torch.cuda.synchronize(self.device)
        begin.record()
        call()
        end.record()
        end.synchronize()
        return begin.elapsed_time(end) / 1000

    def _best(self, call: Call) -> float:
        time.sleep(self.pause)
        times = [self._once(call)]
        while sum(times) < self.budget:
            times.append(self._once(call))
        return min(times)

    def seconds(self, *calls: Call) -> list[float]:
        """The best time of each call after a warm-up. They take turns, so that noise hits all."""
        for call in calls:
            call()
        rounds = [[self._best(call) for call in calls] for _ in range(3)]
        return [min(times) for times in zip(*rounds, strict=True)]

    def peak_bytes(self, call: Call) -> float:
        """How far the call raises the memory in use. On the CPU this needs Linux and glibc."""
        gc.collect()
        if self.device.type == "cuda":
            torch.cuda.reset_peak_memory_stats(self.device)
            before = torch.cuda.memory_allocated(self.device)
            call()
            return torch.cuda.max_memory_allocated(self.device) - before

        def peak() -> int:
            return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])

        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
        before = peak()
        call()
        return peak() - before

    def compare(self, case: str, peer: Call, ours: Call) -> Row:
        peer_time, our_time = self.seconds(peer, ours)
        row: Row = {"case": case, "peer ms": 1e3 * peer_time, "our ms": 1e3 * our_time}
        if self.device.type == "cuda":
            row["our peak MiB"] = self.peak_bytes(ours) / 2**20
        return {**row, "speed-up": peer_time / our_time}


def label(shape: tuple[int, ...], dtype: torch.dtype | None = None) -> str:
    sizes = " x ".join(f"{size:,}" for size in shape)
    return sizes if dtype is None else f"{sizes}, {str(dtype).removeprefix('torch.')}"


def with_backward(function: Callable[..., object], *inputs: torch.Tensor) -> Call:
    """One forward and one backward pass, with fixed random cotangents for every output."""
    leaves = [X.detach().requires_grad_() for X in inputs]

    def forward() -> tuple[torch.Tensor, ...]:
        result = function(*leaves)
        return tuple(result) if isinstance(result, tuple) else (result,)

    cotangents = [torch.randn(X.shape, dtype=X.dtype, device=X.device) for X in forward()]
    return lambda: torch.autograd.grad(forward(), leaves, cotangents)
