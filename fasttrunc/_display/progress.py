"""Progress bars."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from .._base.extras import require


@contextmanager
def progress_bar(shown: bool, tol: float) -> Iterator[Callable[[float], None]]:
    """Yield a function that is told the error so far. The work done is about (tol/error)² of the whole."""
    if not shown:
        yield lambda error: None
        return
    with _bar(total=100, bar_format="{l_bar}{bar}| {elapsed}{postfix}") as bar:

        def report(error: float) -> None:
            bar.n = max(bar.n, 100 if error <= tol else int(100 * (tol / error) ** 2))
            bar.set_postfix_str(f"error {error:.3g} s.e. (tol {tol:g})")

        yield report


@contextmanager
def counting_bar(shown: bool, total: int) -> Iterator[Callable[[int], object]]:
    """Yield a function that is told how many more data sets are done."""
    if not shown:
        yield lambda count: None
        return
    with _bar(total=total, unit="fit") as bar:
        yield bar.update


def _bar(**options: object) -> Any:
    tqdm = require("tqdm.auto", "progress", "progress=True").tqdm
    quiet = type("Bar", (tqdm,), {"monitor_interval": 0})  # tqdm's monitor thread would outlive the fit
    return quiet(desc="fasttrunc", **options)
