"""A start from the region's slabs, by expectation propagation run backwards.

The propagation (Minka, 2001) stands in for each cut with a normal factor, a *site*, and matches moments one
line at a time. Here the moments are known, so nothing iterates: each line is fitted alone, its site is
what that fit adds to N(0, 1), and the model is the data's normal less all the sites. One cut makes it exact.
"""

from dataclasses import replace

import numpy as np

from ..._base.runtime import product
from ..._frame.model import Model
from ..._integrate.line.profiles import matched_normals, of_intervals
from ..._regions.slabs import Slabs
from .features import CORE

# The least precision to start from, relative to the data's. A line alone can ask for none where all together do not.
_START_FLOOR = 0.01
_SLIGHT = 2.7  # standard deviations from the data's mean, beyond which a face changes the curvature by about a tenth


def deep(frame: Model, slabs: Slabs) -> Slabs:
    """Of many slabs, those that cut near the data. The others matter only together, which the features then show."""
    if slabs.count <= CORE:
        return slabs
    sd = np.linalg.norm(product(slabs.normals, frame.colour), axis=1)[slabs.owner]
    near = np.abs(slabs.ends - (slabs.normals @ frame.centre)[slabs.owner, None]).min(1) < _SLIGHT * sd
    kept = np.isin(np.arange(slabs.count), slabs.owner[near])
    return Slabs(
        slabs.normals[kept], slabs.ends[kept[slabs.owner]], np.append(0, np.cumsum(np.diff(slabs.first)[kept]))
    )


def matched(frame: Model, slabs: Slabs) -> Model:
    """`frame` is N(0, I) in coordinates that whiten the data."""
    slabs = deep(frame, slabs)
    rows = slabs.normals @ frame.colour
    sd = np.sqrt(np.einsum("ij,ij->i", rows, rows))
    if not slabs.count or slabs.empty or not sd.all():
        return frame
    owner = slabs.owner
    ends = (slabs.ends - (slabs.normals @ frame.centre)[owner, None]) / sd[owner, None]
    lines = matched_normals(of_intervals(ends, slabs.first), np.zeros(len(sd)), np.ones(len(sd)), _START_FLOOR).T
    if not np.isfinite(lines).all():
        return frame
    rows /= sd[:, None]
    model = frame.with_natural(lines[:, 0] @ rows, np.eye(frame.rank) - (rows.T * (1 - lines[:, 1])) @ rows, -np.inf)
    if model.t.min() >= _START_FLOOR / 2:
        return model
    # Sites that overlap can together take away more precision than there is: go only part of the way.
    share = (1 - np.sqrt(_START_FLOOR)) / (1 - model.t.min())
    return replace(model, nu=share * model.nu, t=1 - share * (1 - model.t))
