"""The package's warnings."""

import inspect
import warnings


class ConvergenceWarning(UserWarning):
    """A fit did not reach a finite estimate within `tol`, or a simulation is in doubt. The message says why."""


class DataWarning(UserWarning):
    """The data have a feature, such as collinearity or rounding, that changes what the fit means."""


def caution(message: str | None, kind: type[Warning] = DataWarning) -> None:
    """Give any warning in the name of the user's own line, however deep in the package it arose."""
    if not message:
        return
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == __package__:
        level, frame = level + 1, frame.f_back
    warnings.warn(message, kind, stacklevel=level)
