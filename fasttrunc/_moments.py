"""The sufficient statistics."""

from numpy.typing import ArrayLike

from ._base import checks as check
from ._base.runtime import Runner
from ._base.types import Array, Names
from ._data import labels
from ._data.companions import Companions
from ._data.reader import Reader
from ._data.scan import Sums
from ._data.table import check_width
from ._stored import Stored


class Moments(Stored):
    """The count, mean and covariance of some rows: all that a fit needs to know of them.

    Pass one to `fit` in place of the data. ``a + b`` and ``sum(parts)`` merge them stably.

    Parameters
    ----------
    n : float
        The number of rows, or their total weight.
    mean : array_like
        Shape (d,). A pandas Series lends its labels to the columns.
    cov : array_like
        Shape (d, d), with divisor n. Multiply a covariance with divisor n − 1 by (n − 1)/n.

    Attributes
    ----------
    n, mean, cov
        As given.
    """

    _fields = ("n", "mean", "cov", "_names")
    n: float
    mean: Array
    cov: Array
    _names: Names

    def __init__(self, n: float, mean: ArrayLike, cov: ArrayLike) -> None:
        names, mean, cov = labels.conformed_normal(mean, cov, None, ("mean", "cov"))
        total, centre = check.positive(n, "n"), check.vector(mean, "mean")
        check_width(total, len(centre))
        self.n = _tidy(total)
        self.mean = centre
        self.cov = check.covariance(cov, "cov", len(centre))
        self._names = None if labels.is_default(names) else names

    @classmethod
    def of(cls, X: object, weights: ArrayLike | None = None) -> "Moments":
        """Compute the moments of some rows, in one pass.

        Parameters
        ----------
        X : array_like, DataFrame, or Dask array or frame
            Shape (n, d) or (n,). It may have no rows. Column labels carry over to the fit.
        weights : array_like, optional
            Frequency weights, shape (n,).

        Returns
        -------
        Moments
        """
        reader = Reader(X, Companions(weights))
        with Runner() as runner:
            return cls._from_sums(reader.scan(None, runner).sums, reader.names)

    @classmethod
    def _from_sums(cls, sums: Sums, names: Names) -> "Moments":
        self = cls._blank()
        self.n = _tidy(sums.n)
        self.mean = sums.mean
        self.cov = sums.cov
        self._names = names
        return self

    @property
    def _sums(self) -> Sums:
        return Sums(self.n, self.mean, self.cov)

    def __add__(self, other: "Moments") -> "Moments":
        if not isinstance(other, Moments):
            return NotImplemented
        if len(self.mean) != len(other.mean):
            raise ValueError(f"cannot merge moments of dimensions {len(self.mean)} and {len(other.mean)}")
        if self._names and other._names and self._names != other._names:
            raise ValueError(f"cannot merge moments of columns {list(self._names)} and {list(other._names)}")
        return self._from_sums(self._sums.merge(other._sums), self._names or other._names)

    def __radd__(self, other: int) -> "Moments":
        return self if isinstance(other, int) and other == 0 else NotImplemented  # `sum` starts from 0

    def __repr__(self) -> str:
        return f"Moments(n={self.n}, mean={self.mean!r}, cov={self.cov!r})"


def _tidy(n: float) -> float:
    return n if n % 1 else int(n)
