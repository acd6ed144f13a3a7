"""Where work runs: the calling thread, a pool of threads, or the user's executor.

Callers fix the units of work, their seeds and the order of their sums, so the choice
made here never changes a result.
"""

import math
import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextvars import ContextVar
from typing import Protocol, Self, TypeVar

import numpy as np

from .blas_threads import serial_blas
from .types import Array

T = TypeVar("T")
U = TypeVar("U")

# Work is counted in nominal nanoseconds of one core. Less than this is not worth a thread.
_LIGHT_WORK = 3e6
_REMOTE_TASKS = 32  # kept in flight on an executor, whose size we cannot ask
_LARGE_PRODUCT = 5e7  # multiply-adds, from which a product of matrices is worth sharing: about a millisecond
_PRODUCT_ROWS = 1024  # in one part of it, at most
_RUNNING: ContextVar["Runner | None"] = ContextVar("running", default=None)


class Stoppable(Protocol):
    """Something whose running kernels can be told to give up."""

    def stop(self) -> None:
        """Make them return soon."""


def _serially(func: Callable[..., T], *args: object) -> T:
    with serial_blas:
        return func(*args)


def interruptibly(call: Callable[[], T], oracle: Stoppable) -> T:
    """Python hears Ctrl-C only on the main thread, and only between kernels. So a long one runs on another."""
    if threading.current_thread() is not threading.main_thread():
        return call()
    with _Pool(1) as pool:
        future = pool.submit(_serially, call)
        try:
            return future.result()
        finally:
            if not future.done():
                oracle.stop()


class _Pool(ThreadPoolExecutor):
    """Once the main thread has ended, Python's pools refuse work. A thread that outlives it then does its own."""

    def __init__(self, workers: int) -> None:
        started: list[threading.Thread] = []
        super().__init__(workers, "fasttrunc", lambda: started.append(threading.current_thread()))
        self._started = started

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Python's own list misses a thread if Ctrl-C came while the thread was being started."""
        super().shutdown(wait, cancel_futures=cancel_futures)
        for thread in self._started if wait else ():
            thread.join()

    def submit(self, fn: Callable[..., T], /, *args: object, **kwargs: object) -> Future[T]:
        if threading.main_thread().is_alive():
            try:
                return super().submit(fn, *args, **kwargs)
            except RuntimeError as error:
                if "shutdown" not in str(error):
                    raise
        future: Future[T] = Future()
        future.set_result(fn(*args, **kwargs))
        return future


def usable_cores() -> int:
    """Count the cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Buffers:
    """Large arrays that tasks borrow and return: touching fresh memory can cost more than the work on it."""

    def __init__(self) -> None:
        self._free: list[Array] = []

    def take(self, size: int) -> Array:
        """At least this many float64 entries, with any contents."""
        try:
            buffer = self._free.pop()
        except IndexError:
            return np.empty(size)
        return buffer if len(buffer) >= size else np.empty(size)

    def give(self, buffer: Array) -> None:
        """Return an array that is no longer in use."""
        self._free.append(buffer)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Buffers, ()


class Runner:
    """Runs tasks for the length of a `with` block. No thread outlives it, so forking stays safe."""

    def __init__(self, workers: int | None = None, executor: Executor | None = None) -> None:
        self.workers = workers or usable_cores()
        self._executor = executor
        self._pool: ThreadPoolExecutor | None = None
        self._slow = False

    def __enter__(self) -> Self:
        serial_blas.__enter__()
        self._token = _RUNNING.set(self)
        return self

    def __exit__(self, *_: object) -> None:
        try:
            if self._pool is not None:
                self._pool.shutdown(cancel_futures=True)
        finally:
            _RUNNING.reset(self._token)
            serial_blas.__exit__()

    @property
    def remote(self) -> bool:
        """Whether tasks may leave this process."""
        return self._executor is not None

    def share(self, work: float) -> int:
        """Into how many tasks this much work is best cut."""
        if self._executor is not None:
            return _REMOTE_TASKS
        return 1 if work < _LIGHT_WORK else self.workers * (1 if work < 40 * _LIGHT_WORK else 8)

    def map(
        self,
        func: Callable[..., T],
        oracle: Stoppable | None,
        tasks: Iterable[tuple[object, ...]],
        work: float,
        *,
        local: bool = False,
    ) -> Iterator[T]:
        """Yield `func(oracle, *task)` in order, with few results held at a time.

        Even one worker gets a thread for long work: a kernel on the calling thread would hold off Ctrl-C.
        """
        if self._executor is not None and not local:
            yield from self._spread(self._executor, _REMOTE_TASKS, func, oracle, tasks)
        elif work < _LIGHT_WORK and not self._slow:
            started = time.perf_counter()
            yield from (func(oracle, *task) for task in tasks)
            self._slow = time.perf_counter() - started > 0.02
        else:
            self._pool = self._pool or _Pool(self.workers)
            yield from self._spread(self._pool, 2 * self.workers, func, oracle, tasks)

    def each(self, func: Callable[[U], T], items: Iterable[U], work: float) -> list[T]:
        """`func` of each item, in this process. Threads gain only on NumPy's and the kernels' part of the work."""
        if self.workers == 1 or work < _LIGHT_WORK:
            return [func(item) for item in items]
        return list(self.map(lambda _, item: func(item), None, ((item,) for item in items), work, local=True))

    @staticmethod
    def _spread(
        executor: Executor,
        window: int,
        func: Callable[..., T],
        oracle: Stoppable | None,
        tasks: Iterable[tuple[object, ...]],
    ) -> Iterator[T]:
        running: deque[Future[T]] = deque()
        try:
            for task in tasks:
                running.append(executor.submit(_serially, func, oracle, *task))
                if len(running) >= window:
                    yield running.popleft().result()
            while running:
                yield running.popleft().result()
        except BaseException:
            if oracle is not None:
                oracle.stop()
            for future in running:
                future.cancel()
            raise


def side_by_side(func: Callable[[U], T], items: Iterable[U], work: float) -> list[T]:
    """`Runner.each`, for the runner that this thread has open, if any."""
    return (_RUNNING.get() or Runner(1)).each(func, items, work)


def even_part(total: int, most: int) -> int:
    """The size of an even number of equal parts, which keep two cores busy to the end."""
    return math.ceil(total / (2 * math.ceil(total / (2 * most))))


def product(left: Array, right: Array) -> Array:
    """Left @ right, in parts that run side by side. They depend on the shapes alone."""
    if len(left) * right.size < _LARGE_PRODUCT:
        return left @ right
    out = np.empty((len(left), right.shape[1]), np.result_type(left, right))
    size = even_part(len(left), _PRODUCT_ROWS)
    parts = [slice(first, first + size) for first in range(0, len(left), size)]
    side_by_side(lambda rows: np.matmul(left[rows], right, out=out[rows]), parts, math.inf)
    return out
