"""`VarPro` under `fully_shard` and in distributed checkpoints, against one process."""

import copy
import io
import os
import warnings
from functools import partial
from itertools import product

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from processes import run_ranks
from support import randn
from torch import nn
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_model_state_dict,
    get_state_dict,
    set_model_state_dict,
    set_state_dict,
)
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import MixedPrecisionPolicy, fully_shard
from torch.distributed.tensor import DTensor
from torch.testing import assert_close

import torch_fullqr as fq

pytestmark = pytest.mark.filterwarnings("ignore:torch.distributed is (disabled|unavailable)")

# The modules that are sharded, in order. "" is the parent.
LAYOUTS = [
    ["head"],
    ["head.basis"],
    ["head.basis.0", "head.basis.2"],
    ["head.basis.0", "head.basis.2", "head"],
    [""],
    ["head", ""],
    ["head.basis.0", ""],
]


class Parent(nn.Module):
    def __init__(self, group=None):
        super().__init__()
        basis = nn.Sequential(nn.Linear(2, 5), nn.Tanh(), nn.Linear(5, 3), nn.Tanh())
        self.head = fq.VarPro(basis, ridge=1e-3, bias=True, group=group)
        self.double()

    def forward(self, x, y=None):
        if y is None:  # twice, since the first must leave the parameters gathered
            return self.head.predict(x) + self.head.predict(2 * x)
        return self.head(x, y).loss


def shard(model, layout, **options):
    mesh = init_device_mesh("cpu", (dist.get_world_size(),))
    for name in layout:
        fully_shard(model.get_submodule(name), mesh=mesh, **options)
    return model


def pair(layout, group):
    """A model for one process, and a sharded one with the same parameters."""
    alone, split = Parent(), Parent(group)
    split.load_state_dict(alone.state_dict())
    return alone, shard(split, layout)


def whole(model):
    state = model.state_dict()
    return {name: X.full_tensor() if isinstance(X, DTensor) else X for name, X in state.items()}


def batches(x, y, size):
    return list(zip(x.split(size), y.split(size), strict=True))


def descend(model, loss, before_the_step=lambda: None):
    optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
    optimizer.zero_grad()
    loss().backward()
    before_the_step()
    optimizer.step()


def check_training(layout, group, rank):
    alone, split = pair(layout, group)
    x, y = randn(24, 2), randn(24)
    # Without a group the ranks fit apart, so both get all the data.
    rows = slice(None) if group is None else [slice(7), slice(7, None)][rank]

    def run(model, x_own, y_own, size):
        refit = partial(model.head.refit, batches(x_own, y_own, size))
        with torch.inference_mode():  # and before FSDP has seen a forward pass
            seen = [refit(), model.head.predict(x)]
        for between in (refit, partial(model.head.predict, x)):
            descend(model, lambda: model(x_own, y_own), between)
            seen.append(model.head.predict(x))
        descend(model, lambda: model.head.predict(x).square().mean())
        descend(model, lambda: model(x).square().mean())
        descend(model, lambda: model(x_own, y_own) + refit())
        return seen, whole(model)

    assert_close(run(split, x[rows], y[rows], [7, 5][rank]), run(alone, x, y, 24))


def check_refit_without_a_group(rank):
    alone, split = pair(LAYOUTS[3], None)
    x, y = randn(2, 12, 2)[rank], randn(2, 12, 2)[rank]
    assert_close(split.head.refit(batches(x, y, [3, 12][rank])), alone(x, y))
    assert_close(split.head.coefficients, alone.head.coefficients)


def check_failures(group, rank):
    x, y = randn(12, 2), randn(12)
    good = batches(x, y, 4)
    faults = [
        ([], "must hold a batch"),
        ([good[0], x], "each batch must be"),
        ([*good, *good, (x, y[:5])], "basis"),
        ([good[0], (x, randn(12, 2))], "may differ only"),
    ]
    alone, split = pair(LAYOUTS[3], group)
    for bad, message in faults:
        with pytest.raises((TypeError, ValueError), match=message if rank else "another rank"):
            split.head.refit(bad if rank else good)
    assert_close(split.head.refit(good), alone(x, y))

    alone, split = pair(["head"], group)
    for model in (alone, split):
        model.head.refit(good)
        with pytest.raises(RuntimeError, match="cannot be multiplied"):
            model.head.predict(randn(3, 7))
        descend(model, partial(model, x, y))
    assert_close(whole(split), whole(alone))


def check_hooks_and_modes(group):
    alone, split = pair(["head"], group)
    x, y, calls = randn(12, 2), randn(12), []
    split.head.register_forward_hook(lambda *_: calls.append("head"))
    split.head.basis.register_forward_hook(lambda *_: calls.append("basis"))
    for model in (alone, split):
        model.head.refit([(x, y)])
    assert_close(split.head.predict(x), alone.head.predict(x))
    assert calls == ["basis", "basis"]
    assert_close(torch.compile(split.head.predict, backend="eager")(x), alone.head.predict(x))

    unsharded = torch.compile(alone.head.predict, backend="eager", fullgraph=True)
    with torch.inference_mode():
        assert_close(split.head.predict(x), unsharded(x))

    split.head.unshard()
    if group.rank() == 0:  # gathered parameters stay so, and need no other rank
        for _ in range(2):
            assert_close(split.head.predict(x), alone.head.predict(x))

    policy = MixedPrecisionPolicy(param_dtype=torch.float32)
    low = shard(copy.deepcopy(alone), ["head"], mp_policy=policy)
    alone.float()
    assert_close(low.head.refit([(x, y.float())]), alone.head.refit([(x.float(), y.float())]))
    assert_close(low.head.predict(x), alone.head.predict(x.float()))


def load_in_place(model, path):
    dcp.load(model.state_dict(), checkpoint_id=path)


def load_detached(model, path):
    dcp.load({name: X.detach() for name, X in model.state_dict().items()}, checkpoint_id=path)


def load_plainly(model, path):
    state = model.state_dict()
    dcp.load(state, checkpoint_id=path)
    model.load_state_dict(state)


def load_a_copy(model, path):
    state = copy.deepcopy(model.state_dict())
    dcp.load(state, checkpoint_id=path)
    assert not model.head.coefficients.numel()
    model.load_state_dict(state)


def load_with(model, path, **options):
    options = StateDictOptions(**options)
    state = get_model_state_dict(model, options=options)
    dcp.load(state, checkpoint_id=path)
    set_model_state_dict(model, state, options=options)


LOADERS = [load_in_place, load_detached, load_plainly, load_a_copy, load_with]


def check_checkpoints(group, path):
    x, y = randn(12, 2), randn(12)
    alone, split = pair(["head"], group)
    for model in (alone, split):
        model.head.refit([(x, y)])
    dcp.save(split.state_dict(), checkpoint_id=path)
    full = get_model_state_dict(
        split, options=StateDictOptions(full_state_dict=True, cpu_offload=True)
    )

    def broadcast(model, _):
        options = StateDictOptions(full_state_dict=True, broadcast_from_rank0=True)
        set_model_state_dict(model, dict(full), options=options)

    more = [partial(load_with, full_state_dict=True), partial(load_with, cpu_offload=True)]
    for layout, load in product([[], ["head"], LAYOUTS[-1]], [*LOADERS, *more, broadcast]):
        fresh = shard(Parent(group), layout)
        load(fresh, path)
        assert_close(whole(fresh), alone.state_dict())
        assert_close(fresh.head.predict(x), alone.head.predict(x))

    with torch.device("meta"):
        fresh = Parent(group)
    state = fresh.state_dict()
    dcp.load(state, checkpoint_id=path)
    fresh.load_state_dict(state, assign=True)
    assert_close(fresh.head.predict(x), alone.head.predict(x))


def check_resuming(group, path):
    x, y = randn(2, 12, 2), randn(2, 12, 2)
    own = x[group.rank()], y[group.rank()]

    def train(model, optimizer, data):
        for _ in range(2):
            model(*data).backward()
            optimizer.step()
            optimizer.zero_grad()

    def states(model, optimizer):
        return dict(zip(("model", "optimizer"), get_state_dict(model, optimizer), strict=True))

    alone, split = pair(LAYOUTS[-1], group)
    with torch.device("meta"):
        fresh = Parent(group)
    shard(fresh, LAYOUTS[-2]).to_empty(device="cpu")
    one, first, second = (torch.optim.Adam(m.parameters(), 0.01) for m in (alone, split, fresh))
    train(split, first, own)
    dcp.save(states(split, first), checkpoint_id=path)
    state = states(fresh, second)
    dcp.load(state, checkpoint_id=path)
    set_state_dict(
        fresh, second, model_state_dict=state["model"], optim_state_dict=state["optimizer"]
    )
    for _ in range(2):
        train(alone, one, (x.flatten(0, 1), y.flatten(0, 1)))
        assert_close(fresh.head.predict(x), alone.head.predict(x))
        train(fresh, second, own)


def check_everything(group):
    warnings.filterwarnings("error", ".*returned a view")
    rank, path = group.rank(), os.environ["CHECKPOINTS"]
    for shared in (group, None):
        for layout in LAYOUTS:
            check_training(layout, shared, rank)
        check_failures(shared, rank)
    check_refit_without_a_group(rank)
    check_hooks_and_modes(group)
    check_checkpoints(group, f"{path}/model")
    check_resuming(group, f"{path}/training")


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(torch.cpu.Stream, "record_event"), reason="FSDP2 needs a GPU")
def test_two_ranks(tmp_path, monkeypatch):
    monkeypatch.setenv("CHECKPOINTS", str(tmp_path))
    run_ranks(check_everything, 2)


@pytest.mark.parametrize("load", LOADERS)
@pytest.mark.parametrize("shape", [(9,), (9, 2), (3, 9), (3, 9, 2)])
def test_a_checkpoint_brings_its_shapes_and_dtype(load, shape, tmp_path):
    saved, fresh = Parent(), Parent()
    x = randn(3, 9, 2) if shape[0] == 3 else randn(9, 2)
    expected = saved.head(x, randn(*shape, dtype=torch.complex128)).prediction
    dcp.save(saved.state_dict(), checkpoint_id=tmp_path)
    load(fresh, tmp_path)
    assert_close(fresh.state_dict(), saved.state_dict(), rtol=0, atol=0)
    assert_close(fresh.head.predict(x), expected)


def test_a_load_that_fails_leaves_no_plausible_coefficients(tmp_path):
    saved, fresh, x = Parent(), Parent(), randn(9, 2)
    saved(x, randn(9))
    dcp.save(saved.state_dict(), checkpoint_id=tmp_path)
    with pytest.raises(dcp.CheckpointException, match="Missing key"):
        dcp.load(fresh.state_dict() | {"more": x}, checkpoint_id=tmp_path)
    assert fresh.head.predict(x).isnan().all()
    load_plainly(fresh, tmp_path)
    assert_close(fresh.head.predict(x), saved.head.predict(x))


def test_fitted_coefficients_of_another_shape_are_refused(tmp_path):
    saved, other = Parent(), Parent()
    saved(randn(9, 2), randn(9, 2))
    other(randn(9, 2), randn(9, 3))
    dcp.save(saved.state_dict(), checkpoint_id=tmp_path)
    with pytest.raises(dcp.CheckpointException, match="Size mismatch"):
        load_plainly(other, tmp_path)


def test_the_state_of_a_fresh_model_saves_as_plain_tensors(tmp_path):
    saved, fresh, file = Parent(), Parent(), io.BytesIO()
    torch.save(saved.state_dict(), file)
    file.seek(0)
    assert {type(X) for X in torch.load(file, weights_only=True).values()} == {torch.Tensor}
    assert type(torch.cat([X.flatten() for X in saved.state_dict().values()])) is torch.Tensor
    fresh.load_state_dict(saved.state_dict(), assign=True)
    assert {type(X) for X in fresh.buffers()} == {torch.Tensor}
    dcp.async_save(saved.state_dict(), checkpoint_id=tmp_path).result()
    load_plainly(fresh, tmp_path)
    with pytest.raises(RuntimeError, match="no coefficients yet"):
        fresh.head.predict(randn(9, 2))
