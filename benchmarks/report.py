"""Results as Markdown tables."""

import re
from pathlib import Path
from statistics import geometric_mean

from .measure import Row

Results = dict[str, tuple[str, list[Row]]]  # suite: title and rows
# Task, peer, suite, and patterns for the cases and the column that have its speed-ups.
_SUMMARY = [
    ("`full_qr` with gradient", "Jitted JAX", "full_qr", "", "speed-up"),
    ("`full_qr` of small matrices, one core", "Fixed-size Eigen", "eigen", "", "`full_qr`.*"),
    ("`qr`", "torch", "qr", "", r"\w+\d"),
    ("`qr` with gradient", "torch", "qr", "", ".*gradient"),
    ("`householder_product` with gradient", "torch", "householder_product", "", "speed-up"),
    ("Training an orthogonal layer", "torch", "orthogonal", ", torch", "speed-up"),
    ("`lstsq` of small matrices, one core", "Fixed-size Eigen", "eigen", "", "`lstsq`.*"),
    ("`lstsq`", "torch's quickest driver", "lstsq", "", "speed-up"),
    ("`lstsq` with gradient", "torch", "lstsq", "", "gradient, over torch"),
    ("`lstsq`", "Normal equations", "lstsq", "", "over normal"),
    ("`lstsq` with gradient", "Normal equations", "lstsq", "", "gradient, over normal"),
    ("`lstsq` at deficient rank", "torch's `gelsd`", "solvers", "`lstsq`", "speed-up"),
    ("`pinv`, `null_space`", "torch's SVD", "solvers", "`pinv`|`null_space`", "speed-up"),
    ("`lse`", "A KKT system", "solvers", "`lse`", "speed-up"),
    ("A `VarPro` step", "Normal equations", "solvers", "`VarPro`", "speed-up"),
    ("`fit` of 4,096 curves", "A `curve_fit` loop", "fit", "curves, (built|user)", "speed-up"),
    ("`fit` of one curve", "`curve_fit`", "fit", "1 curve, (built|user)", "speed-up"),
]


def cell(value: str | float) -> str:
    return (
        value
        if isinstance(value, str)
        else f"{value:.{0 if value >= 99.5 else 1 if value >= 3 else 2}f}"
    )


def table(title: str, rows: list[Row]) -> str:
    lines = [
        rows[0].keys(),
        ["---" if isinstance(value, str) else "--:" for value in rows[0].values()],
        *(map(cell, r.values()) for r in rows),
    ]
    return f"**{title}**\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines)


def summary(results: Results) -> tuple[str, list[Row]]:
    """A row for each task whose suite ran."""
    rows: list[Row] = []
    for task, peer, suite, cases, columns in _SUMMARY:
        chosen = [row for row in results.get(suite, ("", []))[1] if re.search(cases, row["case"])]
        if ratios := [row[key] for row in chosen for key in row if re.fullmatch(columns, key)]:
            spread = {"mean": geometric_mean(ratios), "least": min(ratios), "most": max(ratios)}
            rows.append({"task": task, "peer": peer, "cases": str(len(ratios)), **spread})
    return "Speed-up: the peer's time over ours, with the geometric mean of the cases", rows


def update_page(page: Path, results: Results) -> None:
    """Replace what stands between `<!-- suite -->` and `<!-- end -->`."""
    text = page.read_text()
    for name, result in results.items():
        text = re.sub(
            rf"(?s)(<!-- {name} -->\n).*?(<!-- end -->)", rf"\1\n{table(*result)}\n\2", text
        )
    page.write_text(text)
