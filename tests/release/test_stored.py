"""What users stored with a release. A failure here means that their files would not open."""

import copy
import io
import pickle
from functools import cache
from operator import attrgetter
from pathlib import Path

import pytest
import torch
from stored_models import stretched
from support import run_python
from torch import nn
from torch.testing import assert_close

import torch_fullqr as fq
from torch_fullqr._ops.base import OPERATORS

STORED = Path(__file__).parent / "stored"
FITS = ["built-in", "function", "shared", "complex", "restored", "options"]
FITS_0_2 = ["counts", "tied", "far", "robust", "real", "convolved", "custom", "spots"]


@pytest.fixture(autouse=True)
def on_the_cpu(seeded_on_device):
    with torch.device("cpu"):
        yield


@cache
def pickles(release="0_1"):
    return torch.load(STORED / f"pickles_{release}.pt", weights_only=True)


def names_in(stored):
    """Those of the package that a pickle holds."""
    names = set()

    class Reader(pickle.Unpickler):
        def find_class(self, module, name):
            names.add(f"{module}.{name}")
            return super().find_class(module, name)

    Reader(io.BytesIO(stored)).load()
    return {name for name in names if name.startswith("torch_fullqr")}


def load_twice(stored):
    """As it was stored, and as this release writes it, which must not freeze any further name."""
    first = pickle.loads(stored)
    again = pickle.dumps(first)
    assert names_in(again) <= names_in(stored)
    return pickle.loads(stored), pickle.loads(again)


@pytest.mark.parametrize(
    "name", ["varpro_vector", "varpro_matrix", "orthogonal_tall", "orthogonal_wide"]
)
def test_modules_saved_by_0_1(name):
    saved = torch.load(STORED / "modules_0_1.pt", weights_only=True)[name]
    inputs, outputs = saved["x"].shape[-1], saved["y"].shape[-1]
    if name.startswith("varpro"):
        model = fq.VarPro(nn.Sequential(nn.Linear(inputs, 3), nn.Tanh()))
    else:
        model = fq.orthogonal(nn.Linear(inputs, outputs))
    model.load_state_dict(saved["state"])
    torch.testing.assert_close(getattr(model, "predict", model)(saved["x"]), saved["y"])


@pytest.mark.parametrize("name", ["vector", "matrix"])
def test_a_whole_varpro(name):
    stored, expected = pickles()["varpro"][name]
    for model in load_twice(stored):
        assert type(model) is fq.VarPro
        assert_close(model.predict(expected["x"]), expected["prediction"])
        assert_close(model(expected["x"], expected["y"]).loss, expected["loss"])


@pytest.mark.parametrize("name", FITS)
def test_a_fit_result(name):
    stored, expected = pickles()["fit"][name]
    for result in load_twice(stored):
        assert type(result) is fq.FitResult
        assert_close(result.confidence_band(expected["at"]), expected["band"])
        for field in expected.keys() - {"at", "band"}:
            assert_close(getattr(result, field), expected[field])


@pytest.mark.parametrize("name", FITS_0_2)
def test_a_fit_result_of_0_2(name):
    stored, state, basis, expected = pickles("0_2")["fit"][name]
    for result in (*load_twice(stored), fq.FitResult.from_state_dict(state, pickle.loads(basis))):
        assert_close(result.confidence_band(expected["at"]), expected["band"])
        assert (result.route, list(result.parameters)) == expected["words"]
        for field in expected.keys() - {"at", "band", "words"}:
            assert_close(getattr(result, field), expected[field])


def test_a_varpro_with_a_bias():
    stored, state, x, prediction = pickles("0_2")["varpro"]
    fresh = fq.VarPro(nn.Sequential(nn.Linear(1, 3), nn.Tanh()), bias=True).double()
    fresh.load_state_dict(state)
    for model in (*load_twice(stored), fresh):
        assert_close(model.predict(x), prediction)


def test_public_names_of_0_2():
    for name, stored in pickles("0_2")["public"].items():
        assert {*load_twice(stored)} == {attrgetter(name)(fq)}


def test_a_fit_result_pickles_through_its_state():
    x = torch.linspace(0.1, 5, 12, dtype=torch.float64)
    y = (torch.exp(-x) + 0.01 * torch.randn(12)).requires_grad_()
    result = fq.fit(stretched, x, y, [1.0, 1.0])
    assert names_in(pickle.dumps(result)) == {"torch_fullqr._fit.result.FitResult"}
    for other in (pickle.loads(pickle.dumps(result)), copy.deepcopy(result)):
        assert_close(other.state_dict(), result.state_dict(), rtol=0, atol=0)
        assert_close(other.predict(x), result.predict(x), rtol=0, atol=0)
    assert copy.copy(result).alpha is result.alpha


def test_result_tuples_and_public_names():
    for stored, fields in pickles()["results"]:
        for result in load_twice(stored):
            assert_close(result._asdict(), fields, rtol=0, atol=0)
    for name, stored in pickles()["public"].items():
        assert {*load_twice(stored)} == {getattr(fq, name, None) or getattr(fq.bases, name)}
    assert {*load_twice(pickles()["basis"])} == {fq.bases.gaussians() + fq.bases.polynomial(1)}
    assert all(status is fq.FitStatus.STALLED for status in load_twice(pickles()["status"]))
    for orthonormal in load_twice(pickles()["parametrization"]):
        assert_close(orthonormal(2 * torch.eye(4, 3)), torch.eye(4, 3))


@pytest.mark.slow
def test_a_pickle_opens_before_the_package_is_imported():
    printed = run_python(f"""
        import pickle, torch
        stored = torch.load({str(STORED / "pickles_0_1.pt")!r}, weights_only=True)
        print(pickle.loads(stored["fit"]["shared"][0]).dof.tolist())
    """)
    assert printed.strip() == str(pickles()["fit"]["shared"][1]["dof"].tolist())


def test_schemas():
    """Saved programs hold these. A new operator adds a line, and none ever changes."""
    schemas = sorted(str(operator.overload._schema) for operator in OPERATORS.values())
    assert schemas == sorted((STORED / "schemas.txt").read_text().splitlines())


@pytest.mark.skipif(torch.__version__ < "2.13", reason="torch 2.13 wrote the archive")
@pytest.mark.parametrize(("release", "operators"), [("0_1", 12), ("0_2", 4)])
def test_an_exported_program(release, operators):
    program = torch.export.load(STORED / f"program_{release}.pt2")
    expected = torch.load(STORED / f"program_{release}.pt", weights_only=True)
    called = {str(node.target) for node in program.graph.nodes if "fullqr" in str(node.target)}
    assert len(called) >= operators  # all that the release added
    inputs = [X.requires_grad_() for X in expected["inputs"]]
    outputs = program.module()(*inputs)
    assert_close(list(outputs), expected["outputs"])
    gradients = torch.autograd.grad(sum(X.sin().sum() for X in outputs), inputs)
    assert_close(gradients, expected["gradients"])
