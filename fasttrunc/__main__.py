"""`python -m fasttrunc`: fit a simulated example through a custom jitted oracle, or compile every kernel."""

import argparse
import time

import numba
import numpy as np

from . import Oracle, fit
from ._ahead import compile_everything
from ._base.types import Array
from ._kernels.jit import cache_folder
from ._kernels.notice import NOTICE


@numba.njit
def _detected(x: Array, threshold: float) -> bool:
    """A curved rule: the sum of two exponentials must clear a threshold, and the third column must not be low."""
    return np.exp(x[0]) + np.exp(x[1]) > threshold and x[2] > -2.0


def _main() -> None:
    parser = argparse.ArgumentParser(prog="python -m fasttrunc", description="Fit a simulated example.")
    parser.add_argument("--compile", action="store_true", help="compile every kernel into the cache on disk instead")
    if parser.parse_args().compile:
        if (folder := cache_folder()) is None:
            parser.exit(1, "there is nowhere to write the kernels: set NUMBA_CACHE_DIR to a folder that is writable\n")
        print(f"compiling into {folder}")
        NOTICE.pending = False
        compile_everything(lambda route: print(f"compiling for {route}", flush=True))
    else:
        _demonstrate()


def _demonstrate() -> None:
    mean = np.array([0.0, 1.0, -1.0])
    cov = np.array([[1.0, 0.4, 0.0], [0.4, 0.8, -0.3], [0.0, -0.3, 1.5]])
    population = np.random.default_rng(0).multivariate_normal(mean, cov, 200_000)
    region = Oracle(_detected, args=(5.0,))
    data = population[region.contains(population)]
    print(f"{len(data):,} of {len(population):,} rows were recorded.\n")

    fit(data, region, rng=0)
    started = time.perf_counter()
    result = fit(data, region, rng=0)
    elapsed = time.perf_counter() - started

    naive = np.cov(data.T, bias=True)
    lines = [(f"mean[{i}]", mean[i], data[:, i].mean(), result.mean[i], result.mean_se[i]) for i in range(3)]
    for i, j in zip(*np.triu_indices(3), strict=True):
        lines.append((f"cov[{i},{j}]", cov[i, j], naive[i, j], result.cov[i, j], result.cov_se[i, j]))
    print(f"{'':9}{'truth':>8}{'naive':>8}{'fit':>8}{'s.e.':>8}")
    for name, *values in lines:
        print(f"{name:9}" + "".join(f"{value:8.3f}" for value in values))
    print(f"\n{result.status} by {result.method} in {1000 * elapsed:.0f} ms; the region's mass is {result.mass:.3f}")


if __name__ == "__main__":
    _main()
