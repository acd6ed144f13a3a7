"""The package's warnings."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Caution = tuple[type[Warning], str]
_HELD: ContextVar[list[Caution] | None] = ContextVar("held", default=None)


class ConvergenceWarning(UserWarning):
    """A fit did not reach a finite estimate within `tol`, or a simulation is in doubt. The message says why."""


class DataWarning(UserWarning):
    """The data have a feature, such as collinearity or rounding, that changes what the fit means."""


def caution(message: str | None, kind: type[Warning] = DataWarning) -> None:
    """Give any warning in the name of the user's own line, however deep in the package it arose."""
    if not message:
        return
    if (held := _HELD.get()) is not None:
        held.append((kind, message))
        return
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == __package__:
        level, frame = level + 1, frame.f_back
    warnings.warn(message, kind, stacklevel=level)


@contextmanager
def withheld() -> Iterator[list[Caution]]:
    """Collect this thread's calls of `caution`, in place of giving their warnings."""
    held: list[Caution] = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)
