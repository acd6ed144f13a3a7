"""The one decorator that every kernel is compiled with."""

import contextlib
import os
import zlib
from collections.abc import Callable
from pathlib import Path

import numba
import numpy as np
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock
from numba.core.dispatcher import Dispatcher
from numba.core.types import unliteral

from .._base.types import Array
from .cache import KernelCache
from .notice import NOTICE

# Full fastmath would assume away infinite bounds and NaN.
_FAST = {"contract", "reassoc", "arcp", "nsz"}
_SHARED = {"fastmath": _FAST, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}

# Numba checks only a kernel's own file, so an edit to a helper elsewhere would leave it stale.
_DIGEST = zlib.crc32(b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))))

event.register("numba:compile", NOTICE)

if hasattr(os, "register_at_fork"):  # a child forked in the middle of a compilation would inherit the lock, held
    os.register_at_fork(
        before=global_compiler_lock.acquire,
        after_in_parent=global_compiler_lock.release,
        after_in_child=global_compiler_lock.release,
    )


def require_jit() -> None:
    """Raise if Numba has been switched off."""
    if numba.config.DISABLE_JIT:
        raise RuntimeError(
            "fasttrunc cannot run with NUMBA_DISABLE_JIT=1: its kernels call regions by address, which needs "
            "compiled code. Unset it. To debug an oracle, call it as plain Python (func.py_func if it is jitted), "
            "or pass it with vectorized=True"
        )


def cache_folder() -> str | None:
    """Where newly compiled kernels are kept; None if there is nowhere to write."""
    with contextlib.suppress(RuntimeError):
        cache = KernelCache(cache_folder, _DIGEST)
        return cache.cache_path if cache.writable() else None
    return None


def for_kernels(array: Array) -> Array:
    """In the one form that kernels are compiled for: float64, in C's order, and writable. It may be the same array."""
    return np.asarray(array, np.float64, "C") if array.flags.writeable else np.array(array, np.float64, order="C")


def kernel(func: Callable[..., object] | None = None, /, **options: object) -> Dispatcher:
    """Compile lazily, without the GIL or reference counts, and cache on disk where that is possible.

    Without reference counts a kernel cannot allocate: its caller passes the scratch space.
    """

    def decorate(func: Callable[..., object]) -> Dispatcher:
        func.__qualname__ += f"_{_DIGEST:08x}"
        dispatcher = numba.njit(func, nogil=True, **{**_SHARED, **options})
        if not numba.config.DISABLE_JIT:
            with contextlib.suppress(RuntimeError):  # no source file: compile in each process
                dispatcher._cache = KernelCache(func, _DIGEST)
        return dispatcher

    return decorate if func is None else decorate(func)


def helper(func: Callable[..., object] | None = None, /, **options: object) -> Dispatcher:
    """Compile a function that only kernels call; it is inlined, and cached as part of them.

    Otherwise a fresh process calls the helper's own code, and a later one the copy in the kernel's cache.
    The two were optimised apart, so they round differently, and a seed would not fix the bits.
    """

    def decorate(func: Callable[..., object]) -> Dispatcher:
        dispatcher = numba.njit(func, **{**_SHARED, "no_cpython_wrapper": True, "forceinline": True, **options})
        if not numba.config.DISABLE_JIT:  # Numba would compile it anew for each constant that is passed to it
            resolve = dispatcher.get_call_template
            dispatcher.get_call_template = lambda args, named: resolve(tuple(map(unliteral, args)), named)
        return dispatcher

    return decorate if func is None else decorate(func)
