"""The kernels built for aarch64, under an emulator. `make aarch64-check` builds their runner."""

import ctypes
import os
import shlex
import struct
import subprocess
from contextlib import contextmanager
from unittest.mock import patch

import pytest
import torch
from fit.problems import DECAYS, START, X, decays, unrecordable
from operators import each_differentiable, each_operator, scalar_loss, with_gradients
from support import assert_near, each_dtype, eps, randn

import torch_fullqr as fq
from torch_fullqr._backends import native, select
from torch_fullqr._backends.cuda.samples import mismatch, samples, solver_samples

COMMAND = shlex.split(os.environ.get("FULLQR_AARCH64", ""))
pytestmark = pytest.mark.skipif(not COMMAND, reason="`make aarch64-check` runs these")


def memory(tensor):
    """The bytes from its first entry to the end of its storage."""
    if tensor is None or tensor.numel() == 0:
        return b""
    size = tensor.untyped_storage().nbytes() - tensor.storage_offset() * tensor.itemsize
    return (ctypes.c_char * size).from_address(tensor.data_ptr())


class Emulated:
    """One team in the runner's process."""

    def __init__(self, process, team):
        self.process, self.team, self.kernels = process, team, set()

    def run(self, kernel, arguments):
        call = native.Call(kernel, arguments)
        inputs, outputs = call.inputs(arguments), call.outputs(arguments[0])
        blocks = [memory(X) for X in (*inputs, *outputs)]
        for block in filter(len, blocks[len(inputs) :]):
            ctypes.memset(block, 0xFF, len(block))  # NaN, in case an entry is never written
        operands = call.operands.copy()
        operands[native._ADDRESSES] = map(len, blocks)
        team = self.team if self.team in (kernel.only or native.TEAMS) else kernel.only[0]
        header = struct.pack(
            f"<6q{len(operands)}q{len(call.options)}d",  # a Request of runner.cpp comes first
            *(native.DTYPES.index(arguments[0].dtype), native.TEAMS.index(team)),
            *(native.extension.kernels.index(kernel.name), call.batch),
            *(len(blocks), len(call.options), *operands, *call.options),
        )
        self.process.stdin.write(b"".join([header, *blocks]))
        self.process.stdin.flush()
        for block in filter(len, blocks):
            assert self.process.stdout.readinto(block) == len(block), f"{kernel.name} crashed"
        self.kernels.add(kernel.name)
        return outputs

    @contextmanager
    def for_every_call(self):
        def prepare(kernel, planned, *_):
            inputs = kernel.inputs  # the options are those of the plan
            return lambda given: self.run(kernel, (*given[:inputs], *planned[inputs:]))

        self.kernels.clear()
        with patch.object(native, "prepare", prepare), select.force(self.team):
            yield
        assert self.kernels


@pytest.fixture(scope="module", params=native.TEAMS)
def aarch64(request):
    with subprocess.Popen(COMMAND, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        yield Emulated(process, request.param)


def assert_as_portable(aarch64, function, tolerance):
    with select.force("portable"):
        expected = function()
    with aarch64.for_every_call():
        found = function()
    for ours, theirs in zip(found, expected, strict=True):
        assert_near(ours, theirs, tolerance)


def check(aarch64, problems):
    for kernel, arguments in problems:
        arguments = [a.resolve_conj() if torch.is_tensor(a) else a for a in arguments]
        assert mismatch(kernel, arguments, aarch64.run(kernel, arguments)) is None, kernel.name


@each_dtype()
@pytest.mark.parametrize(
    "sizes", [(1, 1, 1), (11, 3, 3), (11, 6, 3), (3, 2, 5), (5, 13, 7), (1, 70, 37)], ids=str
)
def test_kernels_match_the_portable_path(aarch64, dtype, sizes):
    check(aarch64, samples(dtype, *sizes))


@each_dtype()
@pytest.mark.parametrize("shape", [(3, 2), (12, 5), (20, 17)], ids=str)
def test_solvers_match_those_of_this_processor(aarch64, dtype, shape):
    check(aarch64, solver_samples(dtype, *shape))


@each_operator
@each_dtype([torch.float32, torch.complex128])
def test_values_and_gradients(aarch64, op, dtype):
    inputs = op.sample(dtype=dtype, batch=(5,))
    assert_as_portable(aarch64, lambda: with_gradients(op, inputs), 5000 * eps(dtype))


@each_differentiable
def test_forward_mode_and_hessians(aarch64, op):
    inputs = tuple(op.sample(batch=(3,)))
    tangents = tuple(map(torch.randn_like, inputs))
    gradient = torch.func.grad(scalar_loss(op), tuple(range(len(inputs))))
    assert_as_portable(aarch64, lambda: torch.func.jvp(gradient, inputs, tangents)[1], 1e-10)


@each_dtype()
def test_extreme_scales_and_deficient_rank(aarch64, dtype):
    A = randn(5, 7, 4, dtype=dtype)
    A[..., 2] = 0
    for scale in (torch.finfo(dtype).tiny ** 0.75, 1, torch.finfo(dtype).max ** 0.75):
        assert_as_portable(
            aarch64,
            lambda s=scale: (fq.qr(s * A).R / s, fq.pinv(s * A) * s),
            200 * eps(dtype),
        )


@pytest.mark.parametrize(
    "basis, options, dtype",
    [
        (DECAYS, {}, torch.float32),
        (decays, {"jacobian": "householder", "weights": 1 + X}, torch.float64),
        (DECAYS, {"coefficient_bounds": (0, [9, 9, 0.01]), "bounds": (0, [0.6, 9])}, torch.float64),
        (DECAYS, {"loss": "huber", "f_scale": 0.01}, torch.float64),
        (DECAYS, {"loss": "poisson"}, torch.float64),
        (unrecordable, {}, torch.float64),
    ],
    ids=["single", "householder", "bounded", "huber", "poisson", "stepwise"],
)
def test_fits(aarch64, basis, options, dtype):
    y = (1 + torch.rand(5, 3)).double() @ decays([0.6, 3.0], X).T + 0.005 * randn(5, len(X))

    def fit():
        result = fq.fit(basis, X.to(dtype), y.to(dtype), START, **options)
        assert result.success.all()
        return result.alpha, result.coefficients, result.alpha_stderr

    assert_as_portable(aarch64, fit, 2e-3 if dtype == torch.float32 else 1e-5)
    assert ("advance" if basis is unrecordable else "minimize") in aarch64.kernels
