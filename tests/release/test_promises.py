"""The public signatures. A failure here means that users' programs would break."""

import inspect
from pathlib import Path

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
            # What `linalg` passes on is torch's promise, and changes with its version.
            if getattr(value, member) is not getattr(torch.linalg, member, None):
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
