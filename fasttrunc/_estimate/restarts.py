"""The majority rule: keep a run that is close to more than half of the others."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from .._base.types import Array
from .by_moments.information import SITES
from .outcome import Outcome, StoppingRule, Verdict

T = TypeVar("T", bound=Verdict)

_AGREED = 4  # times `tol`: two runs differ by √2 of it, and by more along a single direction


def most_central(distances: Array) -> tuple[int, float]:
    """Return the run with the least distance to more than half of the others, and that distance."""
    reach = np.sort(distances, axis=1)[:, min((len(distances) - 1) // 2 + 1, len(distances) - 1)]
    return int(reach.argmin()), float(reach.min())


def settle(outcomes: Sequence[Outcome], rule: StoppingRule) -> Outcome:
    """Choose among independent runs of the batched solver."""
    return agreed(outcomes, rule, lambda alike: _distances(alike, rule))


def agreed(outcomes: Sequence[T], rule: StoppingRule, distances: Callable[[list[T]], Array]) -> T:
    """Converged runs must be a majority, and agree within their errors, by `distances` in standard errors."""
    usual = max((o.status for o in outcomes), key=lambda s: (sum(o.status == s for o in outcomes), s != "converged"))
    alike = [o for o in outcomes if o.status == usual]
    if usual != "converged" or len(outcomes) == 1:
        return min(alike, key=lambda outcome: outcome.error)
    best, reach = most_central(distances(alike))
    if 2 * len(alike) > len(outcomes) and reach <= _AGREED * rule.tol:
        return alike[best]
    reason = f"the {len(outcomes)} restarts disagree, by {reach:.2g} standard errors. Raise max_draws, or lower tol"
    return replace(alike[best], status="budget", error=max(reach, alike[best].error), reason=reason)


def _distances(outcomes: Sequence[Outcome], rule: StoppingRule) -> Array:
    """Root mean square distances in standard errors, by the first run's curvature."""
    frame, information = outcomes[0].measured, outcomes[0].information
    assert frame is not None and information is not None
    steps = [frame.step_to(outcome.model) for outcome in outcomes]
    squares = [[information.mean_squares(a - b, information.coordinates(a - b)) for a in steps] for b in steps]
    shares = np.array(information.counts) * [kind != SITES for kind in range(3)]  # the sites are among the rest
    return np.sqrt(rule.n * np.array(squares) @ shares / shares.sum())
