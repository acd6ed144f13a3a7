"""Piecewise-uniform proposals for single coordinates, learned from weighted draws as in VEGAS (Lepage, 1978)."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._base.types import Array
from ..interface import effective_size

CELLS = 1024
# The share of the draws that the tables leave to the normal itself, so that no part of the region is starved of them
# because a pilot missed it: a defensive mixture (Hesterberg, 1995).
DEFENSIVE = 0.2
_UNIT = np.linspace(0, 1, CELLS + 1)
_TAIL = 9  # the cells reach this many of the normal's standard deviations
_DATA_TAIL = 10  # and this many of the data's
_FREEDOM = 3  # of the Student's t that the broad cells follow: heavier tails than any truncated normal's
_SMOOTHED_HITS = 6  # under the kernel's width, which gives a cell's weight to about a third
_WIDTH_PER_BLUR = 200  # the smoothing kernel's, in cells
_BLURRED_WIDTH = 8  # the most that blur widens it to
_WIDEST = 40  # beyond which the gaps between pieces fill in
_KERNEL_REACH = 10  # widths, at which it is under 1e-4
# The share that stays broad bounds the weights where no hit was seen. It has three parts.
_BROAD_EACH = 0.01  # for each table
_BROAD_BLUR = 0.2  # for blur: at most this much, over all the tables
_BROAD_HITS = 10  # for few hits: a share that is worth this many hits
_BROAD_FEW = 0.3  # but at most this share


@dataclass(frozen=True)
class ProposalTable:
    """A density for a coordinate whose untruncated log density is ν·s − ½ t·s²."""

    nu: float
    t: float
    edges: Array
    broad: Array  # cell probabilities that cover everything; a share of them is always kept
    probability: Array

    @classmethod
    def first(cls, nu: float, t: float, even_share: float) -> "ProposalTable":
        """Cells are fine near the data, and reach as far beyond the normal's mean as the data lie before it."""
        reach = abs(nu) / t + _TAIL / np.sqrt(t)
        low, high = np.arcsinh(np.array([min(nu / t - reach, -_DATA_TAIL), max(nu / t + reach, _DATA_TAIL)]) / 2)
        edges = 2 * np.sinh(low + (high - low) * _UNIT)
        student = np.diff(edges) / (_FREEDOM + edges[1:] * edges[:-1]) ** 2
        broad = (1 - even_share) * student / student.sum() + even_share / CELLS
        return cls(nu, t, edges, broad, broad)

    def refined(self, hits: Array, weights: Array, blur: float, k: int) -> "ProposalTable":
        """Scale each cell by its root mean square weight, which minimises the weights' variance.

        `blur`, from 0 to 1, is how much the other coordinates matter to a hit; the more they do,
        the more hits lie where none was seen. There are k tables in all.
        """
        cell = np.clip(np.searchsorted(self.edges, hits) - 1, 0, CELLS - 1)
        squares = (weights / weights.max()) ** 2
        found = np.bincount(cell, squares, CELLS)
        worth = effective_size(squares)
        least = max(min(_WIDTH_PER_BLUR * blur, _BLURRED_WIDTH), 1)
        width = min(max(_SMOOTHED_HITS * effective_size(found) / worth, least), _WIDEST)
        reach = int(_KERNEL_REACH * width)
        kernel = np.exp(-np.abs(np.arange(-reach, reach + 1)) / width)  # its tails cover an edge just beyond the hits
        ratio = np.convolve(found, kernel, "same") / np.convolve(self.probability, kernel, "same")
        best = self.probability * np.sqrt(ratio)
        broad_share = _BROAD_EACH * k + min(blur, _BROAD_BLUR / k) + min(_BROAD_HITS / worth, _BROAD_FEW)
        probability = (1 - broad_share) * best / best.sum() + broad_share * self.broad
        own = np.diff(special.ndtr((self.edges - self.nu / self.t) * np.sqrt(self.t)))
        return ProposalTable(self.nu, self.t, self.edges, self.broad, probability + DEFENSIVE / k * (own - probability))

    def log_density(self, values: Array) -> Array:
        """Beyond the cells, that of the nearest."""
        cell = np.clip(np.searchsorted(self.edges, values) - 1, 0, CELLS - 1)
        return np.log(self.probability / np.diff(self.edges))[cell]

    def write(self, cells: Array, guide: Array) -> None:
        """Fill in the kernel's form. Weights are raised by exp(t/2), which puts them near 1 at the data."""
        stretch = np.diff(self.edges) / self.probability
        cells[0, 0] = 0
        cells[1:, 0] = np.cumsum(self.probability)
        cells[-1, 0] = 2  # ends the search, whatever the rounding
        cells[:, 1] = self.edges
        cells[:-1, 2] = stretch
        cells[:-1, 3] = np.log(stretch) + self.t / 2
        cells[:, 4:] = self.nu, -self.t / 2
        guide[:] = np.searchsorted(cells[:, 0], _UNIT[:-1], "right") - 1
