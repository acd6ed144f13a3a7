"""What the parameters are called, in tests and tables."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from .._data.design import Design
from .._estimate.family import Family


class Naming(NamedTuple):
    """A mean has its column's name, and a coefficient its term's. With several outcomes, the outcome comes first."""

    design: Design
    regression: bool
    family: Family | None
    groups: dict[str, list[str]] | None = None  # the columns of each term of a formula

    @property
    def has_coef(self) -> bool:
        """Whether the coefficients or the means are free."""
        return self.family in (Family.BOTH, Family.MEAN)

    @property
    def has_cov(self) -> bool:
        """Whether the covariance is free."""
        return self.family in (Family.BOTH, Family.COV)

    @property
    def outcomes(self) -> list[str]:
        """As text."""
        return [str(self.design.label(j)) for j in self.design.outcomes]

    def by_outcome(self, names: list[str]) -> list[str]:
        """For an array with a row for each of these names and a column for each outcome, row by row."""
        outcomes = self.outcomes
        return names if len(outcomes) == 1 else [f"{outcome}: {name}" for name in names for outcome in outcomes]

    def of_params(self) -> list[str]:
        """In the order of `Entries.free`."""
        return self._of_coef() + (self._of_pairs("cov", 0) if self.has_cov else [])

    def of_table(self) -> list[str]:
        """With standard deviations and correlations in place of the covariance."""
        spreads = [f"sd[{name}]" for name in self.outcomes] + self._of_pairs("corr", -1) if self.has_cov else []
        return self._of_coef() + spreads

    def places(self) -> dict[str, list[int]]:
        """The positions that each name stands for. A term covers all the outcomes, and a predictor all its levels."""
        design, k = self.design, len(self.design.outcomes)
        places = defaultdict(list)
        for position, name in enumerate(self.of_params()):
            places[name].append(position)
        if self.regression:
            first = int(design.intercept)
            groups = {str(term): [i] for i, term in enumerate(design.terms)}
            for j, start, stop in zip(design.predictors, design.starts, design.starts[1:], strict=False):
                groups.setdefault(str(design.label(j)), list(range(first + start, first + stop)))
            for name, columns in (self.groups or {}).items():
                groups.setdefault(name, [groups[label][0] for label in columns if label in groups])
            for name, terms in groups.items():
                if terms:
                    places.setdefault(name, [k * term + j for term in terms for j in range(k)])
        return dict(places)

    def _of_coef(self) -> list[str]:
        if not self.has_coef:
            return []
        return self.by_outcome(list(map(str, self.design.terms))) if self.regression else self.outcomes

    def _of_pairs(self, kind: str, offset: int) -> list[str]:
        names = self.outcomes
        rows, columns = (each.tolist() for each in np.tril_indices(len(names), offset))
        return [f"{kind}[{names[i]}, {names[j]}]" for i, j in zip(rows, columns, strict=True)]
