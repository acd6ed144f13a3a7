"""Tables in Markdown, and figures."""

import platform
from importlib.metadata import version

import matplotlib.figure
import threadpoolctl

from fasttrunc._base.runtime import usable_cores

FITS, SCALING = "Whole fits", "Error against n and d"


def write(tables, folder):
    folder.mkdir(exist_ok=True)
    blas = {
        f"{lib['internal_api']} {lib['version']} ({lib.get('architecture')})" for lib in threadpoolctl.threadpool_info()
    }
    versions = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "numba"))
    text = f"\n{platform.machine()}, {usable_cores()} cores; {versions}; {', '.join(sorted(blas))}\n"
    for title, rows in tables.items():
        lines = [list(rows[0]), ["---"] * len(rows[0]), *([cell(value) for value in row.values()] for row in rows)]
        text += f"\n## {title}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines)
    (folder / "tables.md").write_text(text)
    if FITS in tables:
        draw(tables[FITS], "region", "d", "× NumPy", folder / "speed.png")
    if SCALING in tables:
        draw(tables[SCALING], "d", "d/√n", "covariance error", folder / "error.png", diagonal=True)
    return text


def cell(value):
    if isinstance(value, float):
        return f"{value:,.0f}" if value >= 100 else f"{value:.3g}" if value >= 1 else f"{value:.2g}"
    return f"{value:,}" if isinstance(value, int) else value


def draw(rows, series, x, y, path, diagonal=False):
    ax = matplotlib.figure.Figure(figsize=(6, 4), layout="constrained").subplots()
    for name in dict.fromkeys(row[series] for row in rows):
        points = [(row[x], row[y]) for row in rows if row[series] == name]
        ax.loglog(*zip(*points, strict=True), "o-", label=f"{series}: {name}")
    if diagonal:
        ax.axline((0.1, 0.1), (1, 1), color="grey", linestyle=":", label="Theorem 1's rate")
    ax.set(xlabel=x, ylabel=y)
    ax.grid(alpha=0.3)
    ax.legend()
    ax.figure.savefig(path, dpi=120)
