"""A normal distribution restricted to a region."""

import math
from contextlib import AbstractContextManager
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from ._base import checks as check
from ._base import linalg as la
from ._base.lazy import lazy
from ._base.types import Array, Names, Seed
from ._data import labels
from ._data.table import Table, as_table, check_width
from ._integrate.interface import LogMass
from ._integrate.simulation import EmptyError, OuterPolytope
from ._integrate.truncation import Findings, Hint, Truncation
from ._oracles.oracle import as_region
from ._regions.embedding import ActiveSubspace
from ._regions.probes import probe_edge
from ._regions.program import Program
from ._regions.region import Region
from ._regions.slabs import Slabs
from ._stored import State, Stored, read_only


class MeanAndCov(NamedTuple):
    """A mean, shape (d,), and a covariance, shape (d, d)."""

    mean: Array
    cov: Array


class Effort(NamedTuple):
    """The arguments of `TruncatedNormal` that say how it computes."""

    rtol: float
    seed: int
    workers: int | None


class TruncatedNormal(Stored):
    """N(mean, cov) restricted to a region, or thinned by a `Selection`, like a frozen `scipy.stats` distribution.

    Built-in shapes are integrated by their structure: exactly in one direction, for flat shapes in
    two or three, and for concentric ellipsoids; otherwise by tilted quasi-random draws. An oracle's
    region is searched for. A region that cannot be found or explored raises `RuntimeError`, and a
    result that is in doubt comes with a `ConvergenceWarning`.

    Parameters
    ----------
    mean : array_like
        Shape (d,): the mean before truncation. A pandas Series lends its labels to ``columns=``.
    cov : array_like
        Shape (d, d): the covariance before truncation. It may be singular.
    region : region or callable
        As in `fit`.
    rtol : float, default 1e-4
        The relative error wanted of the mass. The work is bounded, at a second or so, and
        `log_mass_error` gives the error reached.
    workers : int, optional
        Threads. By default, the cores that the process may use. They change no result.
    rng : default 0
        Seeds the mass, the moments and `cdf`. `rvs` takes its own.

    Attributes
    ----------
    mean, cov, region
        As given. See `moments` for the mean and covariance after truncation.
    """

    _fields = (
        "mean",
        "cov",
        "region",
        "_names",
        "_hint",
        "_seed",
        "_workers",
        "_outer",
        "_active",
        "_rtol",
        "_fitted_mass",
    )
    mean: Array
    cov: Array
    region: Region
    _names: Names
    _hint: Hint | None  # from the fit that gave this distribution
    _outer: OuterPolytope | None  # what that fit detected
    _active: ActiveSubspace | None  # likewise
    _fitted_mass: LogMass | None  # as that fit's pool measured it
    _rtol: float
    _seed: int
    _workers: int | None

    def __init__(
        self,
        mean: ArrayLike,
        cov: ArrayLike,
        region: object,
        *,
        rtol: float = 1e-4,
        workers: int | None = None,
        rng: Seed = 0,
    ) -> None:
        names, mean, cov = labels.conformed_normal(mean, cov, None, ("mean", "cov"))
        centre = check.vector(mean, "mean")
        check_width(math.inf, len(centre))
        self.mean = centre
        self.cov = check.covariance(cov, "cov", len(centre))
        self.region = as_region(region)
        self._names = names
        self._hint = None
        self._outer = None
        self._active = None
        self._fitted_mass = None
        self._rtol = check.positive(rtol, "rtol")
        self._seed = check.seed(rng)
        self._workers = check.workers(workers)
        self.region._refuse_limits_by_row()
        if not self._program.built_in:  # a bad region fails here, not at first use
            (oracle := self._program.compile()).contains(centre[None])
            probe_edge(oracle, centre, np.sqrt(self.cov.diagonal()), centre[None])

    @classmethod
    def _fitted(cls, normal: MeanAndCov, region: Region, names: Names, found: Findings, effort: Effort) -> Self:
        """From values that are known to be valid."""
        self = cls._blank()
        self.mean, self.cov = normal
        self.region = region
        self._names = names
        self._hint = found.hint
        self._outer = found.outer
        self._active = found.active
        self._fitted_mass = found.mass
        self._rtol = effort.rtol
        self._seed = effort.seed
        self._workers = effort.workers
        return self

    def _with_cov(self, cov: Array) -> Self:
        """Nothing that a fit found holds for another covariance."""
        effort = Effort(self._rtol, self._seed, self._workers)
        return self._fitted(MeanAndCov(self.mean, cov), self.region, self._names, Findings(), effort)

    def _state(self) -> State:
        hint, outer = self._hint, self._outer
        plain: State = {"hint": hint and tuple(hint), "outer": outer and (*outer.slabs, outer.others)}
        plain["active"] = self._active and tuple(self._active)
        plain["fitted_mass"] = self._fitted_mass and tuple(self._fitted_mass)
        return super()._state() | plain

    @classmethod
    def _from_state(cls, state: State) -> Self:
        hint, outer = state["hint"], state["outer"]
        active = state["active"] and ActiveSubspace(*state["active"])
        if active and hint and active.held is None:  # format 3 did not keep it, and the fit used the data's mean
            active = active._replace(held=hint[0])
        records = {
            "hint": hint and Hint(*hint),
            "outer": outer and OuterPolytope(Slabs(*outer[:3]), False, outer[3]),
            "active": active,
            "fitted_mass": state["fitted_mass"] and LogMass(*state["fitted_mass"]),
        }
        return super()._from_state(state | records)

    def rvs(self, size: int | tuple[int, ...] = 1, rng: Seed = None) -> Array:
        """Draw points, at float64 resolution.

        Draws are exact and independent unless a `ConvergenceWarning` says otherwise. That happens in
        a curved or opaque region with a mass under 1e-3, and in a few very thin shapes. They then
        come from resampling and Markov chains, and are close to the distribution, but not independent.

        Parameters
        ----------
        size : int or tuple of int
        rng : optional
            Anything that `numpy.random.default_rng` takes.

        Returns
        -------
        ndarray
            Shape (size, d), even when d is 1.
        """
        shape = tuple(0 if n == 0 else check.count(n, "size") for n in (size if isinstance(size, tuple) else (size,)))
        with self._open(check.generator(rng)) as truncation:
            return truncation.variates(math.prod(shape), lambda: self._colour).reshape(*shape, len(self.mean))

    def logpdf(self, X: object) -> Array:
        """Return the log density of each row.

        Parameters
        ----------
        X : array_like or DataFrame
            Shape (n, d). A vector is one point, or n points if d is 1.

        Returns
        -------
        ndarray
            Shape (n,): −inf for rows outside the region, and NaN for rows with NaN. With a
            singular covariance, the density is that on the subspace, and −inf off it.
        """
        d, rank = self._colour.shape
        table = self._points(X)
        oracle = self._program.compile()
        out = np.empty(table.n)
        for rows in table.chunks():
            x = table.read(rows)
            values = np.where(np.isnan(x).any(1), np.nan, -np.inf)
            finite = np.flatnonzero(np.isfinite(x).all(1))
            chances = oracle.probability(x[finite])
            inside = finite[chances > 0]
            centred = x[inside] - self.mean
            z = centred @ self._white.T
            density = np.log(chances[chances > 0]) - np.einsum("ij,ij->i", z, z) / 2 - self._log_normaliser
            if rank < d:
                slack = 1e-5 * np.sqrt(self.cov.diagonal()) + 1e-12 * np.abs(self.mean)
                density[(np.abs(centred - z @ self._colour.T) > slack).any(1)] = -np.inf
            values[inside] = density
            out[rows] = values
        return out

    def pdf(self, X: object) -> Array:
        """Return the density of each row; see `logpdf`."""
        return np.exp(self.logpdf(X))

    def cdf(self, X: object) -> Array:
        """Return, for each row, the probability that a draw is at most that row in every column.

        Parameters
        ----------
        X : array_like or DataFrame
            As in `logpdf`. Entries may be infinite.

        Returns
        -------
        ndarray
            Shape (n,). Each value is a ratio of two masses, and is found as `mass` is.
        """
        table = self._points(X)
        d = len(self.mean)
        if self._mass.log == -math.inf:
            raise EmptyError
        out = np.empty(table.n)
        for rows in table.chunks():
            x = table.read(rows)
            with self._open(np.random.default_rng(self._seed)) as truncation:
                if d == 1 and (along := truncation.cdf_on_line(x[:, 0])) is not None:
                    out[rows] = along
                    continue
                logs = truncation.log_masses_below(x, self._rtol)
            out[rows] = np.exp(np.minimum(logs - self._mass.log, 0))
        return out

    def mass(self) -> float:
        """Return the probability of the region under N(mean, cov). It is 0 for an empty one."""
        return math.exp(self._mass.log)

    def log_mass(self) -> float:
        """Return the log of `mass`, which does not underflow, and keeps the digits of a mass near 1."""
        return self._mass.log

    def log_mass_error(self) -> float:
        """Return one standard error of `log_mass`, which is the relative error of `mass`; 0 where it is exact."""
        return self._mass.error

    def moments(self) -> MeanAndCov:
        """Return the named pair ``(mean, cov)`` of the truncated distribution."""
        return self._moments

    @lazy
    def _program(self) -> Program:
        return self.region._program(len(self.mean), self._names)

    @lazy
    def _colour(self) -> Array:
        return la.root(self.cov)

    @lazy
    def _white(self) -> Array:
        return la.left_inverse(self._colour) if self._colour.size else self._colour.T

    @lazy
    def _precision(self) -> Array:
        return read_only(self._white.T @ self._white)

    @lazy
    def _log_normaliser(self) -> float:
        rank = self._colour.shape[1]
        return (rank * math.log(2 * math.pi) + (rank and la.log_determinant(self._colour))) / 2 + self._mass.log

    @lazy
    def _mass(self) -> LogMass:
        with self._open(np.random.default_rng(self._seed)) as truncation:
            return truncation.log_mass(self._rtol)

    @lazy
    def _moments(self) -> MeanAndCov:
        with self._open(np.random.default_rng(self._seed)) as truncation:
            mean, cov = truncation.moments()
        return MeanAndCov(read_only(mean), read_only(la.symmetric(cov)))

    def _points(self, X: object) -> Table:
        table = as_table(X, point=len(self.mean))
        if table.d != len(self.mean):
            raise ValueError(f"the distribution has dimension {len(self.mean)}, but the points have {table.d}")
        return table.conformed(self._names)

    @property
    def _findings(self) -> Findings:
        return Findings(self._hint, self._outer, self._active, self._fitted_mass)

    def _open(self, rng: np.random.Generator) -> AbstractContextManager[Truncation]:
        return Truncation.opened(self.mean, self.cov, self._program, self._findings, rng, self._workers)

    def __repr__(self) -> str:
        return f"TruncatedNormal(mean={self.mean!r}, cov={self.cov!r}, region={self.region!r})"
