import re
import runpy
from pathlib import Path

import pytest

from torch_fullqr._backends import fit_signatures, native, signatures

SOURCES = Path(__file__).parents[2] / "csrc"
WRITER = runpy.run_path(str(SOURCES / "write_table.py"))


def test_the_header_follows_the_table():
    assert (SOURCES / "kernels" / "table.h").read_text() == WRITER["header"](), "run `make table`"


@pytest.mark.skipif(native.extension is None, reason="needs the compiled kernels")
def test_the_module_has_the_kernels_of_the_table():
    declared = WRITER["declared"](signatures) + WRITER["declared"](fit_signatures)
    assert sorted(native.extension.kernels) == sorted(kernel.name for kernel in declared)


def test_no_kernel_counts_its_operands():
    for header in [*SOURCES.glob("kernels/*.h"), *SOURCES.glob("fit/*.h")]:
        if header.name != "table.h":
            assert not re.search(
                r"\b(operands|options)\[|call\.(operands|options)\b", header.read_text()
            ), header
