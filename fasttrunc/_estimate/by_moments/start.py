"""A start from the region's slabs, by expectation propagation run backwards.

The propagation (Minka, 2001) stands in for each cut with a normal factor, a *site*, and matches moments one
line at a time. Here the moments are known, so nothing iterates: each line is fitted alone, its site is
what that fit adds to N(0, 1), and the model is the data's normal less all the sites. One cut makes it exact.
"""

import math
from dataclasses import replace

import numpy as np

from ..._base.runtime import product
from ..._frame.model import Model
from ..._integrate.interface import LogMass
from ..._integrate.line.one_direction import Line
from ..._integrate.line.profiles import line_cumulants, matched_normals, of_intervals
from ..._kernels.profiles import SETTLED
from ..._regions.slabs import Slabs
from ..boundary import BOUNDARY, EXACT_FLOOR
from ..outcome import Measured, Outcome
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


def solved_line(frame: Model, line: Line) -> Outcome[Model] | None:
    """The whole fit in one direction; None if its steps do not settle."""
    profile, sign = line.in_frame(frame)
    nu, t, length = matched_normals(profile, np.zeros(1), np.ones(1), EXACT_FLOOR / 2)[:, 0]
    if not length < SETTLED:
        return None
    model = Model(frame.centre, frame.colour, np.array([sign * nu]), np.array([t]))
    if t < EXACT_FLOOR:
        return Outcome("boundary", 0.0, "exact", BOUNDARY, parameters=model)
    log_mass, _, _, skewness, excess = line_cumulants(profile, np.array([nu / t]), np.array([t**-0.5]))[:, 0].tolist()
    across = sign * skewness / math.sqrt(2)  # the truncated normal has the data's mean of 0 and variance of 1
    measured = Measured(np.array([[1, across], [across, 1 + excess / 2]]), LogMass(min(log_mass, 0), 0), math.nan, None)
    return Outcome("converged", 0.0, "exact", parameters=model, measured=measured)
