"""What cannot work across processes raises, and leaves the group in working order."""

import pytest
import torch
from operators import OPERATORS
from processes import run_ranks
from support import randn
from torch.autograd.functional import jacobian

import torch_fullqr as fq


def check_refusals(group):
    from torch.distributed.tensor import DeviceMesh, DTensor, Replicate

    A, b = randn(5, 3), randn(5)
    for function in [
        lambda b: fq.lstsq(A, b, group=group).solution,
        lambda b: fq.lstsq(A, b, group=group).residuals,
        lambda b: fq.project(A, b, group=group),
    ]:
        for options in ({"create_graph": True}, {"strategy": "forward-mode"}):
            with pytest.raises(RuntimeError, match="one at a time"):
                jacobian(function, b, vectorize=True, **options)
    torch.testing.assert_close(fq.lstsq(A, b, group=group)[0], torch.linalg.lstsq(A, b)[0])

    mesh = DeviceMesh.from_group(group, "cpu")
    for op in OPERATORS:
        with pytest.raises(RuntimeError, match=r"sharding strategy|DTensor"):
            op.outputs(*[DTensor.from_local(X, mesh, [Replicate()]) for X in op.sample()])


@pytest.mark.slow
def test_batched_derivatives_and_dtensors_are_refused():
    run_ranks(check_refusals, 1)
