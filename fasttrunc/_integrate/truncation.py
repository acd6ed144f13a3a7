"""Computations on one truncated normal whose parameters are given: reduce, integrate, and undo."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._base.lazy import lazy
from .._base.runtime import Runner
from .._base.types import Array
from .._frame.model import Model
from .._frame.subspace import Subspace
from .._kernels.membership import OUTSIDE
from .._regions.embedding import ActiveSubspace
from .._regions.geometry import Bounds
from .._regions.pieces import pieces_of
from .._regions.program import Cut, Program
from . import costs
from .choice import by_searching, by_structure, exact_integrator
from .detect.outer_polytope import declared
from .interface import Integrator, LogMass, Sampler
from .monte_carlo.adaptive import MonteCarlo
from .monte_carlo.locate import LostError
from .polytope.boxes import MOST_COLUMNS, box_masses
from .polytope.convex import PolytopeIntegrator
from .simulation import ExhaustedError, OuterPolytope, Simulation

_BUDGET = 3e9  # oracle calls times the dimension and ten, so that a refusal comes within seconds
_GOAL = 1e-6  # the variance that methods are chosen for, and that detected faces are verified to
_FIT_RTOL = 1e-3  # the least error sought of a fit's simulated mass: more would cost many times the fit
_NEAR_ONE = 0.95  # a mass above which the outside is measured instead
_ROUGH = 0.01  # the error of the first look that shows it
_OUTSIDE_RTOL = 2e-3  # the most that the outside may err
_EXACTLY_NEAR_ONE = 1 - 1e-6
_VALUES = 1 << 21  # drawn at a time
_PILOT = 256  # plain draws, before anything is known of the mass
_COMMON = 0.2  # a mass at which plain rejection beats any structure
_FAIR = 1e-3  # and one at which it beats approximate draws
_SPARE = 1.05  # attempts are this factor above those expected, since another round would cost more
_FEWEST = 12  # and this many are added
_PLAIN_WORK = 1e9
_MOST_BOXES = 64  # in a region whose `cdf` is found for all rows at once
_MISSES = 100  # draws in a row that rounding carries outside, before giving up


class Hint(NamedTuple):
    """Where the truncated distribution lies, roughly: its mean and covariance, and some rows inside."""

    mean: Array
    cov: Array
    examples: Array


class Findings(NamedTuple):
    """What a fit found out about its region, which spares its distribution a search."""

    hint: Hint | None = None
    outer: OuterPolytope | None = None
    active: ActiveSubspace | None = None
    mass: LogMass | None = None


class Truncation:
    """N(mean, cov) on a region, with the threads and the budget to integrate it. It is valid inside `opened`."""

    def __init__(self, mean: Array, cov: Array, found: Findings, simulation: Simulation) -> None:
        self._mean = mean
        self._cov = cov
        self._hint = found.hint
        self._outer = found.outer
        self._active = found.active
        self._fitted_mass = found.mass
        self._whole = simulation

    @classmethod
    @contextmanager
    def opened(
        cls, mean: Array, cov: Array, program: Program, found: Findings,
        rng: np.random.Generator, workers: int | None,
    ) -> Iterator["Truncation"]:  # fmt: skip
        """Set up for the length of a `with` block."""
        with Runner(workers) as runner:
            budget = _BUDGET / (len(mean) + 10)
            nothing = np.empty((0, len(mean)))
            simulation = Simulation(program.compile(), runner, rng, budget, _GOAL, nothing, capped=False)
            yield cls(mean, cov, found, simulation)

    def log_mass(self, rtol: float) -> LogMass:
        """A built-in region that holds nearly everything is measured by its outside, so that 1 − mass is right too."""
        program = self._whole.oracle.program
        if self._hint and not self._structured:
            return self._fitted_mass or self._integrator.mass(max(rtol, _FIT_RTOL), costs.ANSWER)
        if not program.built_in:
            return self._integrator.mass(rtol, costs.INTEGRAL)
        may_be_near_one = self._integrator.exact or self._sampler.log_bound > math.log(_NEAR_ONE)
        rough = self._integrator.mass(max(rtol, _ROUGH), costs.INTEGRAL) if may_be_near_one else None
        if rough is None or rough.log < math.log(_NEAR_ONE if rough.error else _EXACTLY_NEAR_ONE):
            return rough if rough and rough.error <= rtol else self._integrator.mass(rtol, costs.INTEGRAL)
        whole = replace(self._whole, oracle=program.complement().compile())
        wanted = min(rtol / max(-rough.log, rough.error, 1e-300), _OUTSIDE_RTOL)
        try:
            log, error = Truncation(self._mean, self._cov, Findings(), whole)._integrator.mass(wanted, costs.INTEGRAL)
        except ExhaustedError:  # the outside is too slight to be found, and the mass is right without it
            return self._integrator.mass(rtol, costs.INTEGRAL)
        return LogMass(math.log1p(-math.exp(log)), error * math.exp(log) / -math.expm1(log))

    def log_masses_below(self, upper: Array, rtol: float) -> Array:
        """For each row, that of the part of the region where no column is above it; −inf where none is found."""
        sound = np.flatnonzero(~np.isnan(upper).any(1))
        logs = np.full(len(upper), np.nan)
        with np.errstate(divide="ignore"):
            logs[sound] = np.log(self._boxes_below(upper[sound], rtol))
        for i in sound[np.isnan(logs[sound])]:
            logs[i] = self._log_mass_below(upper[i], rtol)
        return logs

    def _boxes_below(self, upper: Array, rtol: float) -> Array:
        """Those masses, if the region is a union of boxes in a few columns; NaN where that does not give them."""
        d = len(self._mean)
        sd = np.sqrt(self._cov.diagonal())
        suits = 1 < d <= MOST_COLUMNS and sd.all()
        pieces = pieces_of(self._whole.oracle.program, _MOST_BOXES, flat=True) if suits else None
        if pieces is None or any(np.count_nonzero(piece.slabs.normals) > piece.slabs.count for piece in pieces):
            return np.full(len(upper), np.nan)
        total = np.zeros(len(upper))
        for slabs, _ in pieces:
            ends = np.full((2, d), [[-np.inf], [np.inf]])
            ends[:, slabs.normals.argmax(1)] = slabs.ends.T
            low = np.broadcast_to(ends[0], upper.shape)
            high = np.minimum(ends[1], upper)
            total += box_masses(self._cov / sd / sd[:, None], (low - self._mean) / sd, (high - self._mean) / sd, rtol)
        return total

    def _log_mass_below(self, upper: Array, rtol: float) -> float:
        program = self._whole.oracle.program
        d = len(upper)
        box = Cut(Bounds(np.full(d, -np.inf), upper), np.arange(d))
        onward = np.vstack([[1, OUTSIDE], program.next + (program.next >= 0)])
        whole = replace(self._whole, oracle=Program((box, *program.cuts), onward, d).compile())
        try:
            return Truncation(self._mean, self._cov, Findings(), whole).log_mass(rtol).log
        except LostError:
            return -math.inf

    def cdf_on_line(self, upper: Array) -> Array | None:
        """In one dimension, all the values at once; None if the region's profile is not known."""
        return self._structured.cdf(upper) if self._structured and self._own_space.whole else None

    def moments(self) -> tuple[Array, Array]:
        """The mean and covariance after truncation."""
        return self._space.extend(*self._integrator.moments(costs.INTEGRAL / 2))

    def located(self) -> tuple[Subspace, Model, Integrator]:
        """The normal, in a frame that whitens its truncated form or the data that it was fitted to; and an integrator.

        With no such data, the frame of an exact integrator is the normal's own.
        """
        if self._hint:
            space, simulation, model = self._fitted
        else:
            space, simulation, model = self._own_space, self._simulation, self._own_space.start
        if exact := exact_integrator(simulation, model):
            return space, model, exact
        simulation.outer = simulation.outer or declared(simulation)
        search = MonteCarlo(simulation, model, located=bool(self._hint), guarded=bool(self._hint)).searches[0]
        return space, search.model, search.integrator

    def variates(self, size: int, colour: Callable[[], Array]) -> Array:
        """Draws of x, whose untruncated form is mean + colour()·z."""
        rng = self._whole.rng
        out = np.empty((size, len(self._mean)))
        filled = 0
        misses = 0
        draws = self._reduced_variates(size)
        while filled < size:
            space, u = next(draws)
            x = u = u[: size - filled]
            if not space.whole:
                x = space.impose(self._mean + rng.standard_normal((len(u), colour().shape[1])) @ colour().T, u)
            inside = self._whole.oracle.contains(x)  # rounding can carry a point across the edge
            x = x if inside.all() else x[inside]
            out[filled : filled + len(x)] = x
            filled = filled + len(x)
            misses = 0 if len(x) else misses + bool(len(u))
            if misses > _MISSES:
                raise ExhaustedError("cannot sample: the region is thinner than float64 can resolve")
        return out

    @lazy
    def _own_space(self) -> Subspace:
        """Whitened by the normal itself."""
        return Subspace(self._whole.oracle, self._mean, self._cov, self._active)

    @lazy
    def _simulation(self) -> Simulation:
        space = self._own_space
        return replace(self._whole, oracle=space.oracle, examples=space.restrict(self._whole.examples))

    @lazy
    def _fitted(self) -> tuple[Subspace, Simulation, Model]:
        """As the fit had them: whitened by the hint."""
        assert self._hint is not None
        space = Subspace(self._whole.oracle, self._hint.mean, self._hint.cov, self._active)
        examples = space.restrict(self._hint.examples)
        simulation = replace(self._whole, oracle=space.oracle, examples=examples, outer=self._outer)
        model = space.start
        if model.rank:
            model = model.with_normal(space.restrict(self._mean), space.restrict_cov(self._cov))
        return space, simulation, model

    @lazy
    def _structured(self) -> Integrator | None:
        return by_structure(self._simulation, self._own_space.start)

    @property
    def _space(self) -> Subspace:
        """The coordinates of `_integrator`."""
        return self._own_space if self._structured or self._hint is None else self._fitted[0]

    @lazy
    def _integrator(self) -> Integrator:
        if self._structured:
            return self._structured
        if self._hint is None:
            return by_searching(self._simulation, self._own_space.start)
        _, simulation, model = self._fitted
        return MonteCarlo(simulation, model, guarded=True)

    @lazy
    def _sampler(self) -> Sampler:
        return self._integrator.sampler()

    def _reduced_variates(self, size: int) -> Iterator[tuple[Subspace, Array]]:
        """Blocks of draws of u without end, each with the space that defines its u."""
        if self._own_space.start.rank and not isinstance(self._structured, PolytopeIntegrator):
            yield from ((self._own_space, u) for u in self._plain(size))
        sampler = self._sampler
        most = max(_VALUES // max(self._own_space.start.rank, 1), 1)
        sampler.expect(size)
        tried = 0
        made = 0
        bound = None
        while True:
            count = min(math.ceil(_SPARE * (max(size, 1) * (tried + 1) / (made + 1) + _FEWEST)), most)
            u = sampler.attempt(count)
            tried = tried + count
            made = made + len(u)
            size = size - len(u)
            yield self._space, u
            before = bound
            bound = sampler.log_bound
            if before not in (None, bound):  # a piece has given up exact draws, so the share accepted is out of date
                tried = made = 0

    def _plain(self, size: int) -> Iterator[Array]:
        """Rejection, while the mass is common. Without structure: while it is fair, or the end is near."""
        model = self._own_space.start
        simulation = self._simulation
        r = model.rank
        tried = 0
        hits = 0
        affordable = _PLAIN_WORK / costs.plain_draw(r, r)

        def worthwhile() -> bool:
            if self._structured:
                return hits > _COMMON * tried or not tried
            return tried < affordable / 20 or hits > _FAIR * tried or size * tried < hits * affordable

        while worthwhile():
            rows = int(min(_VALUES // (4 * r) + 1, _PILOT + 1.2 * size * tried / (hits + 1)))
            u = model.to_x(simulation.rng.standard_normal((rows, model.rank)))
            thinning = simulation.rng.random(rows) if simulation.oracle.soft else 0.0
            u = u[simulation.oracle.probability(u) > thinning]
            tried = tried + rows
            hits = hits + len(u)
            yield u
