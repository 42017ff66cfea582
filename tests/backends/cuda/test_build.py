"""setup.py's choices, and the module that nvcc builds as far as it runs without a GPU."""

import inspect
import re
import runpy
import subprocess

import pytest
import torch

from tests.backends.cuda.host import BUILD, ROOT, load_module


@pytest.fixture
def setup_py(monkeypatch):
    """The globals of setup.py, in a clean environment."""
    for tool in ("ninja", "pybind11", "setuptools"):
        pytest.importorskip(tool)
    for name in ("FULLQR_BUILD_CUDA", "TORCH_CUDA_ARCH_LIST"):
        monkeypatch.delenv(name, raising=False)
    names = runpy.run_path(str(ROOT / "setup.py"))["extensions"].__globals__
    names["probe"] = lambda *command: None  # tests/release/test_install.py starts compilers
    return names


@pytest.fixture
def built():
    path = BUILD / "device" / "_cuda.so"
    if not path.exists():
        pytest.skip("needs nvcc and `make cuda-compile`")
    return path


@pytest.mark.parametrize(
    ("choice", "nvcc", "gpus", "expected"),
    [
        ("", "nvcc", [(8, 0)], "optional"),
        ("", "nvcc", [], "optional"),
        ("", "nvcc", None, None),
        ("", None, [(8, 0)], None),
        ("0", "nvcc", [(8, 0)], None),
        ("1", "nvcc", None, "required"),
    ],
)
def test_when_cuda_is_built(setup_py, monkeypatch, choice, nvcc, gpus, expected):
    monkeypatch.setenv("FULLQR_BUILD_CUDA", choice)
    setup_py.update(find_nvcc=lambda: nvcc, visible_gpus=lambda: gpus)
    found = {e.name: "optional" if e.optional else "required" for e in setup_py["extensions"]()}
    assert found.get("torch_fullqr._cuda") == expected


def test_bad_settings_are_explained(setup_py, monkeypatch, tmp_path):
    with pytest.raises(ValueError, match="TORCH_CUDA_ARCH_LIST has 'sm_80'"):
        setup_py["architecture_flags"]("sm_80")
    monkeypatch.setenv("FULLQR_BUILD_CUDA", "yes")
    with pytest.raises(ValueError, match="must be 0, 1 or unset"):
        setup_py["extensions"]()
    monkeypatch.setenv("CUDA_HOME", str(tmp_path))
    with pytest.raises(setup_py["CompileError"], match="need nvcc"):
        setup_py["cuda_recipe"]()


@pytest.mark.parametrize(
    ("architectures", "codes"),
    [
        ("8.0;9.0+PTX", {"sm_80", "sm_90", "compute_90"}),
        ("9.0a 12.0", {"sm_90a", "sm_120"}),
        ("Ampere;8.0", {"sm_80", "sm_86", "compute_86"}),
    ],
)
def test_architecture_list(setup_py, monkeypatch, architectures, codes):
    monkeypatch.setenv("TORCH_CUDA_ARCH_LIST", architectures)
    setup_py["find_nvcc"] = lambda: "nvcc"
    objects, _ = setup_py["cuda_recipe"]()
    flags = [flag for flag in objects[-1].command if flag.startswith("-gencode")]
    assert sorted(flag.split(",code=")[1] for flag in flags) == sorted(codes)


def test_every_architecture_that_torch_accepts(setup_py, monkeypatch):
    from torch.utils.cpp_extension import _get_cuda_arch_flags

    def capabilities(flags):
        return {divmod(int(re.search(r"_(\d+)", flag)[1]), 10) for flag in flags}

    source = inspect.getsource(_get_cuda_arch_flags)
    names = re.findall(r"""\(['"]([A-Z][a-z]+(?:\+\w+)?)['"], """, source)
    numbers = re.findall(r"""['"](\d+\.\d[a-z]?)['"]""", source)
    assert "Ampere+Tegra" in names
    assert "9.0a" in numbers
    forms = [*names, *numbers, *(f"{number}+PTX" for number in numbers)]
    for form in [*forms, "Ampere+Tegra+PTX", "Ampere+Tegra;Ampere 7.5"]:
        monkeypatch.setenv("TORCH_CUDA_ARCH_LIST", form)
        ours, theirs = setup_py["architecture_flags"](form), _get_cuda_arch_flags()
        if form == "Blackwell":  # code runs on the later minor versions too
            assert capabilities(ours) == {(major, 0) for major, _ in capabilities(theirs)}
        else:
            assert ours == theirs, form


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("TORCH_CUDA_ARCH_LIST", "sm_80", "has 'sm_80'"),
        ("TORCH_CUDA_ARCH_LIST", "native", "list-gpu-code"),
        ("NVCCFLAGS", "'", "quotation"),
    ],
)
def test_bad_setting_stops_only_a_required_module(setup_py, monkeypatch, name, value, message):
    from setuptools import Distribution

    def build(optional):
        module = setup_py["Extension"]("torch_fullqr._cuda", sources=[], optional=optional)
        command = setup_py["BuildWithNinja"](Distribution({"ext_modules": [module]}))
        command.ensure_finalized()
        command.warn = warnings.append
        command.build_extensions()

    warnings = []
    monkeypatch.setenv("TORCH_CUDA_ARCH_LIST", "8.0")
    monkeypatch.setenv(name, value)
    setup_py["find_nvcc"] = lambda: "false"  # an nvcc that fails
    build(optional=True)
    assert message in warnings[0]
    with pytest.raises(setup_py["CompileError"], match=message):
        build(optional=False)


def test_default_architectures_are_those_of_the_visible_gpus(setup_py):
    if (nvcc := setup_py["find_nvcc"]()) is None:
        pytest.skip("needs nvcc")
    setup_py["visible_gpus"] = lambda: [(8, 6), (7, 5), (8, 6)]
    assert setup_py["default_architectures"](nvcc) == "7.5 8.6+PTX"
    setup_py["visible_gpus"] = lambda: [(99, 0)]
    assert not setup_py["default_architectures"](nvcc).startswith("99")


def test_runtime_is_private(built):
    libraries = subprocess.check_output(["readelf", "--dynamic", built], text=True)
    assert not any(name in libraries for name in ("libcuda", "libtorch", "libc10"))
    symbols = subprocess.check_output(["nm", "--dynamic", "-j", built], text=True).split()
    assert "PyInit__cuda" in symbols
    assert not [name for name in symbols if name.lstrip("_").startswith("cu")]


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a GPU")
def test_module_imports_without_a_gpu_and_reports_the_failed_call(built):
    module = load_module(built)
    with pytest.raises(RuntimeError, match="cudaSetDevice failed with cudaError"):
        module.run(0, 1, [], [], 0, 0, 0, lambda size: 0)
