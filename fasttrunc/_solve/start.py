"""A start from the region's slabs, by expectation propagation run backwards.

The propagation (Minka, 2001) stands in for each cut with a normal factor, a *site*, and matches moments one
line at a time. Here the moments are known, so nothing iterates: each line is fitted alone, its site is
what that fit adds to N(0, 1), and the model is the data's normal less all the sites. One cut makes it exact.
"""

from dataclasses import replace

import numpy as np

from .._frame.model import Model
from .._kernels.lines import match
from .._regions.slabs import Slabs

# The least precision to start from, relative to the data's. A line alone can ask for none where all together do not.
_FLOOR, _EXACT_FLOOR = 0.01, 1e-6


def matched(frame: Model, slabs: Slabs) -> Model:
    """`frame` is N(0, I) in coordinates that whiten the data."""
    rows = slabs.normals @ frame.colour
    sd = np.sqrt(np.einsum("ij,ij->i", rows, rows))
    if not slabs.count or slabs.empty or not sd.all():
        return frame
    floor, owner, lines = _FLOOR if frame.rank > 1 else _EXACT_FLOOR, slabs.owner, np.empty((slabs.count, 2))
    ends = (slabs.ends - (slabs.normals @ frame.centre)[owner, None]) / sd[owner, None]
    match(ends, slabs.first, floor, lines, np.empty(5))
    rows /= sd[:, None]
    nu, sites = lines[:, 0] @ rows, (rows.T * (1 - lines[:, 1])) @ rows
    if not np.isfinite(lines).all():
        return frame
    model = frame.with_natural(nu, np.eye(frame.rank) - sites, -np.inf)
    if model.t.min() >= floor * 0.99:
        return model
    # Sites that overlap can together take away more precision than there is: go only part of the way.
    share = (1 - np.sqrt(floor)) / (1 - model.t.min())
    return replace(model, nu=share * model.nu, t=1 - share * (1 - model.t))
