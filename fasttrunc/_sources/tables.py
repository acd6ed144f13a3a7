"""Piecewise-uniform proposals for single coordinates, learned from weighted draws as in VEGAS (Lepage, 1978)."""

from dataclasses import dataclass

import numpy as np

from .._base.types import Array
from .batch import effective_size

CELLS = 1024
_UNIT = np.linspace(0, 1, CELLS + 1)


@dataclass(frozen=True)
class Table:
    """A density for a coordinate whose untruncated log density is ν·s − ½ t·s²."""

    nu: float
    t: float
    edges: Array
    broad: Array  # cell probabilities that cover everything; a share of them is always kept
    probability: Array

    @classmethod
    def first(cls, nu: float, t: float, even_share: float) -> "Table":
        """Cells are fine near the data, and reach as far beyond the normal's mean as the data lie before it."""
        reach = abs(nu) / t + 9 / np.sqrt(t)
        low, high = np.arcsinh(min(nu / t - reach, -10) / 2), np.arcsinh(max(nu / t + reach, 10) / 2)
        edges = 2 * np.sinh(low + (high - low) * _UNIT)
        student = np.diff(edges) / (3 + edges[1:] * edges[:-1]) ** 2
        broad = (1 - even_share) * student / student.sum() + even_share / CELLS
        return cls(nu, t, edges, broad, broad)

    def refined(self, hits: Array, weights: Array, blur: float, k: int) -> "Table":
        """Scale each cell by its root mean square weight, which minimises the weights' variance.

        `blur`, from 0 to 1, is how much the other coordinates matter to a hit; the more they do,
        the more hits lie where none was seen. There are k tables in all.
        """
        cell = np.clip(np.searchsorted(self.edges, hits) - 1, 0, CELLS - 1)
        squares = (weights / weights.max()) ** 2
        found = np.bincount(cell, squares, CELLS)
        # Smooth over about six hits; the kernel's tails cover an edge that lies just beyond them.
        width = min(max(6 * effective_size(found) / effective_size(squares), min(200 * blur, 8), 1), 40)
        kernel = np.exp(-np.abs(np.arange(-int(10 * width), int(10 * width) + 1)) / width)
        ratio = np.convolve(found, kernel, "same") / np.convolve(self.probability, kernel, "same")
        best = self.probability * np.sqrt(ratio)
        broad_share = 0.01 * k + min(blur, 0.2 / k) + min(10 / effective_size(squares), 0.3)
        probability = (1 - broad_share) * best / best.sum() + broad_share * self.broad
        return Table(self.nu, self.t, self.edges, self.broad, probability)

    def write(self, cells: Array, guide: Array) -> None:
        """Fill in the kernel's form. Weights are raised by exp(t/2), which puts them near 1 at the data."""
        stretch = np.diff(self.edges) / self.probability
        cells[0, 0], cells[1:, 0] = 0, np.cumsum(self.probability)
        cells[-1, 0] = 2  # ends the search, whatever the rounding
        cells[:, 1], cells[:-1, 2], cells[:-1, 3] = self.edges, stretch, np.log(stretch) + self.t / 2
        cells[:, 4:] = self.nu, -self.t / 2
        guide[:] = np.searchsorted(cells[:, 0], _UNIT[:-1], "right") - 1
