"""Where the likelihood is not concave, solve from each natural start, and keep the highest maximum.

With unequal errors, the precise rows can favour a small true covariance and the others a large one.
"""

import math
from collections.abc import Iterator

import numpy as np

from ..._base import linalg as la
from ..._base.types import Array
from ..._data.error_bins import ErrorBins
from ..._frame.least_squares import ordinary_fit
from ..._frame.row_frame import RowFrame, true_cov
from ..boundary import SURE
from ..family import Family
from ..outcome import Outcome, StoppingRule
from .climb import climbed, loglik_at
from .passes import Passes
from .row_quadratic import RowModel

_COLLAPSED = 1e-4  # of a true variance: a start in the reach of any maximum at zero
_OTHER_ERRORS = 10.0  # if a measured variance changes by this factor, the typical errors were wrong
_ROUNDS = 4  # fits with new typical errors, at most
_LEAST_SHARE = 1e-3  # of the measured variance, that a start takes to be true
_SLIGHT = 0.1  # errors that are all under this share of the true covariance cannot stand in for it
_MOST_DRAWN = 2000  # rows: with more, the draws cannot tell two maxima apart, and seldom need to
_HIGHER = 1e-6  # in the log-likelihood, for each unit of weight: less is the same maximum


def highest(
    frame: RowFrame,
    passes: Passes,
    family: Family | None,
    rule: StoppingRule,
    errors: ErrorBins,
    start: RowModel | None,
    *,
    exact: bool,
) -> Outcome[RowModel]:
    """The arguments are those of `climbed`, and the `errors` that the rows have."""
    best = climbed(frame, passes, family, rule, start, exact=exact)
    if frame.typical is None or family not in (Family.BOTH, Family.COV):
        return best

    def solved(coef: Array, true: Array, free: Family = family) -> Outcome[RowModel]:
        typical = errors.typical(true.diagonal())
        start = frame.about(passes.view, coef, true + np.diag(typical), typical)
        return climbed(start, passes, free, rule, exact=exact)

    # Predictors can leave so little spread that errors which seemed typical are huge beside it.
    for _ in range(_ROUNDS):
        coef, measured = best.parameters.estimate
        true = _true(best.parameters)
        if best.last is None or (_measured(true, errors) > measured.diagonal() / _OTHER_ERRORS).all():
            break
        best = solved(coef, true + _LEAST_SHARE * np.diag(_measured(true, errors)))

    if best.status != "converged" or not errors.unequal or (best.method != "exact" and passes.rows > _MOST_DRAWN):
        return best
    if not la.definite(_true(best.parameters), -errors.largest / _SLIGHT):
        coef = best.parameters.estimate[0]
        for true in _other_starts(best.parameters):
            own = solved(coef, true, Family.MEAN).parameters.estimate[0] if family is Family.BOTH else coef
            other = solved(own, true)
            logliks, variances = zip(loglik_at(best), loglik_at(other), strict=True)
            if logliks[1] > logliks[0] + SURE * math.sqrt(sum(variances)) + _HIGHER * rule.n:
                best = other
    return best


def _true(model: RowModel) -> Array:
    assert model.frame.typical is not None
    return true_cov(model.estimate[1], model.frame.typical)[0]


def _measured(true: Array, errors: ErrorBins) -> Array:
    return true.diagonal() + errors.typical(true.diagonal())


def _other_starts(found: RowModel) -> Iterator[Array]:
    """True covariances: with next to no spread; with none along the weakest direction; and with all of the data's."""
    frame = found.frame
    root = la.root(found.estimate[1])
    white = la.left_inverse(root)
    shares, vectors = la.eigh(white @ _true(found) @ white.T)
    singular = shares < _COLLAPSED
    axes = root @ vectors
    shares = np.maximum(shares, _COLLAPSED**2)
    if not singular.all():
        yield (axes * np.where(singular, shares, _COLLAPSED * shares)) @ axes.T
    if np.count_nonzero(~singular) > 1:
        shares[np.argmin(singular)] *= _COLLAPSED
        yield (axes * shares) @ axes.T
    if singular.any() or len(shares) == 1:
        yield ordinary_fit(frame.sums, frame.slopes, len(root), len(frame.coef) > frame.slopes).cov
