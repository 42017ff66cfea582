"""Results as Markdown tables and as a plot."""

import re
from pathlib import Path

from .measure import Row

Results = dict[str, tuple[str, list[Row]]]  # suite: title and rows
_PLOTTED = {
    "full_qr": "full_qr vs jitted JAX",
    "householder_product": "householder_product vs torch",
    "lstsq": "lstsq vs torch's gels, no gradient",
    "fit": "fit vs a curve_fit loop",
}


def cell(value: str | float) -> str:
    return (
        value
        if isinstance(value, str)
        else f"{value:.{0 if value >= 99.5 else 1 if value >= 3 else 2}f}"
    )


def table(title: str, rows: list[Row]) -> str:
    lines = [
        rows[0].keys(),
        ["---"] + ["--:"] * (len(rows[0]) - 1),
        *(map(cell, r.values()) for r in rows),
    ]
    return f"**{title}**\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines)


def update_page(page: Path, results: Results) -> None:
    """Replace what stands between `<!-- suite -->` and `<!-- end -->`."""
    text = page.read_text()
    for name, result in results.items():
        text = re.sub(
            rf"(?s)(<!-- {name} -->\n).*?(<!-- end -->)", rf"\1\n{table(*result)}\n\2", text
        )
    page.write_text(text)


def plot(results: Results, path: Path) -> None:
    """The speed-ups of the main paths, if they all ran."""
    shown = {title: results[name][1] for name, title in _PLOTTED.items() if name in results}
    if len(shown) < len(_PLOTTED):
        return
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(2, 2, figsize=(10, 6), layout="constrained")
    for axis, (title, rows) in zip(axes.flat, shown.items(), strict=True):
        rows = [row for row in rows if "float32" not in row["case"]]
        cases = [str(row["case"]).removesuffix(", float64") for row in rows]
        ratios = [row["speed-up"] for row in rows]
        bars = axis.barh(cases, [ratio - 1 for ratio in ratios], left=1, color="#3b6ea5")
        axis.bar_label(bars, [f"{cell(ratio)}x" for ratio in ratios], padding=3, fontsize=8)
        axis.axvline(1, color="black", linewidth=0.8)
        least = 1 if min(ratios) >= 1 else min(ratios) / 4  # with room for a label
        axis.set(title=title, xscale="log", xlim=(least, 4 * max(ratios)))
        axis.xaxis.set_major_formatter("{x:g}")
        axis.invert_yaxis()
        axis.tick_params(labelsize=8)
    figure.supxlabel("the peer's time over ours, float64; factorizations forward and backward")
    figure.savefig(path, dpi=100)
