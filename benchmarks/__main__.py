"""Runs the benchmarks, and writes their results as JSON, tables and a plot."""

import argparse
import json
import platform
from pathlib import Path

import torch

import torch_fullqr as fq

from . import derivatives, eigen, fits, limits, peers, report, solvers, sweep
from .measure import Meter

SUITES = {
    suite.__name__: suite
    for suite in (
        *(peers.full_qr, peers.householder_product, solvers.lstsq, solvers.solvers),
        *(peers.orthogonal, fits.fit, fits.fit_options, fits.fit_starts),
        *(
            eigen.eigen,
            derivatives.derivatives,
            sweep.qr,
            limits.roofline,
            limits.cores,
            limits.scaling,
        ),
    )
}
ROOT = Path(__file__).resolve().parents[1]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--suites", nargs="+", choices=SUITES, default=list(SUITES))
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--budget", type=float, default=0.02, help="seconds per call and round")
    parser.add_argument("--output", type=Path, default=ROOT / "build" / "benchmarks")
    parser.add_argument("--manual", action="store_true", help="also update docs/performance.md")
    options = parser.parse_args()
    on_gpu = options.device.type == "cuda"
    if on_gpu and not torch.cuda.is_available():
        parser.error("--device cuda needs a GPU and a build of torch with CUDA")
    if on_gpu:
        torch.cuda.set_device(options.device.index or 0)
    if options.device.type != "cpu":  # a default device slows every torch call a little
        torch.set_default_device(options.device)
    torch.manual_seed(0)

    meter, results = Meter(options.device, options.budget), {}
    for name in options.suites:
        print(SUITES[name].__doc__)
        rows = []
        for row in SUITES[name](meter):
            print(
                "  " + "  ".join(f"{report.cell(value):>11}" for value in row.values()), flush=True
            )
            rows.append(row)
        if rows:
            results[name] = SUITES[name].__doc__, rows

    machine = torch.cuda.get_device_name() if on_gpu else platform.machine()
    setting = {"machine": machine, "torch": torch.__version__, "backend": fq.backend_info()}
    options.output.mkdir(parents=True, exist_ok=True)
    (options.output / "results.json").write_text(json.dumps({**setting, **results}, indent=1))
    (options.output / "results.md").write_text(
        "\n".join(report.table(*r) for r in results.values())
    )
    report.plot(results, options.output / "speed.png")
    if options.manual:
        report.update_page(ROOT / "docs" / "performance.md", results)
        report.plot(results, ROOT / "docs" / "images" / "speed.png")
    print("Results are in", options.output)


main()
