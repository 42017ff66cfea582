"""Imports go one way."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).parents[2]
PACKAGE = ROOT / "torch_fullqr"
# A module may import from its own layer and from those before it.
LAYERS = [
    {"_arguments", "_tolerances", "_torch_private"},
    {"_rules"},
    {"_backends"},
    {"_autograd", "_distributed"},
    {"_factorizations", "_reflectors"},
    {"_factored", "_tsqr", "_rows", "_least_squares", "_pivoted", "_generalized"},
    {"_pair", "_constrained", "_conditioning"},
    {"_orthogonal", "_varpro", "_fit"},
    {"bases"},
    {"__init__"},
]


def imports(path):
    """The files of the package that this one imports, inside functions too."""
    at_run_time = re.sub(r"if TYPE_CHECKING:\n(    .*\n)+", "", path.read_text())
    for node in ast.walk(ast.parse(at_run_time)):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for candidate in [base, *(base / alias.name for alias in node.names)]:
                if candidate.with_suffix(".py").is_file():
                    yield candidate.with_suffix(".py")


def layer(path):
    name = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
    (index,) = [i for i, names in enumerate(LAYERS) if name in names]
    return index


def test_python_imports_go_down_and_have_no_cycle():
    graph = {path: set(imports(path)) for path in PACKAGE.rglob("*.py")}
    upward = [(path, used) for path in graph for used in graph[path] if layer(used) > layer(path)]
    assert not upward
    # Operators load their entry for Dynamo late, to keep it out of the package's import.
    graph[PACKAGE / "_autograd" / "operator.py"].remove(PACKAGE / "_autograd" / "dynamo.py")
    assert len(list(TopologicalSorter(graph).static_order())) == len(graph)


def test_the_shared_kernels_know_no_device():
    for header in (ROOT / "csrc" / "kernels").iterdir():
        included = re.findall(r'#include "(.*)"', header.read_text())
        assert all(name == "call.h" or name.startswith("kernels/") for name in included), header


def test_private_torch_calls_are_in_one_file():
    users = [
        path.name
        for path in PACKAGE.rglob("*.py")
        if re.search(r"torch\._C\b|\b_C\.", path.read_text())
    ]
    assert users == ["_torch_private.py"]
