"""A start from the region's slabs, by expectation propagation run backwards.

The propagation (Minka, 2001) stands in for each cut with a normal factor, a *site*, and matches moments one
line at a time. Here the moments are known, so nothing iterates: each line is fitted alone, its site is
what that fit adds to N(0, 1), and the model is the data's normal less all the sites. One cut makes it exact.
"""

from dataclasses import replace

import numpy as np

from ..._frame.model import Model
from ..._integrate.interface import Source
from ..._integrate.line.curve import Curve
from ..._integrate.line.one_direction import Line
from ..._kernels import profiles
from ..._kernels.lines import match
from ..._regions.slabs import Slabs

# The least precision to start from, relative to the data's. A line alone can ask for none where all together do not.
_FLOOR, _LINE_FLOOR = 0.01, 1e-5
_SOLVED = 1e-20  # the squared length of a last Newton step


def matched(frame: Model, slabs: Slabs) -> Model:
    """`frame` is N(0, I) in coordinates that whiten the data."""
    rows = slabs.normals @ frame.colour
    sd = np.sqrt(np.einsum("ij,ij->i", rows, rows))
    if not slabs.count or slabs.empty or not sd.all():
        return frame
    owner, lines = slabs.owner, np.empty((slabs.count, 3))
    ends = (slabs.ends - (slabs.normals @ frame.centre)[owner, None]) / sd[owner, None]
    match(ends, slabs.first, _FLOOR, lines, np.empty(5))
    if not np.isfinite(lines).all():
        return frame
    rows /= sd[:, None]
    model = frame.with_natural(lines[:, 0] @ rows, np.eye(frame.rank) - (rows.T * (1 - lines[:, 1])) @ rows, -np.inf)
    if model.t.min() >= _FLOOR / 2:
        return model
    # Sites that overlap can together take away more precision than there is: go only part of the way.
    share = (1 - np.sqrt(_FLOOR)) / (1 - model.t.min())
    return replace(model, nu=share * model.nu, t=1 - share * (1 - model.t))


def solved_line(frame: Model, source: Source) -> Model | None:
    """The estimate itself in one direction, unless it lies near the boundary, where the solver must judge."""
    line = np.empty((1, 3))
    if isinstance(source, Line):
        match(np.ascontiguousarray(source.ends), np.array([0, len(source.ends)]), _LINE_FLOOR, line, np.empty(5))
    elif isinstance(source, Curve):
        line[0] = profiles.match(source.profile, _LINE_FLOOR, np.empty((8, profiles.TERMS)))
    else:
        return None
    solved = line[0, 2] < _SOLVED and line[0, 1] > 2 * _LINE_FLOOR
    return Model(frame.centre, frame.colour, line[0, :1], line[0, 1:2]) if solved else None
