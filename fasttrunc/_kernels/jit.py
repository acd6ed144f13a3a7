"""The one decorator that every kernel is compiled with."""

import contextlib
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

# Full fastmath would assume away infinite bounds and NaN.
_FAST = {"contract", "reassoc", "arcp", "nsz"}
_SHARED = {"fastmath": _FAST, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}

# Numba checks only a kernel's own file, so an edit to a helper elsewhere would leave it stale.
_DIGEST = zlib.crc32(b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))))


def kernel(func: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """Compile lazily, without the GIL or reference counts, and cache on disk where that is possible.

    Without reference counts a kernel cannot allocate: its caller passes the scratch space.
    """

    def decorate(func: Callable[..., Any]) -> Any:
        func.__qualname__ += f"_{_DIGEST:08x}"
        dispatcher = numba.njit(func, nogil=True, **{**_SHARED, **options})
        with contextlib.suppress(RuntimeError):  # no writable folder: compile in each process
            dispatcher.enable_caching()
        return dispatcher

    return decorate if func is None else decorate(func)


def helper(func: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """Compile a function that only kernels call; it is cached as part of them."""
    return numba.njit(func, **{**_SHARED, "no_cpython_wrapper": True, **options})
