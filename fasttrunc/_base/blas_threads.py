"""Hold BLAS to one thread while we compute, because its rounding depends on how it splits a product.

A library's limit belongs either to the whole process (OpenBLAS on pthreads) or to the calling
thread (OpenMP, and MKL under threadpoolctl 3.8). So every thread that works for a fit lowers the limits
that it finds. It restores its own when it leaves, and the last to leave restores the shared ones.
"""

import os
import threading
from collections.abc import Callable
from functools import cache
from itertools import product
from typing import Any

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the controller looks)
from threadpoolctl import ThreadpoolController


class Limit:
    """One library's number of threads."""

    def __init__(self, get: Callable[[], int | None], set_: Callable[[int], object]) -> None:
        self.get = get
        self.set = set_
        self._shared: bool | None = None

    def lower(self) -> bool:
        """Set a limit above one to one, and say whether that holds for every thread."""
        if self._shared is None:  # measured, since it depends on the build and on threadpoolctl's version
            other = threading.Thread(target=self.set, args=(1,))
            other.start()
            other.join()
            self._shared = self.get() == 1
        self.set(1)
        return self._shared


def _limit_of(library: Any) -> Limit:
    """OpenBLAS is called directly: threadpoolctl 3.8 ignores every thread but the first that set its limit."""
    if library.internal_api == "openblas":
        affixes = product(("", "scipy_"), ("", "64_", "_64"))
        names = ["omp_get_max_threads omp_set_num_threads"] * (library.threading_layer == "openmp")
        names += [f"{a}openblas_get_num_threads{b} {a}openblas_set_num_threads{b}" for a, b in affixes]
        for get, set_ in map(str.split, names):
            if hasattr(library.dynlib, get) and hasattr(library.dynlib, set_):
                return Limit(getattr(library.dynlib, get), getattr(library.dynlib, set_))
    return Limit(library.get_num_threads, library.set_num_threads)


@cache
def _loaded_limits() -> list[Limit]:
    return [_limit_of(library) for library in ThreadpoolController().select(user_api="blas").lib_controllers]


class SerialBlas:
    """A context that any number of threads may be in, at any depth."""

    def __init__(self, limits: Callable[[], list[Limit]] = _loaded_limits) -> None:
        self._limits = limits
        self._lock = threading.Lock()
        self._shared: dict[Limit, int] = {}
        self._own: dict[int, list[dict[Limit, int]]] = {}  # by thread, and by depth

    def __enter__(self) -> None:
        own: dict[Limit, int] = {}
        with self._lock:
            for limit in self._limits():
                if (found := limit.get() or 1) > 1:
                    (self._shared if limit.lower() else own)[limit] = found
            self._own.setdefault(threading.get_ident(), []).append(own)

    def __exit__(self, *_: object) -> None:
        thread = threading.get_ident()
        with self._lock:
            _restore(self._own[thread].pop())
            if not self._own[thread]:
                del self._own[thread]
            if not self._own:
                _restore(self._shared)

    def after_fork(self) -> None:
        """Forget the threads that the child did not inherit."""
        thread = threading.get_ident()
        self._lock = threading.Lock()
        self._own = {thread: self._own[thread]} if thread in self._own else {}
        if not self._own:
            _restore(self._shared)


def _restore(found: dict[Limit, int]) -> None:
    while found:
        limit, threads = found.popitem()
        limit.set(threads)


serial_blas = SerialBlas()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=serial_blas.after_fork)
