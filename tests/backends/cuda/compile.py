"""Builds the CUDA module as setup.py does, strictly, and tabulates what ptxas reports."""

import argparse
import os
import re
import runpy
import shutil
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

ROOT = Path(__file__).parents[3]
ENVIRONMENT = {
    "TORCH_CUDA_ARCH_LIST": "8.0 9.0",
    "CXXFLAGS": "-Werror",
    "NVCCFLAGS": "-Werror=all-warnings -Xcompiler=-Werror -Xptxas=-v",
}
ELEMENTS = {
    "float": "float32",
    "double": "float64",
    "Complex<float>": "complex64",
    "Complex<double>": "complex128",
}
BUILD = """
import pathlib, runpy, sys
setup = runpy.run_path(sys.argv[1])
setup["build"](*setup["cuda_recipe"](), pathlib.Path(sys.argv[2]))
"""


def compile_afresh(directory):
    """The compiler's output, demangled. ptxas reports only on what it has just compiled."""
    shutil.rmtree(directory, ignore_errors=True)
    command = [sys.executable, "-c", BUILD, ROOT / "setup.py", directory]
    result = subprocess.run(
        command, env=os.environ | ENVIRONMENT, stdout=subprocess.PIPE, text=True
    )
    if result.returncode:
        sys.exit(result.stdout)
    (directory / "module.so").rename(directory / "_cuda.so")
    log = subprocess.check_output(["c++filt"], input=result.stdout, text=True)
    return log.replace("fullqr::cuda::", "")


def table(log):
    """A row for each kernel and group. Spills include those of the functions that it calls."""
    shared = (ROOT / "csrc" / "call.h").read_text().split("#define FULLQR_EAGER_KERNELS")[0]
    kernels = re.findall(r"^ +X\((\w+)\)", shared, re.MULTILINE)
    rows = defaultdict(dict)
    for report in log.split("Compiling entry function")[1:]:
        header = re.match(r" 'void entry<(\d+), (.+?), (\w+)>.* for '(sm_\d+)'", report)
        kernel, element, group, architecture = header.groups()
        rows[int(kernel), group == "Block"][ELEMENTS[element], architecture] = (
            int(re.search(r"Used (\d+) registers", report)[1]),
            sum(map(int, re.findall(r"(\d+) bytes spill stores", report))),
            sum(map(int, re.findall(r"(\d+) bytes smem", report))),
        )
    assert len(rows) == 2 * len(kernels), "ptxas did not report on every kernel"

    def cell(registers, spills, _):
        return f"{registers} ({spills} B)" if spills else str(registers)

    lines = [["Kernel", "Team", *ELEMENTS.values(), "Static shared"], ["---"] * 7]
    for (kernel, block), row in sorted(rows.items()):
        cells = [f"{cell(*row[d, 'sm_80'])} / {cell(*row[d, 'sm_90'])}" for d in ELEMENTS.values()]
        shared = max(usage[2] for usage in row.values())
        lines.append(
            [f"`{kernels[kernel]}`", "block" if block else "thread", *cells, f"{shared} B"]
        )
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("directory", type=Path, help="where to build; emptied first")
    parser.add_argument("--manual", type=Path, help="a page whose table is to be replaced")
    arguments = parser.parse_args()
    nvcc = runpy.run_path(str(ROOT / "setup.py"))["find_nvcc"]()
    if nvcc is None:
        print("Skipped compiling the CUDA kernels: nvcc was not found.")
        return
    version = re.search(r"V([\d.]+)", subprocess.check_output([nvcc, "--version"], text=True))[1]
    report = f"From nvcc {version}:\n\n{table(compile_afresh(arguments.directory))}\n"
    print(report)
    if arguments.manual:
        page = arguments.manual.read_text()
        arguments.manual.write_text(re.sub(r"From nvcc .*\n\n(\|.*\n)+", report, page))


if __name__ == "__main__":
    main()
