"""Runs the benchmarks, and writes their results as JSON, tables and a plot."""

import argparse
import json
import platform
import re
import sys
import traceback
from pathlib import Path

import torch

import torch_fullqr as fq

from . import derivatives, eigen, fits, graphs, limits, peers, report, small, solvers, sweep
from .measure import Meter, MissingPeer
from .plot import plot

SUITES = {
    suite.__name__: suite
    for suite in (
        *(peers.full_qr, peers.householder_product, solvers.lstsq, solvers.solvers),
        *(peers.orthogonal, fits.fit, fits.fit_options, fits.fit_starts, eigen.eigen),
        *(derivatives.derivatives, sweep.qr, limits.roofline, limits.cores, limits.scaling),
        *(graphs.graphs, small.small_calls),
    )
}
ROOT = Path(__file__).resolve().parents[1]


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return named[1] if named else platform.processor() or platform.machine()


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--suites", nargs="+", choices=SUITES, default=list(SUITES))
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--budget", type=float, default=0.02, help="seconds per call and round")
    parser.add_argument("--output", type=Path, default=ROOT / "build" / "benchmarks")
    parser.add_argument("--manual", action="store_true", help="also update docs/performance.md")
    options = parser.parse_args(arguments)
    on_gpu = options.device.type == "cuda"
    if on_gpu and not torch.cuda.is_available():
        parser.error("--device cuda needs a GPU and a build of torch with CUDA")
    if on_gpu:
        torch.cuda.set_device(options.device.index or 0)
    if options.device.type != "cpu":  # a default device slows every torch call a little
        torch.set_default_device(options.device)
    torch.manual_seed(0)

    machine = torch.cuda.get_device_name() if on_gpu else _processor()
    options.output.mkdir(parents=True, exist_ok=True)
    meter, results, failed = Meter(options.device, options.budget), {}, []
    for name in options.suites:
        print(SUITES[name].__doc__)
        rows = []
        try:
            for row in SUITES[name](meter):
                cells = (f"{report.cell(value):>11}" for value in row.values())
                print("  " + "  ".join(cells), flush=True)
                rows.append(row)
        except (MissingPeer, ModuleNotFoundError) as error:
            print(f"  skipped: {error}")
        except Exception:
            traceback.print_exc(file=sys.stdout)
            failed.append(name)
        if rows:
            results[name] = SUITES[name].__doc__, rows
        if (summary := report.summary(results))[1]:
            results["summary"] = summary
        # After each suite, so that a run that is cut short leaves its results.
        setting = {"machine": machine, "torch": torch.__version__, "backend": fq.backend_info()}
        (options.output / "results.json").write_text(json.dumps({**setting, **results}, indent=1))
        tables = (report.table(*result) for result in results.values())
        (options.output / "results.md").write_text("\n".join(tables))

    print("Results are in", options.output)
    if failed:
        print("These suites failed:", ", ".join(failed))
        return 1
    plot(results, options.output / "speed.png")
    if options.manual:
        report.update_page(ROOT / "docs" / "performance.md", results)
        plot(results, ROOT / "docs" / "images" / "speed.png")
    return 0


if __name__ == "__main__":
    sys.exit(main())
