"""The directions along which a fit is checked: each column, the region's faces, and those that it distorts most."""

import math
from typing import NamedTuple

import numpy as np

from ..._base import linalg as la
from ..._base.types import Array
from ..._estimate.by_rows.fitted import Fitted
from ..._frame.model import Model
from ..._regions.slabs import slabs_of

_MOST_FACES = 200  # oblique faces that are checked
_MOST_AXES = 4  # distorted axes of the fitted normal that are checked
_DISTORTED = 0.005  # the divergence from the rows' own normal at which an axis counts
_BEYOND_EDGE = 3  # sample standard deviations stay within (√k + this)/√n of the true ones (Davidson and Szarek, 2001)
_ALIKE = 0.995  # a correlation at which an axis adds nothing to a face or a column
_NAMED = 4  # terms in a direction's name, at most
_SLIGHT = 0.01  # a term is left out of the name if it is below this share of the largest


class Directions(NamedTuple):
    """Rows over the columns of a design's table. The outcomes' own come first."""

    rows: Array
    cut: Array  # whether the region acts along each
    axes: Array  # over the outcomes: the most distorted, first
    flat: bool  # whether the region has no edges but its faces


def directions(fitted: Fitted, measured: Array, *, known_cov: bool) -> Directions:
    """`measured` is the covariance of a row with typical errors."""
    view = fitted.view
    width = len(fitted.sums.mean)
    outcomes = fitted.outcomes
    k = len(fitted.cov)
    cuts = view.oracle.program.cuts
    axes = _axes(fitted, measured, known_cov)
    slabs = [slabs_of(cut, len(view.seen)) for cut in cuts]
    faces = {normal.tobytes(): normal for each in slabs for normal, _ in each or ()}
    flat = all(each is not None for each in slabs)
    normals = np.zeros((len(faces), width))
    normals[:, view.seen] = np.reshape(list(faces.values()), (-1, len(view.seen)))
    normals = normals[normals[:, outcomes].any(1)]
    alone = np.count_nonzero(normals, axis=1) == 1
    rows = np.vstack([np.eye(k, width, outcomes.start), normals[~alone][:_MOST_FACES]])
    cut = np.append(normals[alone][:, outcomes].any(0), np.ones(len(rows) - k, bool))
    for axis in axes:
        spread = rows[:, outcomes] @ measured
        cosines = np.abs(spread @ axis) / np.sqrt(
            (spread * rows[:, outcomes]).sum(1) * (axis @ measured @ axis) + 1e-300
        )
        if cosines.max() < _ALIKE:
            rows = np.vstack([rows, np.pad(axis, (outcomes.start, width - outcomes.stop))])
            cut = np.append(cut, not flat)
        else:
            cut[cosines.argmax()] |= not flat
    spread = ((rows[:, outcomes] @ measured) * rows[:, outcomes]).sum(1) > 0
    return Directions(rows[spread], cut[spread], axes, flat)


def name(row: Array, names: list[str], sd: Array) -> str:
    """A column, or a short formula in the columns that matter most."""
    sizes = np.abs(row) * np.where(sd > 0, sd, np.finfo(float).tiny)
    large = np.flatnonzero(sizes > _SLIGHT * sizes.max())
    shown = np.sort(large[np.argsort(-sizes[large])[:_NAMED]])
    factors = {j: "" if abs(row[j]) == 1 else f"{abs(row[j]):.3g}·" for j in shown}
    terms = [f"{'−' if row[j] < 0 else '+'} {factors[j]}{names[j]}" for j in shown]
    if len(shown) < len(large):
        terms.append("+ …")
    return " ".join(terms).removeprefix("+ ")


def _axes(fitted: Fitted, measured: Array, known_cov: bool) -> Array:
    """Those of the fitted normal, where the recorded residuals are white.

    A known covariance has not followed the rows' noise. An axis that this noise chose would then look like a misfit.
    """
    _, centre, cov = fitted.sums
    used = slice(fitted.outcomes.stop)
    to_residuals = np.vstack([-fitted.coef[int(fitted.design.intercept) :], np.eye(len(measured))])
    mean = centre[fitted.outcomes] - fitted.linear(centre)
    frame = Model.standard(mean, la.root(to_residuals.T @ cov[used, used] @ to_residuals))
    if not frame.rank:
        return np.empty((0, len(mean)))
    model = frame.with_normal(0 * mean, measured)
    noise = (math.sqrt(frame.rank) + _BEYOND_EDGE) / math.sqrt(fitted.sums.n) if known_cov else 0.0
    axes = model.white[(model.divergence > _DISTORTED) & (np.abs(np.sqrt(model.t) - 1) >= noise)][:_MOST_AXES]
    return axes / np.take_along_axis(axes, np.abs(axes).argmax(1)[:, None], 1)
