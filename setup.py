"""Builds the extension, which needs pybind11 and ninja but not torch.

Environment: CXX and CXXFLAGS as usual; MAX_JOBS limits parallel compilation.
"""

import os
import platform
import shlex
import shutil
import subprocess
import sys
import sysconfig
from dataclasses import dataclass
from pathlib import Path

import ninja
import pybind11
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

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


@dataclass
class Object:
    """One compilation."""

    name: str
    source: Path
    command: list[str]


def compiler() -> list[str]:
    """The C++ compiler with the flags that compiling and linking share."""
    # Apple's compiler has no OpenMP runtime, so there the kernels run on one thread.
    openmp = "-fopenmp-simd" if sys.platform == "darwin" else "-fopenmp"
    return [
        *shlex.split(os.environ.get("CXX", "c++")),
        *("-std=c++17", "-O2", "-fPIC", "-fvisibility=hidden", "-Wall", "-Wextra", openmp),
        # These keep IEEE results, apart from fusing multiply-adds.
        *("-ffp-contract=fast", "-fno-math-errno", "-fno-trapping-math"),
        *shlex.split(os.environ.get("CXXFLAGS", "")),
    ]


def cpu_objects() -> list[Object]:
    """The module, the runtime, and the kernels for each instruction set and dtype."""
    command = [*compiler(), f"-I{SOURCES}"]
    python = ["-isystem", pybind11.get_include(), "-isystem", sysconfig.get_path("include")]
    objects = [
        Object("module", SOURCES / "module.cpp", command + python),
        Object("runtime", SOURCES / "cpu" / "runtime.cpp", command),
        Object("fit_dispatch", SOURCES / "fit" / "dispatch.cpp", command),
    ]
    for target, flags in INSTRUCTION_SETS.items():
        for dtype in DTYPES:
            defines = [f"-DFULLQR_TARGET={target}", f"-DFULLQR_DTYPE={dtype}"]
            source = SOURCES / "cpu" / "instantiate.cpp"
            objects.append(Object(f"{target}_{dtype}", source, command + flags + defines))
        fit = [*command, *flags, f"-DFULLQR_TARGET={target}"]
        objects.append(Object(f"{target}_fit", SOURCES / "fit" / "instantiate.cpp", fit))
    return objects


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
        f"  command = {words(compiler())} -shared $in {words(link)} -o $out",
        "  description = linking",
        f"build module.so: link {' '.join(f'{o.name}.o' for o in objects)}",
    ]
    for o in objects:
        source = str(o.source).replace("$", "$$").replace(" ", "$ ").replace(":", "$:")
        lines += [f"build {o.name}.o: compile {source}", f"  run = {words(o.command)}"]
    return "\n".join(lines) + "\n"


class BuildWithNinja(build_ext):
    """Compiles one source many times with different flags, which setuptools cannot."""

    def build_extension(self, ext: Extension) -> None:
        """Write the ninja file, run it, and copy the result into place."""
        link = ["-undefined", "dynamic_lookup"] if sys.platform == "darwin" else []
        directory = Path(self.build_temp)
        directory.mkdir(parents=True, exist_ok=True)
        (directory / "build.ninja").write_text(ninja_file(cpu_objects(), link))
        jobs = ["-j", os.environ["MAX_JOBS"]] if "MAX_JOBS" in os.environ else []
        program = shutil.which("ninja") or str(Path(ninja.BIN_DIR) / "ninja")
        subprocess.run([program, *jobs], cwd=directory, check=True)
        destination = Path(self.get_ext_fullpath(ext.name))
        destination.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(directory / "module.so", destination)


setup(
    ext_modules=[Extension("torch_fullqr._C", sources=[])],
    cmdclass={"build_ext": BuildWithNinja},
)
