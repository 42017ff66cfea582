"""Runs a function in real processes that talk through gloo on the loopback interface."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

_START = """
import datetime, runpy, sys, torch
import torch.distributed as dist
file, name, store, rank, size, timeout = sys.argv[1:]
function = runpy.run_path(file)[name]
torch.set_num_threads(1)
torch.manual_seed(0)
dist.init_process_group("gloo", f"file://{store}", rank=int(rank), world_size=int(size))
function(dist.new_group(timeout=datetime.timedelta(seconds=float(timeout))))
dist.destroy_process_group()
"""


def run_ranks(function, size, timeout=120):
    """Call `function(group)` on each rank, all with one seed. Fails if any of them does."""
    here = str(Path(__file__).parent)
    environment = {
        **os.environ,
        "GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0",
        "PYTHONPATH": os.pathsep.join(filter(None, [here, os.environ.get("PYTHONPATH")])),
    }
    with tempfile.TemporaryDirectory() as directory:
        command = [sys.executable, "-c", _START, function.__code__.co_filename, function.__name__]
        logs = [Path(directory, f"{rank}.log") for rank in range(size)]
        ranks = []
        for rank, log in enumerate(logs):
            with log.open("w") as output:
                arguments = [f"{directory}/store", str(rank), str(size), str(timeout)]
                ranks.append(
                    subprocess.Popen(
                        command + arguments, env=environment, stdout=output, stderr=output
                    )
                )
        try:
            codes = [process.wait(600) for process in ranks]
        finally:
            for process in ranks:
                process.kill()
        assert codes == [0] * size, "\n".join(log.read_text() for log in logs)
