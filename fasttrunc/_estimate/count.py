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

NOTHING_OUTSIDE = "n_outside says that rows were lost, but the region records every row: give the region that lost them"
# The least 1 − α at which Var_out t is taken from that difference: by draws, and exactly. Below it the last term of the
# information is left out, and then μ is about as small.
RESOLVED = 1e-2, 1e-7
# Standard errors between the count and the fitted mass that chance explains. A right model passes them in under
# one fit in 15,000: in fewer still, since the fit has moved towards the count.
_CHANCE = 4.0


class Count(NamedTuple):
    """The binomial term, for `ratio` = R."""

    ratio: float

    def loglik(self, log_odds: float) -> float:
        """Its value."""
        return log_odds - (1 + self.ratio) * float(np.logaddexp(0, log_odds))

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


class Counted(NamedTuple):
    """What a result keeps of a count: the rows that were lost, and the log odds of the mass as its fit found them."""

    n_outside: float
    log_odds: float


def disagreement(n: float, n_outside: float, log_odds: float, error: float) -> str:
    """A warning, if the fitted mass cannot explain the count. That mass has a simulation `error`, in standard errors.

    The test is the binomial likelihood ratio. The mass stays off the count only as far as the rows hold it back.
    """
    counts = np.array([n, n_outside])
    share = counts / counts.sum()
    deviance = 2 * (special.xlogy(counts, share).sum() - counts @ special.log_expit([log_odds, -log_odds]))
    if not deviance > (_CHANCE * (1 + error)) ** 2:
        return ""
    return (
        f"n_outside says that {100 * share[1]:.3g}% of the rows were lost, and the recorded rows disagree: the fit, "
        f"which weighs both, has {100 * special.expit(-log_odds):.3g}%. The count or the region is wrong, or the "
        "population is not normal, and the estimate may be far off. Compare it with a fit without n_outside"
    )


def log_odds_of(log_mass: float) -> float:
    """For a mass below 1."""
    return log_mass - math.log(-math.expm1(log_mass))
