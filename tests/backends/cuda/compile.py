"""Builds the CUDA module strictly, or calculates from that build what its launches cost."""

import argparse
import ctypes
import os
import re
import runpy
import shutil
import subprocess
import sys
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from unittest.mock import patch

import torch

import torch_fullqr as fq
from tests.backends.cuda.host import BUILD, ROOMY, ROOT, load_module
from torch_fullqr._backends import native, select, signatures
from torch_fullqr._base.tolerances import pivot_tolerance, rank_rule

DEVICE, TRACED = BUILD / "device", BUILD / "sectors" / "_cuda.so"
ENVIRONMENT = {
    "TORCH_CUDA_ARCH_LIST": "8.0",
    "CXXFLAGS": "-Werror",
    "NVCCFLAGS": "-Werror=all-warnings -Xcompiler=-Werror -Xptxas=-v",
}
# The source is the same for every architecture, so one dtype stands for all on the second.
SCRIPT = """
import pathlib, runpy, sys
setup = runpy.run_path(sys.argv[1])
objects, link = setup["cuda_recipe"]()
next(o for o in objects if o.name == "float32").command += setup["architecture_flags"]("9.0")
setup["build"](objects, link, pathlib.Path(sys.argv[2]))
"""
ELEMENTS = {"f": torch.float32, "d": torch.float64}  # by their mangled names
MOST_SPILLED = 400  # bytes, under the lower caps of tuning.h; compilers vary

SHAPES = [(3, 2), (8, 3), (16, 8), (32, 16), (64, 32), (256, 32)]
FIT_POINTS = [16, 64, 256]
# An A100, by cuda_occupancy.h. Registers and shared memory are given out in whole units.
MULTIPROCESSORS, WARPS, WARP_THREADS = 108, 64, 32
PARTITIONS, PARTITION_REGISTERS, REGISTER_UNIT = 4, 16384, 256
SHARED_BYTES, RESERVED_BYTES, SHARED_UNIT = 164 << 10, 1 << 10, 128


@dataclass
class Usage:
    registers: int
    spilled: int  # bytes, with those of the functions that it calls


def compile_afresh():
    """ptxas reports only on what it has just compiled."""
    shutil.rmtree(DEVICE, ignore_errors=True)
    command = [sys.executable, "-c", SCRIPT, ROOT / "setup.py", DEVICE]
    result = subprocess.run(
        command, env=os.environ | ENVIRONMENT, stdout=subprocess.PIPE, text=True
    )
    if result.returncode:
        sys.exit(result.stdout)
    (DEVICE / "module.so").rename(DEVICE / "_cuda.so")
    (DEVICE / "ptxas.log").write_text(result.stdout)


def usages():
    """Of each kernel and real dtype, on sm_80."""
    kernels, found = load_module(DEVICE / "_cuda.so").kernels, {}
    for report in (DEVICE / "ptxas.log").read_text().split("Compiling entry function")[1:]:
        assert "bytes smem" not in report, "static shared memory would break the opt-in"
        if entry := re.match(r" '\w+entryILi(\d+)E([fd])\w+' for 'sm_80'", report):
            found[kernels[int(entry[1])], ELEMENTS[entry[2]]] = Usage(
                int(re.search(r"Used (\d+) registers", report)[1]),
                sum(map(int, re.findall(r"(\d+) bytes spill stores", report))),
            )
    assert len(found) == len(ELEMENTS) * len(kernels), "ptxas did not report on every kernel"
    return found


def check_spills():
    print(f"{'sm_80, float64':24}registers  bytes spilled")
    for (kernel, dtype), usage in sorted(usages().items(), key=lambda item: item[0][0]):
        if dtype == torch.float64:
            print(f"{kernel:24}{usage.registers:9}{usage.spilled:15}")
            if usage.registers <= 80 and usage.spilled > MOST_SPILLED:
                sys.exit(f"{kernel} needs more registers; see csrc/kernels/tuning.h.")


def occupancy(plan, registers):
    """The share of a multiprocessor's warps that are resident, for a batch that fills the grid."""

    def rounded(amount, unit):
        return -(-amount // unit) * unit

    warps = rounded(plan.threads, WARP_THREADS) // WARP_THREADS
    per_partition = PARTITION_REGISTERS // rounded(registers * WARP_THREADS, REGISTER_UNIT)
    blocks = min(
        min(WARPS, PARTITIONS * per_partition) // warps,
        SHARED_BYTES // rounded(plan.shared_bytes + RESERVED_BYTES, SHARED_UNIT),
        plan.blocks // MULTIPROCESSORS,
    )
    return blocks * warps / WARPS


def copies(batch, *shape, dtype):
    """Equal problems keep the teams of a warp in step."""
    torch.manual_seed(0)
    return torch.randn(shape, dtype=dtype).expand(batch, *shape).contiguous()


def qr(m, n, dtype, batch):
    return signatures.QR, (copies(batch, m, n, dtype=dtype), "reduced", signatures.Signs.SMOOTH)


def qr_pullback(m, n, dtype, batch):
    Q, R, LU = select.run(*qr(m, n, dtype, batch))
    cotangents = copies(batch, m, n, dtype=dtype), copies(batch, n, n, dtype=dtype)
    return signatures.QR_PULLBACK, (Q, R, LU, *cotangents, pivot_tolerance(dtype))


def least_squares(m, n, dtype, batch):
    A, b = copies(batch, m, n, dtype=dtype), copies(batch, m, 1, dtype=dtype).cos()
    return signatures.LEAST_SQUARES, (A, b, None, rank_rule(dtype, m, n, None), *[False] * 4)


def minimize(points, dtype, batch):
    x = torch.linspace(0, 5, points, dtype=dtype)
    y = (-x / 2).exp() + (-2 * x).exp() + 0.001 * copies(batch, points, dtype=dtype)
    with patch.object(select, "run", wraps=select.run) as run:
        fq.fit(fq.bases.exponentials(), x, y, [0.4, 2.5])
    return next(call.args for call in run.call_args_list if call.args[0].name == "minimize")


def launch_of(module, kernel, arguments):
    """The leading arguments of the module's `plan` and `run`, and the tensors that they address."""
    call = native.Call(kernel, arguments)
    tensors = call.inputs(arguments) + call.outputs(arguments[0])
    index, dtype = module.kernels.index(kernel.name), native.DTYPES.index(arguments[0].dtype)
    return (index, call.batch, call.with_addresses(tensors), call.options, dtype), tensors


def cells(problem, registers):
    """The team, the occupancy, and the sectors for each problem of a full block."""
    module, counter = load_module(TRACED), ctypes.CDLL(str(TRACED))
    scratch = []

    def watch(tensor, is_operand):
        storage = tensor.untyped_storage()
        counter.watch(*map(ctypes.c_size_t, (storage.data_ptr(), storage.nbytes())), is_operand)

    def allocate(size):
        scratch.append(torch.empty(size, dtype=torch.uint8))
        watch(scratch[-1], False)
        return scratch[-1].data_ptr()

    (index, _, *rest), _ = launch_of(module, *problem(1))
    plan = module.plan(index, 1 << 30, *rest, MULTIPROCESSORS, SHARED_BYTES - RESERVED_BYTES)
    batch = plan.threads // plan.team
    launch, tensors = launch_of(module, *problem(batch))
    counter.forget()
    for tensor in tensors:
        if tensor is not None:
            watch(tensor, True)
    assert module.run(*launch, ROOMY, 0, allocate).blocks == 1
    requested, least = counter.requested_sectors(), counter.needed_sectors()
    return [
        f"{plan.team}{' (scratch)' if scratch else ''}",
        f"{occupancy(plan, registers):.0%}",
        f"{requested / batch:,.0f} ({requested / least:.1f})",
    ]


def table():
    cases = [(f, s, "{} x {}") for f in (qr, qr_pullback, least_squares) for s in SHAPES]
    cases += [(minimize, (points,), "{} points") for points in FIT_POINTS]
    titles = ["team", "occupancy", "sectors"]
    header = [f"{bits}: {title}" for bits in ("float32", "float64") for title in titles]
    lines, used = [["Kernel", "Size", *header], ["---"] * 2 + ["--:"] * 6], usages()
    for problem, size, label in cases:
        lines.append([f"`{problem.__name__}`", label.format(*size)])
        for dtype in ELEMENTS.values():
            registers = used[problem.__name__, dtype].registers
            lines[-1] += cells(partial(problem, *size, dtype), registers)
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def rewrite(manual, text):
    start, end = "<!-- resources -->", "<!-- /resources -->"
    before, _, rest = manual.read_text().partition(start)
    if end not in rest:
        sys.exit(f"{manual} must have the lines {start} and {end}.")
    manual.write_text(f"{before}{start}\n{text}\n{end}{rest.partition(end)[2]}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--manual", type=Path, help="calculate, and replace this page's table")
    manual = parser.parse_args().manual
    nvcc = runpy.run_path(str(ROOT / "setup.py"))["find_nvcc"]()
    if nvcc is None:
        print("Skipped compiling the CUDA kernels: nvcc was not found.")
    elif manual is None:
        compile_afresh()
        check_spills()
    else:
        version = subprocess.check_output([nvcc, "--version"], text=True)
        text = f"Calculated for an A100 with nvcc {re.search(r'V([0-9.]+)', version)[1]}:"
        text += f"\n\n{table()}\n"
        print(text)
        rewrite(manual, text)


if __name__ == "__main__":
    main()
