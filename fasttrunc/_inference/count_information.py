"""What a count of the lost rows adds to the information, by the formulas of `_estimate.count`."""

from typing import NamedTuple, Self

import numpy as np
from scipy import special

from .._base import linalg as la
from .._base.types import Array
from .._estimate.by_moments.information import Information
from .._estimate.count import RESOLVED, RESOLVED_EXACTLY, Count, Counted, MassTerm
from .._estimate.family import Family
from .._frame.model import Model, join
from .._frame.subspace import Subspace
from .._moments import Moments


class CountInformation(NamedTuple):
    """At the maximum, in the frame of `model`. `gradient` is γ, as a step."""

    model: Model
    binomial: Count
    log_odds: float
    gradient: Array

    @classmethod
    def of(cls, counted: Counted, data: Moments, space: Subspace, model: Model, family: Family) -> Self:
        """A zero score gives γ without any draws: it is (t̄ − E t)/(R·α), where E is that of the whole normal."""
        count = Count(counted.n_outside / data.n)
        cov = model.white @ space.restrict_cov(data.cov) @ model.white.T
        difference = join(model.to_y(space.restrict(data.mean)), la.symmetric(cov)) - model.moments
        gradient = family.project(difference, model) / (count.ratio * special.expit(counted.log_odds))
        return cls(model, count, counted.log_odds, gradient)

    def added(self, information: Information, excess: Array) -> Array:
        """From the `excess` of H⁻¹ to that of (H + E)⁻¹, by Woodbury's identity. γ must lie in the features' span."""
        size = len(information.values)
        steps = [information.to_step(unit) for unit in np.eye(size)]
        gradient = information.coordinates(self.gradient)[:size]
        lost = special.expit(-self.log_odds)
        extra = self.binomial.curvature(self.log_odds) * np.outer(gradient, gradient)
        if lost >= (RESOLVED_EXACTLY if information.effective == np.inf else RESOLVED):
            own = np.diag(information.values)
            term = MassTerm.of(self.binomial, float(special.log_expit(self.log_odds)))
            extra = term.information(own, self.model.covariance_of(steps), lost * gradient) - own
        overlap = np.array([information.coordinates(step) for step in steps]).T
        solved = np.eye(len(excess), size) + excess @ overlap
        return la.symmetric(
            excess - solved @ np.linalg.solve(np.eye(size) + extra @ overlap.T @ solved, extra @ solved.T)
        )
