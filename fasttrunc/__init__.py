"""The mean and covariance of a multivariate normal, or a regression, from truncated samples."""

from . import baseline as baseline
from ._distribution import TruncatedNormal
from ._fit import fit, regress
from ._fit_many import fit_many, regress_many
from ._many.collected import Results
from ._moments import Moments
from ._oracles.oracle import Oracle, Selection
from ._regions.shapes import Ball, Box, Ellipsoid, HalfSpace, Polytope
from ._results.fit_result import FitResult
from ._results.regression_result import RegressionResult
from ._warnings import ConvergenceWarning, DataWarning

__version__ = "0.1.0"

__all__ = [
    "Ball",
    "Box",
    "ConvergenceWarning",
    "DataWarning",
    "Ellipsoid",
    "FitResult",
    "HalfSpace",
    "Moments",
    "Oracle",
    "Polytope",
    "RegressionResult",
    "Results",
    "Selection",
    "TruncatedNormal",
    "fit",
    "fit_many",
    "regress",
    "regress_many",
]
