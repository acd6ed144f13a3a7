"""What each way of integrating a truncated normal offers, and the mixture of several over disjoint pieces."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import special

from .._base import linalg as la
from .._base.types import Array
from .._frame.model import Model
from .interface import EmptyError

_NEGLIGIBLE = 0.01  # of the error wanted: the pieces whose bounds add up to less are left out of the mass
_MOMENTS_ERROR, _FIRST_LOOK = 1e-4, 0.02  # in standard deviations; and the share of the work that a first look gets
_ROUGH = 0.03  # the relative error of a first look at each piece, which decides its share of the work


class LogMass(NamedTuple):
    """The log of a mass, and one standard error of it."""

    log: float
    error: float


class Integrator:
    """A normal on one region, in the coordinates that the region depends on. `work` is as in `costs`."""

    why_inexact = "the region is too rare for rejection, and has no shape that exact draws could follow"

    @property
    def log_bound(self) -> float:
        """The log of the mass over the chance that one attempt at a draw succeeds."""
        raise NotImplementedError

    def mass(self, rtol: float, work: float) -> LogMass:
        """To a relative error `rtol`, or as near as this much work comes."""
        raise NotImplementedError

    def moments(self, work: float) -> tuple[Array, Array]:
        """The mean and covariance after truncation."""
        raise NotImplementedError

    def expect(self, size: int) -> None:
        """Prepare for about this many draws. It may change `log_bound`."""

    def attempt(self, count: int) -> Array:
        """The draws that come of this many attempts."""
        raise NotImplementedError


class Mixture(Integrator):
    """Disjoint pieces. Attempts fall on each in proportion to its bound, so the draws are exact if the pieces' are."""

    def __init__(self, pieces: list[Integrator], model: Model, rng: np.random.Generator) -> None:
        """`model` is N(0, I) in its frame."""
        self._pieces = [piece for piece in pieces if piece.log_bound > -math.inf]
        self._model = model
        self._rng = rng

    @property
    def log_bound(self) -> float:
        return float(special.logsumexp([-math.inf, *self._bounds()]))

    def mass(self, rtol: float, work: float) -> LogMass:
        if not self._pieces:
            return LogMass(-math.inf, 0.0)
        logs, errors = np.array(list(self._masses(rtol, work).values())).T
        total = float(special.logsumexp(logs))
        return LogMass(total, float(np.linalg.norm(np.exp(logs - total) * errors)) if total > -math.inf else 0.0)

    def moments(self, work: float) -> tuple[Array, Array]:
        """A piece counts by what it adds to them: a slight one far away can hold most of a variance."""
        ranked, parts = sorted(self._pieces, key=lambda piece: -piece.log_bound), dict[Integrator, _Part]()
        slight = -math.inf
        for i, piece in enumerate(ranked):
            if piece.log_bound + math.log((len(ranked) - i) * (self._model.rank - 4 * piece.log_bound)) < slight:
                break
            log = piece.mass(_ROUGH, work / (2 * len(ranked))).log
            if log > -math.inf:
                parts[piece] = _Part(log, *piece.moments(work * _FIRST_LOOK / len(ranked)))
                if len(parts).bit_count() == 1:  # the whole changes slowly, so it is pooled seldom
                    slight = self._slight(_pooled(parts.values()))
        if not parts:
            raise EmptyError
        whole = _pooled(parts.values())
        for piece, part in parts.items():
            if (influence := _influence(part, whole)) > _MOMENTS_ERROR / (len(parts) * _ROUGH):
                log = piece.mass(_MOMENTS_ERROR / math.sqrt(influence), work * influence).log if len(parts) > 1 else 0.0
                parts[piece] = _Part(log, *piece.moments(work * influence))
        return _pooled(parts.values())[1:]

    def _slight(self, whole: "_Part") -> float:
        """The log of a piece's mass times its mean squared distance, below which it cannot change these moments.

        A piece of mass α lies at a squared distance of at most about r − 4·log α, in the normal's own units.
        """
        white, mean = self._model.white, self._model.to_y(whole.mean)
        least = max(float(np.linalg.eigvalsh(white @ whole.cov @ white.T)[0]), 1e-300)
        return whole.log + math.log(_NEGLIGIBLE * _MOMENTS_ERROR * least / (2 + 2 * mean @ mean))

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

    def _masses(self, rtol: float, work: float) -> dict[Integrator, LogMass]:
        """A piece with a share s of the mass gets s of the work, and needs only the error rtol/√s."""
        rough: dict[Integrator, LogMass] = {}
        total, ranked = -math.inf, sorted(self._pieces, key=lambda piece: -piece.log_bound)
        for i, piece in enumerate(ranked):
            if piece.log_bound + math.log(len(ranked) - i) < total + math.log(_NEGLIGIBLE * rtol):
                break
            rough[piece] = piece.mass(_ROUGH, work / len(ranked))
            total = float(np.logaddexp(total, rough[piece].log))
        for piece, (log, error) in rough.items():
            if log > -math.inf and error * math.exp((log - total) / 2) > rtol:
                rough[piece] = piece.mass(rtol * math.exp((total - log) / 2), work * math.exp(log - total))
        return rough


class _Part(NamedTuple):
    """The log of a piece's mass, and its moments."""

    log: float
    mean: Array
    cov: Array


def _pooled(parts: Iterable[_Part]) -> _Part:
    logs, means, covs = map(np.array, zip(*parts, strict=True))
    shares, origin = special.softmax(logs), means[logs.argmax()]  # so that a far mean does not swamp a small spread
    shift = shares @ (means - origin)
    offsets = means - origin - shift
    cov = np.tensordot(shares, covs, 1) + (offsets.T * shares) @ offsets
    return _Part(float(special.logsumexp(logs)), origin + shift, cov)


def _influence(part: _Part, whole: _Part) -> float:
    """A piece's share of the mass; or of the variance along some direction, if that is larger."""
    white = la.left_inverse(la.root(whole.cov))
    offset = white @ (part.mean - whole.mean)
    largest = np.linalg.eigvalsh(white @ part.cov @ white.T + np.outer(offset, offset))[-1]
    return math.exp(part.log - whole.log) * max(float(largest), 1.0)
