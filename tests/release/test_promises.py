"""What a release promised. A failure here means that users' programs or files would break."""

import inspect
from pathlib import Path

import pytest
import torch
from operators import OPERATORS
from torch import nn

import torch_fullqr as fq

HERE = Path(__file__).parent


def signature(function):
    bare = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
    return str(inspect.Signature(bare))


def describe(name, value):
    if inspect.ismodule(value):
        for member in value.__all__:
            yield from describe(f"{name}.{member}", getattr(value, member))
    elif inspect.isfunction(value):
        yield name + signature(value)
    elif inspect.isclass(value):
        if issubclass(value, nn.Module):
            yield name + signature(value)
        for member in sorted({*vars(value), *inspect.get_annotations(value)}):
            if not member.startswith("_"):
                yield from describe(f"{name}.{member}", getattr(value, member, None))
    elif inspect.ismethod(value):
        yield name + signature(value)
    else:
        yield f"{name} = {int(value)}" if isinstance(value, int) else name


def public_api():
    lines = set(describe("fq", fq))
    for op in OPERATORS:
        if fields := getattr(op.function(*op.sample()), "_fields", None):
            lines.add(f"fq.{op.name.split('-')[0]} -> {', '.join(fields)}")
    fields = fq.VarPro(nn.Identity())(torch.eye(2), torch.ones(2))._fields
    return sorted([*lines, f"fq.VarPro.forward -> {', '.join(fields)}"])


def test_public_signatures():
    assert public_api() == (HERE / "signatures.txt").read_text().splitlines()


@pytest.mark.parametrize(
    "name", ["varpro_vector", "varpro_matrix", "orthogonal_tall", "orthogonal_wide"]
)
def test_modules_saved_by_0_1(name, device):
    saved = torch.load(HERE / "modules_0_1.pt", weights_only=True, map_location=device)[name]
    inputs, outputs = saved["x"].shape[-1], saved["y"].shape[-1]
    if name.startswith("varpro"):
        model = fq.VarPro(nn.Sequential(nn.Linear(inputs, 3), nn.Tanh()))
    else:
        model = fq.orthogonal(nn.Linear(inputs, outputs))
    model.load_state_dict(saved["state"])
    torch.testing.assert_close(getattr(model, "predict", model)(saved["x"]), saved["y"])
