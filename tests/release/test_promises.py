"""The public signatures. A failure here means that users' programs would break."""

import inspect
from pathlib import Path

import pytest
import torch
from operators import OPERATORS
from torch import nn

import torch_fullqr as fq

# Each release's file has the lines that it added or extended.
RELEASES = sorted((Path(__file__).parent / "stored").glob("signatures_*.txt"))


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


def by_name(lines):
    """The parameters of each function. Any other line stands for itself."""
    found = {}
    for name, bracket, rest in (line.partition("(") for line in lines):
        function = eval(f"lambda {rest[:-1]}: None") if bracket else lambda: None
        found[name] = list(inspect.signature(function).parameters.values())
    return found


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_released_calls_still_work(release):
    today = by_name(public_api())
    for name, released in by_name(release.read_text().splitlines()).items():
        kept, added = today[name][: len(released)], today[name][len(released) :]
        for old, new in zip(released, kept, strict=True):
            assert old in (new, new.replace(default=new.empty)), name
        assert all(new.default is not new.empty for new in added), name


def test_every_public_signature_is_pinned():
    pinned = {line for release in RELEASES for line in release.read_text().splitlines()}
    assert set(public_api()) <= pinned


def test_the_version_is_that_of_the_last_release():
    """One later file may gather the names of the coming release."""
    assert fq.__version__.split(".")[:2] in [path.stem.split("_")[1:] for path in RELEASES[-2:]]


@pytest.mark.parametrize(
    "function, rank, dtype, changed",
    [
        (lambda A: fq.pinv(A[:, :4]), 2, torch.float64, "result"),
        (lambda A: fq.pinv(A, rtol=1e-8), 2, torch.float64, "A"),
        (lambda A: fq.lstsq(A, A.new_ones(4), rtol=1e-8).solution, 2, torch.float64, "A"),
        (lambda A: fq.lstsq(A, A.new_ones(4)).solution, 4, torch.complex128, "A"),
    ],
)
def test_what_could_be_changed_before_the_backward_pass(function, rank, dtype, changed):
    leaf = (torch.randn(4, rank, dtype=dtype) @ torch.randn(rank, 6, dtype=dtype)).requires_grad_()
    A = leaf.clone()
    X = function(A)
    (X if changed == "result" else A).add_(1)
    found = torch.autograd.grad(X.sum().real, leaf)
    torch.testing.assert_close(found, torch.autograd.grad(function(leaf).sum().real, leaf))
