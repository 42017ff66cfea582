"""Everything that users are shown runs."""

import os
import re
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
import torch

import torch_fullqr as fq

ROOT = Path(__file__).parents[2]
BLOCK = re.compile(r"(?ms)^```python\n(.*?)^```")
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if BLOCK.search(page.read_text())
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_python_blocks(page, tmp_path, monkeypatch, request):
    request.addfinalizer(partial(torch.set_default_dtype, torch.get_default_dtype()))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    names = {}
    with torch.device("cpu"):
        for block in BLOCK.findall(page.read_text()):
            exec(compile(block, str(page), "exec"), names)
    assert names["fq"] is fq


@pytest.mark.parametrize("example", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
@pytest.mark.slow
def test_examples(example, tmp_path):
    text, picture = example.read_text(), tmp_path / "picture.png"
    command = [sys.executable]
    if "torchrun" in text:
        command += [
            "-m",
            "torch.distributed.run",
            "--standalone",
            "--local-addr=127.0.0.1",
            "--nproc-per-node=2",
        ]
    command += [example, picture] if "savefig" in text else [example]
    loopback = "lo" if sys.platform == "linux" else "lo0"
    environment = {**os.environ, "MPLBACKEND": "Agg", "GLOO_SOCKET_IFNAME": loopback}
    result = subprocess.run(
        command, env=environment, capture_output=True, text=True, timeout=900, check=False
    )
    assert result.returncode == 0, result.stdout + result.stderr
    assert picture.exists() == ("savefig" in text)


def test_every_public_name_is_in_the_api_page_and_every_page_in_the_readme():
    listed = re.findall(r"::: torch_fullqr\.(\w+)", (ROOT / "docs" / "api.md").read_text())
    assert sorted(listed) == sorted(fq.__all__)
    readme = (ROOT / "README.md").read_text()
    assert [page.name for page in ROOT.glob("docs/*.md") if f"docs/{page.name}" not in readme] == [
        "index.md"
    ]
