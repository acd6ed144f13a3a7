"""The package's warnings."""


class ConvergenceWarning(UserWarning):
    """The fit did not reach a finite estimate within `tol`. The message gives the cause and a remedy."""


class DataWarning(UserWarning):
    """The data have a feature, such as collinearity or rounding, that changes what the fit means."""
