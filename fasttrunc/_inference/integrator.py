"""What each way of integrating a truncated normal offers, and the mixture of several over disjoint pieces."""

import math
import warnings
from typing import NamedTuple

import numpy as np
from scipy import special

from .._base.types import Array
from .._sources.batch import EmptyError
from .._warnings import ConvergenceWarning

_NEGLIGIBLE = 0.01  # of the error wanted: the pieces whose bounds add up to less are left out of the mass
_ROUGH = 0.03  # the relative error of a first look at each piece, which decides its share of the work


class Estimate(NamedTuple):
    """The log of a mass, and one standard error of it."""

    log: float
    error: float


def warn_inexact(share: float, region: str) -> None:
    """For a shape whose draws are usually exact."""
    warnings.warn(
        f"tilting accepts only {share:.0e} of its proposals in this {region}. The draws are resampled by "
        "weight and then moved by short Markov chains, so they are approximate, and not independent",
        ConvergenceWarning,
        stacklevel=3,
    )


class Integrator:
    """A normal on one region, in the coordinates that the region depends on. `work` is as in `costs`."""

    @property
    def log_bound(self) -> float:
        """The log of the mass over the chance that one attempt at a draw succeeds."""
        raise NotImplementedError

    def mass(self, rtol: float, work: float) -> Estimate:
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

    def __init__(self, pieces: list[Integrator], rng: np.random.Generator) -> None:
        self._pieces, self._rng = [piece for piece in pieces if piece.log_bound > -math.inf], rng

    @property
    def log_bound(self) -> float:
        return float(special.logsumexp([-math.inf, *self._bounds()]))

    def mass(self, rtol: float, work: float) -> Estimate:
        if not self._pieces:
            return Estimate(-math.inf, 0.0)
        logs, errors = np.array(list(self._masses(rtol, work).values())).T
        total = float(special.logsumexp(logs))
        return Estimate(total, float(np.linalg.norm(np.exp(logs - total) * errors)) if total > -math.inf else 0.0)

    def moments(self, work: float) -> tuple[Array, Array]:
        if not self._pieces:
            raise EmptyError
        masses = self._masses(1e-4, work)
        shares = special.softmax([mass.log for mass in masses.values()])
        each = [(share, *piece.moments(work * share)) for piece, share in zip(masses, shares, strict=True) if share]
        origin = max(each, key=lambda entry: entry[0])[1]  # so that a far mean does not swamp a small spread
        shift = sum(share * (mean - origin) for share, mean, _ in each)
        spread = sum(share * (cov + np.outer(mean - origin, mean - origin)) for share, mean, cov in each)
        return origin + shift, spread - np.outer(shift, shift)

    def expect(self, size: int) -> None:
        if not self._pieces:
            raise EmptyError
        for piece, share in zip(self._pieces, special.softmax(self._bounds()), strict=True):
            if size * share > _NEGLIGIBLE**2:
                piece.expect(math.ceil(size * share))

    def attempt(self, count: int) -> Array:
        counts = self._rng.multinomial(count, special.softmax(self._bounds())).tolist()
        draws = [piece.attempt(each) for piece, each in zip(self._pieces, counts, strict=True) if each]
        return self._rng.permutation(np.concatenate(draws))

    def _bounds(self) -> list[float]:
        return [piece.log_bound for piece in self._pieces]

    def _masses(self, rtol: float, work: float) -> dict[Integrator, Estimate]:
        """A piece with a share s of the mass gets s of the work, and needs only the error rtol/√s."""
        rough: dict[Integrator, Estimate] = {}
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
