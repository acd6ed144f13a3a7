"""What a count of the unrecorded rows adds to the truncated log-likelihood: a binomial term in the region's mass α.

With R rows lost for each one recorded, that is log α + R·log(1 − α), which is concave in the log odds ℓ of α. The
gradient of ℓ is γ = E_in t − E_out t, and its Hessian is Var_in t − Var_out t. So for each recorded row,

    score = t̄ − E_in t + μγ,    information = Var_in t + wγγᵀ + μ(Var_out t − Var_in t),

where μ and −w are the term's first two derivatives in ℓ. Only the inside needs integrating, since the whole normal's
covariance F is known: Var_out t − Var_in t = (F − Var_in t)/(1 − α) − αγγᵀ.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from .._base import linalg as la
from .._base.types import Array
from .._kernels.censored import count_term

NOTHING_OUTSIDE = "n_outside says that rows were lost, but the region records every row: give the region that lost them"
# The least 1 − α at which draws give Var_out t from that difference. Below it the last term of the information is left
# out, and then μ is about as small.
RESOLVED = 1e-2
RESOLVED_EXACTLY = 1e-7  # the same, for an exact integral
# The `discord` between the count and the rows that chance explains: four standard errors, or one fit in 15,000.
CHANCE = 16.0
NO_MISS = 0.5  # if no draw has missed the region, so many are taken to have


class MassTerm(NamedTuple):
    """What the mass a of a region adds to one row's untruncated log-likelihood: h(log a), with two derivatives.

        h(x) = −x                 with no count;
        h(x) = R·log(1 − eˣ)      with a count, if the region is where rows were recorded;
        h(x) = R·x                with a count, if the region is where rows were lost.

    With the statistics t, the gradient of log a is d = E_region t − E_all t.
    """

    value: float
    slope: float
    bend: float

    @classmethod
    def of(cls, count: "Count | None", log_mass: float, *, outside: bool = False) -> "MassTerm":
        """The region is where rows were recorded, unless it is the `outside`."""
        if count is None:
            return cls(-log_mass, -1.0, 0.0)
        if outside and log_mass < 0:
            return cls(count.ratio * log_mass, count.ratio, 0.0)
        return cls(*count_term.py_func(count.ratio, log_mass))

    def expected(self, in_region: Array, in_all: Array) -> Array:
        """What the score takes away from the data's statistics, given their expectations."""
        return (1 + self.slope) * in_all - self.slope * in_region

    def information(self, in_region: Array, in_all: Array, gradient: Array) -> Array:
        """The observed information, given the covariances of the statistics and the gradient d."""
        return self.expected(in_region, in_all) - self.bend * np.outer(gradient, gradient)


class Count(NamedTuple):
    """The binomial term, for `ratio` = R."""

    ratio: float

    def multiplier(self, log_odds: float) -> float:
        """μ, which is 0 where α is the share of the rows that were recorded."""
        return float(special.expit(-log_odds) - self.ratio * special.expit(log_odds))

    def curvature(self, log_odds: float) -> float:
        """That is w."""
        return float((1 + self.ratio) * special.expit(log_odds) * special.expit(-log_odds))

    def balanced(self, log_odds: float, variance: float) -> float:
        """The ℓ that maximises the term, less (ℓ − log_odds)²/(2·variance), which stands for what the rows say."""
        low, high = sorted((log_odds, -math.log(self.ratio)))
        return optimize.brentq(lambda x: x - log_odds - variance * self.multiplier(x), low - 1, high + 1, xtol=1e-15)


class RowsAlone(NamedTuple):
    """The log odds of the mass as the rows would have them without the count: one Newton step from the estimate.

    `variance` is for one row. It is γᵀH⁻¹γ, for the rows' own information H, plus n times that of any simulation.
    """

    log_odds: float
    variance: float

    @classmethod
    def of(
        cls, log_odds: float, gradient: Array, score: Array, information: Array, errors: Array | None = None
    ) -> "RowsAlone | None":
        """From γ, and one row's own score and information; None if that is not definite.

        The squares of the rows of `errors` add up to n times the variance of the score.
        """
        if not len(score) or (inverse := la.definite_inverse(information.astype(np.float64))) is None:
            return None
        normal = inverse @ gradient
        noise = 0.0 if errors is None else np.sum((errors @ normal) ** 2)
        return cls(log_odds + float(normal @ score), float(normal @ gradient + noise))

    def discord(self, n: float, n_outside: float, error: float) -> float:
        """The score statistic for a mass that is free of the normal: χ² with one degree of freedom, if the model holds.

        The rows' likelihood is taken as quadratic in ℓ, and the count's is kept whole. `error` is the fit's `mc_error`.
        """
        if not (n_outside and math.isfinite(self.log_odds + self.variance)):
            return math.nan
        count = Count(n_outside / n)
        balanced = count.balanced(self.log_odds, self.variance)
        of_rows = (balanced - self.log_odds) ** 2 / (self.variance or math.inf)
        return n * float(deviance(count.ratio, balanced) + of_rows) / (1 + error**2)


class Counted(NamedTuple):
    """What a result keeps of a count: the rows that were lost, and the log odds of the mass as its fit found them."""

    n_outside: float
    log_odds: float
    discord: float = math.nan  # as in `RowsAlone`; NaN if it was not tested

    @property
    def pvalue(self) -> float:
        """Of the test that the rows agree with the count."""
        return float(special.chdtrc(1, max(self.discord, 0.0)))

    def disagreement(self, n: float) -> str:
        """What to tell the user, if they do not."""
        return (
            f"n_outside says that {100 * self.n_outside / (n + self.n_outside):.3g}% of the rows were lost, and the "
            f"recorded rows disagree, by {math.sqrt(self.discord):.3g} standard errors. Check the count and the "
            "region. If you trust them, the normal model is in doubt. A fit without n_outside is then the more "
            "exposed, since it has only the normal's shape to go by"
        )


def deviance(ratio: Array | float, log_odds: Array | float) -> Array:
    """Twice what the binomial term lacks of its maximum, which is at ℓ = −log R. Both may be arrays."""
    best = -np.log1p(ratio) - ratio * np.log1p(1 / ratio)
    return 2 * (best - special.log_expit(log_odds) - ratio * special.log_expit(-log_odds))


def log_odds_of(log_mass: float) -> float:
    """For a mass below 1."""
    return log_mass - math.log(-math.expm1(log_mass))
