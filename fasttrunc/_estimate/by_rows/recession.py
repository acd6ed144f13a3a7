"""Find coefficients that have no finite estimate.

A row on the region's edge grows ever more likely as its mean moves further out. So if some change of the coefficients
moves only such rows, and all of them outwards, the likelihood has no maximum: a direction of recession, like
separation in a logistic regression (Albert and Anderson, 1984). A censored cell is like such a row.
"""

from collections.abc import Hashable
from functools import partial

import numpy as np
from scipy import optimize

from ..._base import linalg as la
from ..._base.types import Array
from ..._data.design import Design
from ..._data.reader import Gathered, Summed
from ..._data.scan import Block
from ..._frame.least_squares import second_moments
from ..._frame.row_frame import RowFrame
from ..._frame.view import View
from .passes import Passes

# In the residuals' standard deviations. A row this near the edge puts its mean a thousand of them away, which counts
# as no finite estimate, as a millionth of the precision does. The others show that no more of the region lies beyond.
_DISTANCES = 1e-3, 0.1, 1.0, 3.0, 10.0, 100.0
_NAMED = 1e-4  # a term is named if it has this share of the largest change
_MOST_NAMED = 6  # terms in one message
_ALONE = 1 - 1e-9  # of a direction's information: the share that must lie in the rows on the edge


def recession(passes: Passes, frame: RowFrame) -> str | None:
    """Name the terms of a direction of recession, if there is one."""
    design = passes.design
    if passes.census and (found := _censored_throughout(passes, frame)):
        return (
            f"no finite estimate exists for {moved_terms(found[1], design, frame)} in "
            f"{quoted([design.label(design.outcomes[found[0]])])}: all the rows that decide it are missing there, or "
            "censored on one side. Merge that level with another, or drop its rows"
        )
    if not frame.rank or (change := _along_edges(passes, frame)) is None:
        return None
    return (
        f"no finite estimate exists for {moved_terms(change, design, frame)}: the only rows that decide it lie on the "
        "region's edge, so the likelihood keeps rising as their mean moves out. Merge that level with another, or drop "
        "its rows; if the data are rounded, put the edge half a rounding step beyond the last value kept"
    )


def moved_terms(change: Array, design: Design, frame: RowFrame) -> str:
    """Name those whose coefficients a change moves."""
    squares = second_moments(frame.sums, False).diagonal()[: frame.slopes]
    sizes = np.abs(change) * np.sqrt(np.append(1.0, squares) if design.intercept else squares)
    return quoted([design.terms[j] for j in np.flatnonzero(sizes > _NAMED * sizes.max())])


def quoted(names: list[Hashable]) -> str:
    """The first few."""
    return ", ".join(map(repr, names[:_MOST_NAMED])) + (", …" if len(names) > _MOST_NAMED else "")


def _along_edges(passes: Passes, frame: RowFrame) -> Array | None:
    """A change of one outcome's coefficients that moves only rows on the region's edge, and all of them outwards."""
    moves = np.zeros((len(frame.colour), len(frame.sums.mean)))
    moves[:, frame.slopes : frame.slopes + len(moves)] = np.diag(np.linalg.norm(frame.colour, axis=1))
    moves = moves[passes.view.outcomes[passes.view.outcomes >= 0]]
    func = partial(_on_edges, frame, moves)
    parts = passes.reader.fold(func, passes.view, passes.runner, 8 * passes.reader.d).parts
    terms, weights, sides = (np.concatenate(each, axis=-1) for each in zip(*parts, strict=True))
    for side in sides:
        x = terms[:, side != 0]
        shares, directions = la.eigh((x * weights[side != 0]) @ x.T / passes.weight)
        free = directions[:, shares > _ALONE]
        if free.size and (mix := _all_outwards((x * side[side != 0]).T @ free)) is not None:
            return frame.terms.T @ free @ mix
    return None


def _censored_throughout(passes: Passes, frame: RowFrame) -> tuple[int, Array] | None:
    """An outcome, and a change of its coefficients that moves no exact cell, and no censored one towards its limit."""
    work = 8 * passes.reader.d
    grams = passes.reader.fold(partial(_open_terms, frame), None, passes.runner, work).total
    for outcome, gram in enumerate(grams):
        shares, directions = la.eigh(gram / passes.weight)
        if (free := directions[:, shares > _ALONE]).size:
            func = partial(_outward_moves, frame, outcome, free)
            outwards = np.concatenate(passes.reader.fold(func, None, passes.runner, work).parts)
            if (mix := _all_outwards(outwards) if len(outwards) else np.eye(free.shape[1])[0]) is not None:
                return outcome, frame.terms.T @ free @ mix
    return None


def _all_outwards(outwards: Array) -> Array | None:
    """A mix of some directions that moves no row inwards, from how far each moves each row out."""
    total = outwards.sum(0, keepdims=True)
    slack = np.full(len(outwards), 1 - _ALONE)
    found = optimize.linprog(0 * total[0], -outwards, slack, total, [1.0], bounds=(None, None))
    return found.x if found.success else None


def _open_terms(frame: RowFrame, view: None, block: Block) -> Summed:
    """For each outcome, Σ weight·xxᵀ over the rows in which it has an infinite end."""
    assert block.boxes is not None
    rows = frame.rows(block)
    opened = np.isinf(block.boxes.high - block.boxes.low).T
    return Summed(np.array([(rows.x[:, own] * rows.weights[own]) @ rows.x[:, own].T for own in opened]))


def _outward_moves(frame: RowFrame, outcome: int, free: Array, view: None, block: Block) -> Gathered:
    assert block.boxes is not None
    side = np.isinf(block.boxes.high[:, outcome]) * 1.0 - np.isinf(block.boxes.low[:, outcome])
    moves = (frame.rows(block).x * side).T @ free
    return Gathered([moves[np.abs(moves).max(1) > _NAMED]])


def _on_edges(frame: RowFrame, moves: Array, view: View, block: Block) -> Gathered:
    """The terms and weights of the rows on an edge; and along each move, the side on which they leave, or 0."""
    nudge = _DISTANCES[0] * (2 + np.sin(np.arange(len(moves)))) @ moves  # parallel to no face that people would write
    near = block.taken(np.flatnonzero(~(view.contains(block.x + nudge) & view.contains(block.x - nudge))))
    sides = np.zeros((len(moves), len(near.x)))
    for side, move in zip(sides, moves, strict=True):
        for sign in (-1, 1):
            side += sign * ~np.any([view.contains(near.x + sign * distance * move) for distance in _DISTANCES], 0)
    rows = frame.rows(near)
    return Gathered([(rows.x, rows.weights, sides)])
