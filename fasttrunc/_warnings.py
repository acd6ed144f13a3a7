"""The package's warnings."""


class ConvergenceWarning(UserWarning):
    """A fit did not reach a finite estimate within `tol`, or a simulation is in doubt. The message says why."""


class DataWarning(UserWarning):
    """The data have a feature, such as collinearity or rounding, that changes what the fit means."""
