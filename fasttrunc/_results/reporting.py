"""The parameters of a result as one vector, with their covariance, their tests and their table."""

from typing import Any

import numpy as np

from .._base.lazy import lazy
from .._base.runtime import Runner
from .._base.types import Array
from .._display import frames
from .._inference.functionals import Combinations, Entries
from .._inference.row_scores import RowScorer
from .._inference.sandwich import MOST_JOINT, RobustRecord, Sandwich
from .._inference.uncertainty import Uncertainty
from .._inference.wald import WaldTest, quantile_of, restrictions_of, wald_test
from .._stored import read_only
from .evidence import Evidence
from .parameter_names import Naming


class Reporting:
    """A part of `Result`, which gives these attributes."""

    status: str
    cov: Array
    _robust: RobustRecord | None
    _evidence: Evidence

    @property
    def _naming(self) -> Naming:
        raise NotImplementedError

    @property
    def _coefficients(self) -> Array:
        """Of shape (terms, k), also for a mean."""
        raise NotImplementedError

    @property
    def _lost(self) -> float:
        """The rows that were counted outside."""
        raise NotImplementedError

    def _moment_scorer(self) -> RowScorer:
        raise NotImplementedError

    @property
    def loglik(self) -> float:
        """The truncated log-likelihood, summed over the rows; NaN if `log_mass` is −inf."""
        return self._evidence.loglik

    @property
    def aic(self) -> float:
        """Akaike's criterion: twice the number of free parameters, less twice `loglik`."""
        return 2 * (self._free_entries.size - self.loglik)

    @lazy
    def params(self) -> Array:
        """The free parameters: the means or the coefficients, row by row, and then the lower triangle of `cov`."""
        return read_only(np.vstack([self._coefficients, self.cov])[self._free_entries])

    @lazy
    def param_names(self) -> tuple[str, ...]:
        """The names of `params`, such as "age", or "wage: age" with several outcomes, and "cov[wage, hours]"."""
        return tuple(self._naming.of_params())

    def cov_params(self) -> Array:
        """Return the covariance of `params`, which is the sandwich if the fit was robust.

        Raises
        ------
        ValueError
            For more than 5,000 parameters, which is 98 columns. `wald_test` still takes a few restrictions on them.
        """
        return self._covariance(np.arange(self._free_entries.size))

    def wald_test(self, restrictions: object, value: object = 0) -> WaldTest:
        """Test that some parameters, or some linear combinations of them, have given values.

        A few restrictions may involve any number of parameters, as the variance of a portfolio does.

        Parameters
        ----------
        restrictions : str, sequence of str, array_like, dict, Series or DataFrame
            Names from `param_names`. In a regression, a term's name covers all the outcomes, and a predictor's name all
            its levels. Or a matrix R, for R·params = value; a frame's columns are matched to the names. A dict or a
            Series is one such row.
        value : float or array_like, default 0
            One for all the restrictions, or one for each. Labelled ones are matched to the names, or to a frame's rows.

        Returns
        -------
        WaldTest
            The named tuple ``(statistic, df, pvalue)``.
        """
        found = restrictions_of(restrictions, self._naming.places, self._free_entries.size)
        positions, matrix = found.positions, found.matrix
        self._refuse_boundary()
        clusters = self._robust["clusters"] if self._robust else 0
        misses = matrix @ self.params[positions] - found.target(value)
        return wald_test(misses, self._covariance(positions, matrix), clusters)

    def table(self, level: float = 0.95) -> Any:
        """Return the means or the coefficients, and then the standard deviations and the correlations. Needs pandas.

        Tests and intervals are Wald's, as in `conf_int`. Standard deviations have no test, and correlations are tested
        on Fisher's scale. Known parameters are left out. With the status "boundary", there are only the estimates.

        Parameters
        ----------
        level : float, default 0.95

        Returns
        -------
        pandas.DataFrame
            With the columns estimate, se, z, p, low and high.
        """
        naming, errors = self._naming, self._errors
        estimates = self._coefficients, errors.standard_errors[0], self.cov, errors.standard_errors[1], errors.corr_se
        return frames.frame(
            table_rows(naming, estimates, np.array(self.status == "boundary"), level), naming.of_table()
        )

    @property
    def _errors(self) -> Uncertainty | Sandwich:
        """The source of every standard error."""
        return Sandwich(self._robust) if self._robust else self._evidence.uncertainty

    @lazy
    def _free_entries(self) -> Entries:
        return Entries.free(*self._coefficients.shape, coef=self._naming.has_coef, cov=self._naming.has_cov)

    def _refuse_boundary(self) -> None:
        if self.status == "boundary":
            raise ValueError('the status is "boundary": there is no finite estimate, so there is nothing to test')

    def _covariance(self, positions: Array, matrix: Array | None = None) -> Array:
        """Of the free parameters at these positions, or of a `matrix` times them."""
        entries, errors = self._free_entries.taken(positions), self._errors
        p = len(self._coefficients)
        functions: Entries | Combinations = entries
        if matrix is not None and entries.size**2 > len(matrix) * self.cov.size:  # each row then costs less by itself
            functions = Combinations.of(matrix, entries, p, self.cov)
        elif entries.size > MOST_JOINT:
            raise ValueError(
                f"{entries.size:,} parameters are too many for their whole covariance: the limit is {MOST_JOINT:,}. "
                "Read their standard errors, or give wald_test fewer restrictions"
            )
        if isinstance(errors, Uncertainty):
            found = errors.covariance(functions) if isinstance(functions, Entries) else errors.covariance_of(functions)
        elif np.isnan(errors.record["factor"]):
            return np.full((len(positions if matrix is None else matrix),) * 2, np.nan)
        elif (stored := errors.stored(entries, positions)) is not None:
            functions, found = entries, stored
        elif errors.record["rows"] is None:
            raise ValueError(
                "this robust fit was too large to keep its rows, so it can test its means or coefficients together, "
                "but its covariances only one at a time. For a joint test of those, fit fewer columns"
            )
        else:
            with Runner() as runner:
                found = errors.from_rows(
                    functions, self._evidence.uncertainty, self._moment_scorer(), self._lost, runner
                )
        return matrix @ found @ matrix.T if matrix is not None and functions is entries else found


def table_rows(naming: Naming, estimates: tuple[Array, ...], boundary: Array, level: float) -> Array:
    """`estimates` are the coefficients, the covariance, each with its errors, and those of the correlations."""
    coef, coef_se, *spreads = estimates
    width = quantile_of(level)
    rows = frames.linear_rows(coef, coef_se, width).reshape(*coef.shape[:-2], -1, len(frames.COLUMNS))
    rows = rows if naming.has_coef else rows[..., :0, :]
    if naming.has_cov:
        rows = np.concatenate([rows, frames.spread_rows(spreads[0], spreads[1], spreads[2], width)], -2)
    rows[..., 1:] = np.where(boundary[..., None, None], np.nan, rows[..., 1:])
    return rows
