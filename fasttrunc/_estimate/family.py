"""Which parameters are free, as a subspace of steps."""

from enum import Enum
from typing import TypeVar

import numpy as np

from .._base.types import Array
from .._frame.model import Model, bordered

T = TypeVar("T")


class Family(Enum):
    """The free parameters."""

    BOTH = "both"
    MEAN = "mean"
    COV = "cov"

    @classmethod
    def of(cls, known_mean: Array | None, known_cov: Array | None) -> "Family | None":
        """None if everything is known."""
        if known_mean is None:
            return cls.BOTH if known_cov is None else cls.MEAN
        return cls.COV if known_cov is None else None

    def size(self, rank: int) -> int:
        """How many there are."""
        return sum(self.fitted(rank, rank * (rank + 1) // 2))

    def fitted(self, of_mean: T, of_cov: T) -> list[T]:
        """Keep the item for the mean if the mean is fitted, and likewise the item for the covariance."""
        if self is Family.BOTH:
            return [of_mean, of_cov]
        return [of_mean if self is Family.MEAN else of_cov]

    def among_features(self, rank: int) -> slice:
        """Where they stand among all the features, of which the linear ones come first."""
        return slice(rank if self is Family.COV else 0, rank if self is Family.MEAN else None)

    def origin(self, model: Model) -> Array:
        """The point about which a change of precision leaves the fixed parameters alone."""
        return model.nu / model.t if self is Family.COV else np.zeros(model.rank)

    def project(self, steps: Array, model: Model) -> Array:
        """Project a step, or a stack of them, orthogonally onto those that are allowed."""
        if self is Family.BOTH:
            return steps
        steps = steps.copy()
        border = steps[..., 0, 1:]
        body = steps[..., 1:, 1:]
        if self is Family.MEAN:
            body[:] = 0
        else:  # the mean stays put if border + body·mean = 0
            mean = self.origin(model)
            multiplier = self.multiplier(border + body @ mean, mean)
            border -= multiplier
            body -= multiplier[..., :, None] * mean + mean[:, None] * multiplier[..., None, :]
            steps[..., 1:, 0] = border
        return steps

    @staticmethod
    def multiplier(miss: Array, mean: Array) -> Array:
        """The multiplier of the constraint that holds the mean, for a step that misses it by this much."""
        length = mean @ mean
        return (miss - (miss @ mean)[..., None] * mean / (1 + 2 * length)) / (1 + length)

    def completed(self, border: Array, body: Array, model: Model) -> Array:
        """The allowed step with this body, and this border if it is free."""
        return bordered(0.0, -body @ self.origin(model) if self is Family.COV else border, body)
