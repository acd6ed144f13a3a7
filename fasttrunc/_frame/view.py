"""A region as the rows of a design see it."""

from dataclasses import replace

import numpy as np

from .._base import linalg as la
from .._base.types import Array
from .._data.design import Design
from .._regions.geometry import Faces
from .._regions.program import Cut, Program
from .._regions.structure import trimmed


class View:
    """A compiled region that reads rows of a design's table.

    `oracle` takes the table's columns `seen`. `outcomes` says which outcome each of those is, or −1 for none.
    """

    def __init__(self, program: Program, design: Design) -> None:
        read = program.columns
        cuts = (Cut(indicator, np.array([read.index(j) for j in columns])) for indicator, columns in program.cuts)
        self.oracle = replace(program, cuts=tuple(cuts), d=len(read)).compile()
        self.soft = self.oracle.soft
        places = np.array([(design.outcomes + design.context).index(j) for j in read])
        self.seen = len(design.slopes) + places
        self.outcomes = np.where(places < len(design.outcomes), places, -1)
        self._k = len(design.outcomes)

    @property
    def by_row(self) -> bool:
        """Whether the region reads any column but the outcomes."""
        return bool((self.outcomes < 0).any())

    @property
    def deciding_columns(self) -> list[int]:
        """Those of the table that can change an answer."""
        return self.seen[self.oracle.deciding_columns].tolist()

    def normals(self) -> Array:
        """Rows that span the directions of the outcomes on which the region depends."""
        axes = np.eye(self._k + 1, self._k)[self.outcomes]
        cuts = map(trimmed, self.oracle.program.cuts)
        return np.vstack([f.normals @ axes[columns] if isinstance(f, Faces) else axes[columns] for f, columns in cuts])

    def directions(self, colour: Array) -> Array:
        """Those, as unit rows in the coordinates that `colour` maps to the outcomes."""
        return la.unit_rows(self.normals() @ colour)

    def contains(self, x: Array) -> Array:
        """Test rows of the table."""
        return self.oracle.contains(self._seen(x))

    def probability(self, x: Array) -> Array:
        """Weigh them."""
        return self.oracle.probability(self._seen(x))

    def stop(self) -> None:
        """Make the kernels give up."""
        self.oracle.stop()

    def _seen(self, x: Array) -> Array:
        return x if np.array_equal(self.seen, np.arange(x.shape[1])) else x[:, self.seen]
