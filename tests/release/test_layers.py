"""Imports go one way."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).parents[2]
PACKAGE = ROOT / "torch_fullqr"
# A module may import from its own layer and from those before it.
LAYERS = [
    *("_base", "_rules", "_backends", "_ops/base", "_ops", "_distributed", "_api"),
    *(f"_fit/{name}" for name in ("arrays", "linear", "programs", "models", "problem")),
    *(f"_fit/{name}" for name in ("iteration", "starts", "derivatives", "results")),
    *("_fit", "bases", "linalg", "_compatibility", "__init__"),
]


def imports(path):
    """The files of the package that this one imports, inside functions and for annotations too."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom) and not getattr(node, "level", 0):
            assert "torch_fullqr" not in ast.unparse(node), f"{path} must import relatively"
        elif isinstance(node, ast.ImportFrom):
            base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for candidate in [base, *(base / alias.name for alias in node.names)]:
                if candidate.with_suffix(".py").is_file():
                    yield candidate.with_suffix(".py")


def layer(path):
    name = path.relative_to(PACKAGE).with_suffix("").as_posix() + "/"
    return next(i for i, folder in enumerate(LAYERS) if name.startswith(folder + "/"))


def test_python_imports_go_down_and_have_no_cycle():
    graph = {path: set(imports(path)) for path in PACKAGE.rglob("*.py")}
    upward = [(path, used) for path in graph for used in graph[path] if layer(used) > layer(path)]
    assert not upward
    assert len(list(TopologicalSorter(graph).static_order())) == len(graph)


def test_the_manual_lists_the_layers():
    page = (ROOT / "docs" / "architecture.md").read_text().split("\n## ")[0]
    assert re.findall(r"(?m)^\| `([\w/]+?)(?:/|\.py)` \|", page) == LAYERS[-2::-1]


def test_files_that_are_named_exist():
    sources = [
        path
        for folder in ("torch_fullqr", "csrc", "tests", "docs", "benchmarks", "examples")
        for path in (ROOT / folder).rglob("*.*")
    ]
    sources += ROOT.glob("*.*")
    known = "".join(f"{path.as_posix()}\n" for path in sources)
    for path in sources:
        if path.suffix in (".py", ".h", ".cpp", ".cu", ".md", ".mk"):
            for name in re.findall(
                r"(?<![\w/{}])(?:\w+/)+\w+\.(?:py|h|cpp|cu|md)\b(?!>)", path.read_text()
            ):
                assert name.startswith(("c10/", "aten/", "torch/")) or f"/{name}\n" in known, path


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
    assert users == ["torch_private.py"]


# torch's own questions. Those of torch_private.py are all of its functions that return a bool.
QUESTIONS = {
    *("is_compiling", "is_dynamo_compiling", "is_exporting", "is_tracing", "is_scripting"),
    *("is_grad_enabled", "is_inference_mode_enabled", "is_autocast_enabled", "is_anomaly_enabled"),
    *("beneath", "last_values", "forward_levels", "is_traced"),
}
# These apply no operator in another way for it: a module asks whether a tensor may outlive the
# call, and processes must agree. `fit` is no operator, and has its own routes.
OTHER_ASKERS = ("_api/varpro.py", "_api/sharding.py", "_distributed/", "_fit/")


def test_only_the_base_classes_and_the_back_ends_ask_about_torchs_modes():
    private = ast.parse((PACKAGE / "_base" / "torch_private.py").read_text()).body
    functions = [node for node in private if isinstance(node, ast.FunctionDef)]
    questions = QUESTIONS | {f.name for f in functions if ast.unparse(f.returns) == "bool"}
    assert {"is_plain", "forward_mode_active", "transform_active"} < questions
    for path in PACKAGE.rglob("*.py"):
        name = path.relative_to(PACKAGE).as_posix()
        if not name.startswith(("_base/", "_backends/", "_ops/base/", *OTHER_ASKERS)):
            assert not questions & set(re.findall(r"\w+(?=\()", path.read_text())), name
