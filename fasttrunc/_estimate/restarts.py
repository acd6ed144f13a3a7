"""The majority rule: keep a run that is close to more than half of the others."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from .._base.types import Array
from .objective import P
from .outcome import Outcome, StoppingRule

_AGREED = 4  # times `tol`: two runs differ by √2 of it, and by more along a single direction


def most_central(distances: Array) -> tuple[int, float]:
    """Return the run with the least distance to more than half of the others, and that distance."""
    reach = np.sort(distances, axis=1)[:, min((len(distances) - 1) // 2 + 1, len(distances) - 1)]
    return int(reach.argmin()), float(reach.min())


def settle(
    outcomes: Sequence[Outcome[P]], rule: StoppingRule, distance: Callable[[Outcome[P], P], float] | None = None
) -> Outcome[P]:
    """Choose among independent runs. Converged ones must be a majority, and agree within their errors.

    `distance` is the mean square from a run's estimate to another. By default its last quadratic gives that.
    """
    usual = max((o.status for o in outcomes), key=lambda s: (sum(o.status == s for o in outcomes), s != "converged"))
    alike = [o for o in outcomes if o.status == usual]
    if usual != "converged" or len(outcomes) == 1:
        return min(alike, key=lambda outcome: outcome.error)
    squares = np.array([[(distance or _by_quadratic)(a, b.parameters) for b in alike] for a in alike])
    best, reach = most_central(np.sqrt(rule.n * squares))
    if 2 * len(alike) > len(outcomes) and reach <= _AGREED * rule.tol:
        return alike[best]
    reason = f"the {len(outcomes)} restarts disagree, by {reach:.2g} standard errors. Raise max_draws, or lower tol"
    return replace(alike[best], status="budget", error=max(reach, alike[best].error), reason=reason)


def _by_quadratic(outcome: Outcome[P], other: P) -> float:
    assert outcome.last is not None
    return outcome.last.quadratic.distance(outcome.parameters, other)
