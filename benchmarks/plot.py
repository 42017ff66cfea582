"""The main speed-ups as one picture."""

from math import prod
from pathlib import Path

from .measure import Row
from .report import Results, cell

_BARS = {
    "full_qr": "full_qr with gradient, over jitted JAX",
    "householder_product": "householder_product with gradient, over torch",
    "lstsq": "lstsq, over torch's quickest driver",
    "fit": "fit, over a curve_fit loop",
}
_CLOUDS = {"": "qr, over torch", ", gradient": "qr with gradient, over torch"}


def _bars(axis, rows: list[Row]) -> None:
    rows = [row for row in rows if "float32" not in row["case"]]
    cases = [str(row["case"]).removesuffix(", float64") for row in rows]
    ratios = [row["speed-up"] for row in rows]
    bars = axis.barh(cases, [ratio - 1 for ratio in ratios], left=1, color="#3b6ea5")
    axis.bar_label(bars, [f"{cell(ratio)}x" for ratio in ratios], padding=3, fontsize=8)
    axis.axvline(1, color="black", linewidth=0.8)
    least = 1 if min(ratios) >= 1 else min(ratios) / 4  # with room for a label
    axis.set(xscale="log", xlim=(least, 4 * max(ratios)))
    axis.xaxis.set_major_formatter("{x:g}")
    axis.invert_yaxis()


def _cloud(axis, rows: list[Row], suffix: str) -> None:
    entries = [prod(map(int, row["case"].replace(",", "").split(" x "))) for row in rows]
    for dtype in ("float32", "float64", "complex64", "complex128"):
        axis.scatter(entries, [row[dtype + suffix] for row in rows], s=10, label=dtype)
    axis.axhline(1, color="black", linewidth=0.8)
    axis.set(xscale="log", yscale="log", xlabel="entries in the batch")
    axis.yaxis.set_major_formatter("{x:g}")
    axis.legend(fontsize=8)


def plot(results: Results, path: Path) -> None:
    """Draws it if all of its suites ran."""
    if not {*_BARS, "qr"} <= results.keys():
        return
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(3, 2, figsize=(10, 9), layout="constrained")
    for axis, name in zip(axes[:2].flat, _BARS, strict=True):
        _bars(axis, results[name][1])
    for axis, suffix in zip(axes[2], _CLOUDS, strict=True):
        _cloud(axis, results["qr"][1], suffix)
    for axis, title in zip(axes.flat, (_BARS | _CLOUDS).values(), strict=True):
        axis.set_title(title, fontsize=10)
        axis.tick_params(labelsize=8)
    figure.suptitle("The peer's time over ours; the bars are in float64")
    figure.savefig(path, dpi=100)
