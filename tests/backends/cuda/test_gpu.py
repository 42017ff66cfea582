"""What only a GPU can show: streams, graphs and several devices."""

import pytest
import torch

import torch_fullqr as fq
from torch_fullqr._base.torch_private import is_plain

pytestmark = pytest.mark.skipif(
    not (torch.cuda.is_available() and fq.backend_info()["cuda"]["compiled"]),
    reason="needs a GPU and the CUDA kernels",
)
# For a part of a warp, a block, a block that asks for more shared memory, and scratch memory.
SHAPES = [(1000, 3, 3), (50, 32, 8), (5, 128, 32), (5, 256, 32)]


def assert_factors(A, Q, R):
    torch.testing.assert_close(Q @ R, A)
    assert fq.backend_info()["cuda"]["devices"][str(A.device)]["failure"] is None


def random(shape, device="cuda"):
    return torch.randn(shape, dtype=torch.complex128, device=device)


def test_tensors_take_the_short_route():
    assert is_plain([random((3, 3))])
    assert not is_plain([random((3, 3)).conj()])


def test_every_device_whichever_is_current():
    current = torch.cuda.current_device()
    for index in range(torch.cuda.device_count()):
        A = random((7, 5, 3), f"cuda:{index}")
        assert_factors(A, *fq.full_qr(A))
        assert torch.cuda.current_device() == current


def test_follows_earlier_work_on_a_side_stream():
    fq.qr(random((3, 3)))  # the self-check would wait for the stream
    with torch.cuda.stream(torch.cuda.Stream()):
        A = torch.linalg.matrix_power(random((3000, 3000)) / 55, 8).view(-1, 3, 3)
        assert_factors(A, *fq.qr(A))


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_graph_replays_on_new_data(shape):
    A = random(shape)
    fq.full_qr(A)
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        Q, R = fq.full_qr(A)
    A.copy_(random(shape))
    graph.replay()
    assert_factors(A, Q, R)
