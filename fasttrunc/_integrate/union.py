"""A region that is a union of disjoint pieces, each with its own integrator."""

import contextlib
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from .._base import linalg as la
from .._base.types import Array
from .._frame.model import Model
from .interface import Integral, Integrator, LogMass, Request, Sampler
from .simulation import EmptyError, Simulation

_NEGLIGIBLE = 0.01  # of the error wanted: the pieces whose bounds add up to less are left out of the mass
_MOMENTS_ERROR = 1e-4  # in standard deviations
_FIRST_LOOK = 0.02  # the share of the work that a first look at the moments gets
_ROUGH = 0.03  # the relative error of a first look at each piece, which decides its share of the work


class Union(Integrator):
    """Every integral is the pieces' own, weighted by their masses. With no pieces, the region is empty."""

    def __init__(self, simulation: Simulation, model: Model, pieces: Sequence[Integrator]) -> None:
        super().__init__(simulation, model)
        self._pieces = pieces
        self.exact = all(piece.exact for piece in pieces)

    def integrate(self, model: Model, request: Request) -> Integral:
        """The pieces' nodes, put together. Pieces that need draws are better served as one region, by `MonteCarlo`."""
        assert self.exact
        rules = []
        for piece in self._pieces:
            with contextlib.suppress(EmptyError):
                rules.append(piece.integrate(model, request))
        if not rules:
            raise EmptyError
        logs = np.array([rule.log_mass for rule in rules])
        shares = special.softmax(logs)
        weights = [rule.weights * (share / rule.weights.sum()) for rule, share in zip(rules, shares, strict=True)]
        nodes = np.concatenate([rule.sample for rule in rules])
        return Integral.of_nodes(nodes, np.concatenate(weights), float(special.logsumexp(logs)))

    def sampler(self) -> Sampler:
        return UnionSampler([piece.sampler() for piece in self._pieces], self.simulation.rng)

    def mass(self, rtol: float, work: float) -> LogMass:
        """A piece with a share s of the mass gets s of the work, and needs only the error rtol/√s."""
        masses: dict[Integrator, LogMass] = {}
        total = -math.inf
        ranked = self._ranked()
        for i, (log_bound, piece) in enumerate(ranked):
            if log_bound + math.log(len(ranked) - i) < total + math.log(_NEGLIGIBLE * rtol):
                break
            masses[piece] = piece.mass(_ROUGH, work / len(ranked))
            total = float(np.logaddexp(total, masses[piece].log))
        if total == -math.inf:
            return LogMass(-math.inf, 0.0)
        for piece, (log, error) in masses.items():
            if log > -math.inf and error * math.exp((log - total) / 2) > rtol:
                masses[piece] = piece.mass(rtol * math.exp((total - log) / 2), work * math.exp(log - total))
        logs, errors = np.array(list(masses.values())).T
        total = float(special.logsumexp(logs))
        return LogMass(total, float(np.linalg.norm(np.exp(logs - total) * errors)))

    def moments(self, work: float) -> tuple[Array, Array]:
        """A piece counts by what it adds to them: a slight one far away can hold most of a variance."""
        ranked = self._ranked()
        model = self.model
        parts: dict[Integrator, _Component] = {}
        slight = -math.inf
        for i, (log_bound, piece) in enumerate(ranked):
            if log_bound + math.log((len(ranked) - i) * (model.rank - 4 * log_bound)) < slight:
                break
            log = piece.mass(_ROUGH, work / (2 * len(ranked))).log
            if log > -math.inf:
                parts[piece] = _Component(log, *piece.moments(work * _FIRST_LOOK / len(ranked)))
                if len(parts).bit_count() == 1:  # the whole changes slowly, so it is pooled seldom
                    slight = _slight(model, _pooled(parts.values()))
        if not parts:
            raise EmptyError
        whole = _pooled(parts.values())
        for piece, part in parts.items():
            if (influence := _influence(part, whole)) > _MOMENTS_ERROR / (len(parts) * _ROUGH):
                rtol = _MOMENTS_ERROR / math.sqrt(influence)
                log = piece.mass(rtol, work * influence).log if len(parts) > 1 else 0.0
                parts[piece] = _Component(log, *piece.moments(work * influence))
        return _pooled(parts.values())[1:]

    def _ranked(self) -> list[tuple[float, Integrator]]:
        """The pieces that may hold anything, with the logs of bounds on their masses, the largest first."""
        bounded = [(piece.sampler().log_bound, piece) for piece in self._pieces]
        return sorted((pair for pair in bounded if pair[0] > -math.inf), key=lambda pair: -pair[0])


class UnionSampler(Sampler):
    """Attempts fall on each piece in proportion to its bound, so the draws are exact if the pieces' are."""

    def __init__(self, pieces: Iterable[Sampler], rng: np.random.Generator) -> None:
        self._pieces = [piece for piece in pieces if piece.log_bound > -math.inf]
        self._rng = rng

    @property
    def log_bound(self) -> float:
        return float(special.logsumexp([-math.inf, *self._bounds()]))

    def expect(self, size: int) -> None:
        if not self._pieces:
            raise EmptyError
        for piece, share in zip(self._pieces, special.softmax(self._bounds()), strict=True):
            if size * share > _NEGLIGIBLE**2:
                piece.expect(math.ceil(size * share))
        if self.log_bound == -math.inf:
            raise EmptyError

    def attempt(self, count: int) -> Array:
        counts = self._rng.multinomial(count, special.softmax(self._bounds())).tolist()
        draws = [piece.attempt(each) for piece, each in zip(self._pieces, counts, strict=True) if each]
        return self._rng.permutation(np.concatenate(draws))

    def _bounds(self) -> list[float]:
        return [piece.log_bound for piece in self._pieces]


class _Component(NamedTuple):
    """The log of a piece's mass, and its moments."""

    log: float
    mean: Array
    cov: Array


def _pooled(parts: Iterable[_Component]) -> _Component:
    logs, means, covs = map(np.array, zip(*parts, strict=True))
    shares = special.softmax(logs)  # so that a far mean does not swamp a small spread
    origin = means[logs.argmax()]
    shift = shares @ (means - origin)
    offsets = means - origin - shift
    cov = np.tensordot(shares, covs, 1) + (offsets.T * shares) @ offsets
    return _Component(float(special.logsumexp(logs)), origin + shift, cov)


def _influence(part: _Component, whole: _Component) -> float:
    """A piece's share of the mass; or of the variance along some direction, if that is larger."""
    white = la.left_inverse(la.root(whole.cov))
    offset = white @ (part.mean - whole.mean)
    largest = np.linalg.eigvalsh(white @ part.cov @ white.T + np.outer(offset, offset))[-1]
    return math.exp(part.log - whole.log) * max(float(largest), 1.0)


def _slight(model: Model, whole: _Component) -> float:
    """The log of a piece's mass times its mean squared distance, below which it cannot change these moments.

    A piece of mass α lies at a squared distance of at most about r − 4·log α, if `model` is N(0, I) in its frame.
    """
    mean = model.to_y(whole.mean)
    least = max(float(np.linalg.eigvalsh(model.white @ whole.cov @ model.white.T)[0]), 1e-300)
    return whole.log + math.log(_NEGLIGIBLE * _MOMENTS_ERROR * least / (2 + 2 * mean @ mean))
