"""Counts the device operations and waits of every public function, and fails above the budget.

A cell is `forward/backward` operations, followed by `w` and the waits if there are any. `!` marks
one above its budget. The first two columns have data, and their results are compared with the
CPU's. The second is a device like MPS, where only waits have a budget.
"""

import argparse
import sys
import traceback
from collections.abc import Callable
from functools import partial
from math import inf, prod
from typing import NamedTuple

import torch
from backends.cuda.standin import Count, LimitError, counting, standin
from torch.utils._pytree import tree_leaves

import torch_fullqr as fq
from torch_fullqr._base.tuning import GPU_BLOCK_ENTRIES

OPERATIONS = 100  # in a factorization, or in either pass of a full-rank solve
# The backward pass of a large QR does not wait to learn that no pivot is weak, so it always takes
# the measures against those.
QR_BACKWARD = 160


class Size(NamedTuple):
    shape: tuple[int, ...]
    data: bool = False
    like: str = "cuda"

    def __str__(self):
        return "x".join(map(str, self.shape)) + " mps" * (self.like == "mps")


# On both sides of where the routes change: the entries of a block, and the length of a batch.
SIZES = [
    Size((2, 8, 3), data=True),
    Size((2, 8, 3), data=True, like="mps"),
    *map(Size, [(10_000, 256, 32), (1024, 128, 128), (1025, 128, 128), (4096, 90), (4096, 91)]),
    *map(Size, [(4096, 512), (512, 4096), (100_000, 1024)]),
]
# Fits x points. The last takes more than one block.
FIT_SIZES = [
    Size((3, 24), data=True),
    Size((3, 24), data=True, like="mps"),
    *map(Size, [(1, 100), (10_000, 256), (100_000, 1024)]),
]


class Case(NamedTuple):
    """`prepare(new, *shape)` returns the call to count. `new` makes its differentiable inputs."""

    prepare: Callable
    operations: float = OPERATIONS
    backward: float = OPERATIONS
    waits: bool = False  # whether docs/cuda.md lets the forward pass wait


def of(function, *shapes, **budget):
    """A function of random matrices. Their shapes are spelled in the letters of `sides`."""

    def prepare(new, *shape):
        *batch, m, n = shape
        k = min(m, n)
        sides = {"m": m, "n": n, "k": k, "l": max(m, n), "p": max(k // 4, 1), "s": 2}
        return partial(function, *(new(*batch, *map(sides.get, letters)) for letters in shapes))

    return Case(prepare, **budget)


def _varpro(new, *shape, method="forward", **options):
    layer, x, y = fq.VarPro(torch.nn.Identity(), **options), new(*shape), new(*shape[:-1], 2)
    layer.to(x.device)
    if method == "predict":
        layer.coefficients = new(*shape[:-2], shape[-1], 2).detach()
        del new.inputs[1:]
        return partial(layer.predict, x)
    return partial(layer.refit, [(x, y), (x, y)]) if method == "refit" else partial(layer, x, y)


def _orthogonal(new, *shape):
    module = torch.nn.Module()
    module.weight = torch.nn.Parameter(new(*shape).detach())
    fq.orthogonal(module)
    new.inputs[:] = module.parameters()
    return lambda: module.weight


def _null_space(A):
    return fq.null_space(A, rank=min(A.shape[-2:]))


def factors(function, *shapes, count=1, **budget):
    """A function that has the budget of `count` factorizations."""
    limits = {"operations": count * OPERATIONS, "backward": count * QR_BACKWARD}
    return of(function, *shapes, **limits, **budget)


CASES = {
    **{
        name: factors(getattr(fq, name), "mn")
        for name in ("qr", "full_qr", "lq", "ql", "rq", "geqrf", "compact_wy", "pivoted_qr")
    },
    "qr r": factors(partial(fq.qr, mode="r"), "mn"),
    "qr positive": factors(partial(fq.qr, positive=True), "mn"),
    "pinv": of(fq.pinv, "mn"),
    "householder_product": of(fq.householder_product, "lk", "k"),
    "ormqr": factors(fq.ormqr, "lk", "k", "ls"),
    "apply_wy": of(fq.apply_wy, "lk", "kk", "ls"),
    "gqr": factors(fq.gqr, "mn", "mk", count=2),
    "grq": factors(fq.grq, "mn", "mk", count=2),
    "pivoted_gqr": factors(fq.pivoted_gqr, "mn", "mk", count=3),
    "lstsq": of(fq.lstsq, "mn", "ms"),
    "project": of(fq.project, "mn", "ms"),
    "null_space rank": factors(_null_space, "kl", count=2),
    "null_space": factors(fq.null_space, "kl", waits=True, count=2),
    "lse": of(fq.lse, "lk", "l", "pk", "p", waits=True),
    "lse_ex": factors(fq.lse_ex, "lk", "l", "pk", "p", count=3),
    "glm": of(fq.glm, "kp", "kl", "k", waits=True),
    "glm_ex": factors(fq.glm_ex, "kp", "kl", "k", count=3),
    "lse_cond": of(fq.lse_cond, "lk", "pk", operations=inf),
    "glm_cond": of(fq.glm_cond, "kp", "kl", operations=inf),
    "VarPro": Case(_varpro),
    "VarPro ridge": Case(partial(_varpro, ridge=0.1, bias=True)),
    "VarPro predict": Case(partial(_varpro, method="predict")),
    "VarPro refit": Case(partial(_varpro, method="refit"), operations=inf),
    "orthogonal": Case(_orthogonal, backward=QR_BACKWARD),
    # On a device `linalg.lstsq` and `linalg.pinv` are torch's own.
    "linalg.qr": factors(fq.linalg.qr, "mn"),
    "linalg.householder_product": of(fq.linalg.householder_product, "lk", "k"),
}


def _decays(alpha, x):
    return torch.exp(-x[:, None] * alpha)


def _fit(basis, new, fits, points, then=None, **options):
    x, y = torch.linspace(0, 4, points), new(fits, points)
    if new.data:
        y.data = (_decays(torch.tensor([0.5, 3]), x).sum(-1) + y.detach().cpu() / 1000).to(y.device)
    call = partial(fq.fit, basis, x.to(y.device), y, [0.4, 2.5], **options)
    if then:
        with torch.no_grad():
            return partial(then, call(), x.to(y.device))
    return lambda: call().alpha


def _constant(prepare):
    return lambda *arguments: torch.no_grad()(prepare(*arguments))


_BUILT_IN = partial(_fit, fq.bases.exponentials())
# These must take one launch for each block of fits.
FITS = {
    "fit": Case(_constant(_BUILT_IN), waits=True),
    "fit recorded": Case(_constant(partial(_fit, _decays)), waits=True),
    "fit bounded": Case(_constant(partial(_BUILT_IN, bounds=(0, 9), nonnegative=True)), waits=True),
    "fit robust": Case(_constant(partial(_BUILT_IN, loss="huber")), waits=True),
}
# What these do depends on the values, so they are counted only with data.
RESULTS = {"fit with a gradient": Case(_BUILT_IN, inf, inf, waits=True)} | {
    f"FitResult.{name}": Case(partial(_BUILT_IN, then=then), inf, waits=True)
    for name, then in {
        "covariance": lambda result, x: result.covariance,
        "predict": lambda result, x: result.predict(x),
        "confidence_band": lambda result, x: result.confidence_band(x),
    }.items()
}
_NOT_ON_A_DEVICE = {"FitStatus", "backend_info", "bases"}


class Inputs:
    """Makes the same random tensors on any device, and keeps them."""

    def __init__(self, device, data):
        self.device, self.data, self.inputs = device, data, []
        self._generator = torch.Generator().manual_seed(0)

    def __call__(self, *shape):
        if self.data:
            X = torch.randn(shape, generator=self._generator).to(self.device)
        else:
            X = torch.empty(shape, device=self.device)
        self.inputs.append(X.requires_grad_())
        return X


def run(case, size, device, limit):
    """The count of each pass, and the results and gradients unless the limit ended a pass."""
    new, counts = Inputs(device, size.data), []
    call = case.prepare(new, *size.shape)
    try:
        with counting(limit) as count:
            counts.append(count)
            results = [X for X in tree_leaves(call()) if isinstance(X, torch.Tensor)]
        if outputs := [X for X in results if X.requires_grad]:
            cotangents = [torch.ones_like(X) for X in outputs]
            with counting(limit) as count:
                counts.append(count)
                results += torch.autograd.grad(outputs, new.inputs, cotangents)
    except LimitError:
        return counts, None
    return counts, results


def faults(name: str, case: Case, size: Size, counts: list[Count]):
    """How the counts exceed the budget."""
    for count, which in zip(counts, ("forward", "backward"), strict=False):
        most = case.operations if which == "forward" else case.backward
        if size.like == "cuda" and count.operations.total() > most:
            yield f"over {most} operations {which}"
        if count.waits and not (case.waits and (which == "forward" or name in RESULTS)):
            yield f"waits {which} at {', '.join(sorted({line for _, line in count.waits}))}"
    if name in FITS and size.like == "cuda":
        blocks = -(-prod(size.shape) // GPU_BLOCK_ENTRIES)
        if (launches := counts[0].launches["minimize"]) != blocks:
            yield f"{launches} launches for {blocks} blocks of fits"


def measure(name, case, size, options):
    """A cell of the table, and what is wrong with it."""
    # A count that cannot pass need not go on for long.
    limit = options.limit if size.like == "cuda" and case.operations < inf else 50 * options.limit
    try:
        with standin(size.data, size.like) as device:
            counts, results = run(case, size, device, limit)
            assert all(X.device == device for X in results or ()), "a result left the device"
            if size.data and results:
                found = [X.cpu() for X in results]
        if size.data and results:
            expected = run(case, size, "cpu", inf)[1]
            for X, Y in zip(found, expected, strict=True):
                scale = float(Y.detach().abs().max()) if Y.numel() else 0
                torch.testing.assert_close(X, Y, rtol=0, atol=1e-3 * scale)
    except Exception as error:
        if options.verbose:
            traceback.print_exc()
        return "error!", [f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"]
    if options.verbose:
        for count, which in zip(counts, ("forward", "backward"), strict=False):
            print(f"{name}, {size}, {which}")
            for (operation, line), times in count.operations.items():
                print(
                    f"  {times:5} {operation:28} {line}", *["waits"] * count.waits[operation, line]
                )
    totals = [count.operations.total() for count in counts]
    cell = "/".join(f">{limit}" if total > limit else str(total) for total in totals)
    if any(count.waits for count in counts):
        cell += " w" + "/".join(str(count.waits.total()) for count in counts)
    wrong = list(faults(name, case, size, counts))
    if results is None and not wrong:
        wrong = [f"did not end within {limit} operations"]
    return cell + "!" * bool(wrong), wrong


def table(cases, sizes, options):
    """Prints the rows that were asked for, and returns their faults."""
    names = [name for name in cases if not options.names or name.split()[0] in options.names]
    sizes = [size for size in sizes if not options.size or str(size) in options.size]
    sizes = [size for size in sizes if not (options.no_emulator and size[1:] == (True, "cuda"))]
    found = []

    def row(label, cells):
        print(f"{label:26}", *(f"{cell!s:>14}" for cell in cells), flush=True)

    if names and sizes:
        row("", sizes)
    for name in names if sizes else ():
        cells = [measure(name, cases[name], size, options) for size in sizes]
        row(name, [cell for cell, _ in cells])
        for size, (_, wrong) in zip(sizes, cells, strict=True):
            found += [f"{name}, {size}: {fault}" for fault in wrong]
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="only these functions")
    parser.add_argument("--size", action="append", help="only this column, such as 4096x91")
    parser.add_argument("--limit", type=int, default=6 * OPERATIONS, help="where a count stops")
    parser.add_argument("--no-emulator", action="store_true", help="leave out the first column")
    parser.add_argument("-v", "--verbose", action="store_true", help="list operations by line")
    options = parser.parse_args()
    covered = {name.split()[0].split(".")[0] for name in CASES | FITS | RESULTS}
    found = [f"{name}: not counted" for name in {*fq.__all__} - covered - _NOT_ON_A_DEVICE]
    found += table(CASES, SIZES, options) + table(FITS, FIT_SIZES, options)
    found += table(RESULTS, [size for size in FIT_SIZES if size.data], options)
    print(*found, f"{len(found)} over budget" if found else "All within budget", sep="\n")
    return bool(found)


if __name__ == "__main__":
    torch.set_num_threads(1)
    sys.exit(main())
