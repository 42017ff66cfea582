"""Builds the extensions, which need pybind11 and ninja but not torch.

Without a working compiler the package is installed without them, and runs on torch operations.

Environment: CXX and CXXFLAGS as usual; MAX_JOBS limits parallel compilation, and
FULLQR_INSTRUCTION_SETS the CPU kernels to those that it names. docs/cuda.md describes
FULLQR_BUILD_CUDA, TORCH_CUDA_ARCH_LIST, CUDA_HOME and NVCCFLAGS.
"""

import ctypes
import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import ninja
import pybind11
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError

SOURCES = Path(__file__).resolve().parent / "csrc"
DTYPES = ("float32", "float64", "complex64", "complex128")
# csrc/cpu/runtime.cpp checks for these same features before it uses a set.
INSTRUCTION_SETS: dict[str, list[str]] = {"baseline": []}
if platform.machine() == "x86_64":
    INSTRUCTION_SETS["avx2"] = ["-mavx2", "-mfma"]
    INSTRUCTION_SETS["avx512"] = [
        *("-mavx512f", "-mavx512dq", "-mavx512vl", "-mavx512bw", "-mfma"),
        "-mprefer-vector-width=512",
    ]
# For the compilers that know them. GCC otherwise copies a pair of AVX2 vectors in halves, which
# stalls the next load, and may use MMX registers without handing them back to the x87 unit.
WHERE_KNOWN = ["-mno-mmx"] if platform.machine() == "x86_64" else []
WHERE_KNOWN_WITH_AVX2 = ["-mmove-max=256", "-mstore-max=256"]
# Clang's. The lines that use & and | on a bool also serve the masks of vectors, and `omp simd` is
# only a hint.
UNWANTED_WARNINGS = ["-Wbitwise-instead-of-logical", "-Wpass-failed"]
# What the sources ask of a compiler, and of its headers.
PROBE = """
#include <Python.h>
#include <optional>
typedef float Vector __attribute__((vector_size(16)));
std::optional<float> least(Vector x, Vector y) { return (x < y ? x : y)[0]; }
"""
PYTHON = ["-isystem", pybind11.get_include(), "-isystem", sysconfig.get_path("include")]
# The names that TORCH_CUDA_ARCH_LIST may use for compute capabilities. They are replaced in this
# order, so a name comes before any that it begins with.
GPU_FAMILIES = {
    "Kepler+Tesla": "3.7",
    "Kepler": "3.5+PTX",
    "Maxwell+Tegra": "5.3",
    "Maxwell": "5.0 5.2+PTX",
    "Pascal": "6.0 6.1+PTX",
    "Volta+Tegra": "7.2",
    "Volta": "7.0+PTX",
    "Turing": "7.5+PTX",
    "Ampere+Tegra": "8.7",
    "Ampere": "8.0 8.6+PTX",
    "Ada": "8.9+PTX",
    "Hopper": "9.0+PTX",
    "Blackwell+Tegra": "11.0",
    "Blackwell": "10.0 12.0+PTX",  # which also run on 10.3 and 12.1, unknown to CUDA 12.8
}


@dataclass
class Object:
    """One compilation."""

    name: str
    source: Path
    command: list[str]


def compiler_name() -> list[str]:
    """CXX, or else the first of the usual ones."""
    usual = next(filter(shutil.which, ("c++", "g++", "clang++")), "c++")
    return shlex.split(os.environ.get("CXX") or usual)


@cache
def probe(*command: str) -> str | None:
    """Why this command cannot build a module, if it cannot."""
    with tempfile.TemporaryDirectory() as directory:
        Path(directory, "probe.cpp").write_text(PROBE)
        rest = ["-std=c++17", "-fPIC", *PYTHON, "-shared", "probe.cpp", "-o", "probe.so"]
        try:
            done = subprocess.run([*command, *rest], cwd=directory, capture_output=True)
        except OSError as error:
            return str(error)
        if done.returncode == 0 and Path(directory, "probe.so").exists():
            return None
    return done.stderr.decode(errors="replace").strip() or f"{command[0]} failed"


def known(flags: list[str]) -> list[str]:
    """The flags, if the compiler takes them."""
    return [] if probe(*compiler_name(), "-Werror", *flags) else flags


def compiler() -> list[str]:
    """The C++ compiler with the flags that compiling and linking share."""
    return [
        *compiler_name(),
        *("-std=c++17", "-O2", "-fPIC", "-fvisibility=hidden", "-Wall", "-Wextra", "-pthread"),
        "-fopenmp-simd",  # which needs no runtime: the threads are torch's
        # These keep IEEE results, apart from fusing multiply-adds.
        *("-ffp-contract=fast", "-fno-math-errno", "-fno-trapping-math"),
        *known(WHERE_KNOWN),
        *(flag.replace("-W", "-Wno-") for flag in known(UNWANTED_WARNINGS)),
        *shlex.split(os.environ.get("CXXFLAGS", "")),
    ]


def instruction_sets() -> list[str]:
    """Those to build: by default all, of which the processor picks one at run time."""
    chosen = os.environ.get("FULLQR_INSTRUCTION_SETS", "").split() or list(INSTRUCTION_SETS)
    if not set(chosen) <= set(INSTRUCTION_SETS):
        raise ValueError(
            f"FULLQR_INSTRUCTION_SETS may name {', '.join(INSTRUCTION_SETS)}; got {chosen}."
        )
    return chosen


def cpu_objects() -> list[Object]:
    """The module, the runtime, and the kernels for each instruction set and dtype."""
    command, cpu = [*compiler(), f"-I{SOURCES}"], SOURCES / "cpu"
    built = [f"-DFULLQR_WITH_{target}" for target in instruction_sets()]
    objects = [
        Object("module", SOURCES / "module.cpp", command + PYTHON),
        Object("runtime", cpu / "runtime.cpp", command + built),
    ]
    for target in instruction_sets():
        tuning = known(WHERE_KNOWN_WITH_AVX2) if target == "avx2" else []
        for source, dtypes in (("instantiate", DTYPES), ("instantiate_fit", DTYPES[:2])):
            for dtype in dtypes:
                defines = [f"-DFULLQR_TARGET={target}", f"-DFULLQR_DTYPE={dtype}"]
                flags = command + INSTRUCTION_SETS[target] + tuning + defines
                objects.append(Object(f"{source}_{target}_{dtype}", cpu / f"{source}.cpp", flags))
    return objects


def find_nvcc() -> str | None:
    """The CUDA compiler in CUDA_HOME, on the path, or in its usual place."""
    home = os.environ.get("CUDA_HOME")
    places = [f"{home}/bin/nvcc"] if home else ["nvcc", "/usr/local/cuda/bin/nvcc"]
    return next(filter(None, map(shutil.which, places)), None)


def visible_gpus() -> list[tuple[int, int]] | None:
    """The compute capability of each GPU, or None without a driver."""
    try:
        driver = ctypes.CDLL("libcuda.so.1")
    except OSError:
        return None
    count, device, major, minor = (ctypes.c_int() for _ in range(4))
    if driver.cuInit(0) == 0:
        driver.cuDeviceGetCount(ctypes.byref(count))
    capabilities = []
    for ordinal in range(count.value):
        driver.cuDeviceGet(ctypes.byref(device), ordinal)
        # CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR and _MINOR
        driver.cuDeviceGetAttribute(ctypes.byref(major), 75, device)
        driver.cuDeviceGetAttribute(ctypes.byref(minor), 76, device)
        capabilities.append((major.value, minor.value))
    return capabilities


def default_architectures(nvcc: str) -> str:
    """The visible GPUs, or else A100 and H100. A GPU too new for nvcc is served by the PTX."""
    known = re.findall(r"sm_(\d+)", subprocess.check_output([nvcc, "--list-gpu-code"], text=True))
    newest = divmod(max(map(int, known)), 10)
    chosen = sorted({min(gpu, newest) for gpu in visible_gpus() or [(8, 0), (9, 0)]})
    return " ".join(f"{major}.{minor}" for major, minor in chosen) + "+PTX"


def architecture_flags(architectures: str) -> list[str]:
    """nvcc's flags for a list in the form of TORCH_CUDA_ARCH_LIST."""
    for family, members in GPU_FAMILIES.items():
        architectures = architectures.replace(family, members)
    flags = set()
    for entry in architectures.replace(";", " ").split():
        if not (match := re.fullmatch(r"(\d+)\.(\d[af]?)(\+PTX)?", entry)):
            raise ValueError(
                f"TORCH_CUDA_ARCH_LIST has {entry!r}; expected entries such as 8.0, 9.0+PTX "
                f"or one of {', '.join(GPU_FAMILIES)}."
            )
        number = match[1] + match[2]
        for code in ("sm", "compute") if match[3] else ("sm",):
            flags.add(f"-gencode=arch=compute_{number},code={code}_{number}")
    return sorted(flags)


def cuda_recipe() -> tuple[list[Object], list[str]]:
    """The objects of the CUDA module, and the command that links them."""
    if (nvcc := find_nvcc()) is None:
        raise CompileError("The CUDA kernels need nvcc. Put it on the path or set CUDA_HOME.")
    architectures = os.environ.get("TORCH_CUDA_ARCH_LIST", "").strip()
    if architectures in ("", "native"):
        architectures = default_architectures(nvcc)
    driver = [nvcc, *architecture_flags(architectures), *shlex.split(os.getenv("NVCCFLAGS", ""))]
    common = [f"-I{SOURCES}", "-DFULLQR_TARGET=cuda"]
    command = [*driver, *common, "-std=c++17", "-O2"]
    command += ["-Xcompiler=-fPIC,-fvisibility=hidden,-Wall,-Wextra"]
    cuda = SOURCES / "cuda"
    objects = [
        Object("module", cuda / "module.cpp", compiler() + common + PYTHON),
        Object("runtime", cuda / "runtime.cu", command),
        *(Object(d, cuda / "instantiate.cu", [*command, f"-DFULLQR_DTYPE={d}"]) for d in DTYPES),
    ]
    # A private copy of the runtime cannot clash with torch's, and loads without a driver.
    return objects, [*driver, "-cudart=static", "-Xlinker=--exclude-libs,ALL"]


def cpu_recipe() -> tuple[list[Object], list[str]]:
    """The objects of the CPU module, and the command that links them."""
    lookup = ["-undefined", "dynamic_lookup"] if sys.platform == "darwin" else []
    return cpu_objects(), compiler() + lookup


def ninja_file(objects: list[Object], link: list[str]) -> str:
    """Rules that compile `objects` and link them into `module.so`."""

    def words(command: list[str]) -> str:
        return shlex.join(command).replace("$", "$$")

    lines = [
        "rule compile",
        "  command = $run -MD -MF $out.d -c $in -o $out",
        "  description = compiling $out",
        "  depfile = $out.d",
        "  deps = gcc",
        "rule link",
        f"  command = {words(link)} -shared $in -o $out",
        "  description = linking",
        f"build module.so: link {' '.join(f'{o.name}.o' for o in objects)}",
    ]
    for o in objects:
        source = str(o.source).replace("$", "$$").replace(" ", "$ ").replace(":", "$:")
        lines += [f"build {o.name}.o: compile {source}", f"  run = {words(o.command)}"]
    return "\n".join(lines) + "\n"


def build(objects: list[Object], link: list[str], directory: Path) -> Path:
    """Build a module in `directory`, and return its path."""
    directory.mkdir(parents=True, exist_ok=True)
    (directory / "build.ninja").write_text(ninja_file(objects, link))
    jobs = ["-j", os.environ["MAX_JOBS"]] if "MAX_JOBS" in os.environ else []
    program = shutil.which("ninja") or str(Path(ninja.BIN_DIR) / "ninja")
    if subprocess.run([program, *jobs], cwd=directory).returncode:
        raise CompileError("Compilation failed; the compiler's messages are above.")
    return directory / "module.so"


class BuildWithNinja(build_ext):
    """Compiles one source many times with different flags, which setuptools cannot."""

    def build_extension(self, ext: Extension) -> None:
        """Build one module and copy it into place."""
        if ext.name.endswith("_cuda"):
            try:
                module = build(*cuda_recipe(), Path(self.build_temp) / "cuda")
            except (ValueError, OSError, subprocess.CalledProcessError) as error:
                # setuptools forgives an optional module only errors of its own kinds.
                raise CompileError(str(error)) from error
        else:
            module = build(*cpu_recipe(), Path(self.build_temp))
        destination = Path(self.get_ext_fullpath(ext.name))
        destination.parent.mkdir(parents=True, exist_ok=True)
        destination.unlink(missing_ok=True)  # a running process may have it mapped
        shutil.copy(module, destination)


def extensions() -> list[Extension]:
    """The modules to build. Unless it was asked for, a CUDA module that fails is left out."""
    choice = os.environ.get("FULLQR_BUILD_CUDA", "")
    if choice not in ("", "0", "1"):
        raise ValueError(f"FULLQR_BUILD_CUDA must be 0, 1 or unset; got {choice!r}.")
    obstacle = "they do not build on Windows" if os.name == "nt" else probe(*compiler_name())
    if obstacle and choice == "1":
        raise CompileError(f"FULLQR_BUILD_CUDA=1 needs a C++17 compiler: {obstacle}")
    if obstacle:
        print(f"warning: installing torch_fullqr without its kernels: {obstacle}", file=sys.stderr)
        return []
    modules = [Extension("torch_fullqr._C", sources=[])]
    if choice == "1" or (not choice and find_nvcc() and visible_gpus() is not None):
        modules.append(Extension("torch_fullqr._cuda", sources=[], optional=not choice))
    return modules


if __name__ == "__main__":
    setup(ext_modules=extensions(), cmdclass={"build_ext": BuildWithNinja})
