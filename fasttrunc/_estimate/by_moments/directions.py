"""Where to measure the curvature: along the region's known cuts, and wherever the solver has had to move.

Truncation flattens the likelihood along a few directions, which for most rules nothing declares. A flat direction
shows only in the estimate, which lies far from the data's own normal along it. So that displacement is split into
its shift, the axes that stand out, the radius and the rest, and each part is a feature.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..._base import linalg as la
from ..._base.types import Array
from ..._frame.model import Model, storage
from ..._integrate.simulation import OuterPolytope
from ..family import Family
from .features import ChosenFeatures, Features, every_feature

# Noise spreads eigenvalues to twice their root mean square (Wigner), so one at three times it is real.
_SPECTRUM_EDGE = 3
_REAL = 4  # a score with this many times the squared length that noise would give it is mostly signal
_RIDGE = 1e-4  # for columns that are nearly parallel, and above the rounding of float32
_SPIKES = 2  # axes of the score that become directions: any others wait for the next step
_ROUNDING = 1e-12  # a part with this share of a squared length is not worth a feature


class Cuts(NamedTuple):
    """What a region is known to cut, in a model's frame. Directions are unit rows."""

    span: Array  # an orthonormal basis of them all, if they are few: all its products are measured
    singles: Array  # otherwise, those that are measured with their squares alone
    faces: Array  # and the flat faces, which are `Sites`
    statistics: Sequence[Array]  # steps whose statistics the region is known to pin

    @classmethod
    def of(
        cls, model: Model, family: Family, outer: OuterPolytope | None, core: int, statistics: Sequence[Array]
    ) -> "Cuts":
        """`core` is as in `choose_features`."""
        nothing = np.empty((0, model.rank))
        if model.rank <= core or outer is None:
            return cls(nothing, nothing, nothing, statistics)
        flat, others = (la.unit_rows(normals @ model.colour) for normals in (outer.slabs.normals, outer.others))
        span = la.row_span(np.vstack([flat, others]), core // 2 + 1)
        if len(span) <= core // 2:
            return cls(span, nothing, nothing, statistics)
        return cls(nothing, others, nothing if family is Family.MEAN else flat, statistics)


def choose_features(
    model: Model, family: Family, cuts: Cuts, core: int, score: Array | None = None, noise: float = 0.0
) -> Features:
    """All features in up to `core` dimensions. In more, all products of about half as many directions, and some others.

    With a `score`, the displacement includes that step. `noise` is the simulation variance of each of its entries.
    """
    r = model.rank
    if r <= core:
        return every_feature(r) if family is Family.BOTH else ChosenFeatures(model, family, np.eye(r), cuts.singles)
    shift = model.nu
    stretch = np.diag(1 - model.t)
    if score is not None:
        shift = shift + score[0, 1:]
        stretch = stretch + score[1:, 1:]
    axes, forms = _split(stretch, cuts.span, core)
    if family is not Family.MEAN and stretch.any():
        forms.append(by_columns(model, stretch))
    room = core // 2 - len(cuts.span)
    directions = [cuts.span, axes[:room], shift[None]]

    if score is not None:  # what is left of the way need not lie along what has been covered
        spikes, diffuse = _split(score[1:, 1:], cuts.span, _SPIKES)
        directions.append(spikes)
        forms += [form for form in diffuse if np.vdot(form, form) > _REAL * r * (r + 1) * noise]
        if score[0, 1:] @ score[0, 1:] > _REAL * r * noise:
            directions.append(score[:1, 1:])
    basis = la.row_span(la.unit_rows(np.vstack(directions)), r)
    singles = la.unit_rows(np.vstack([cuts.singles, axes[room:], *(step[0, 1:] for step in cuts.statistics)]))
    forms += [np.ones(r), *(step[1:, 1:] for step in cuts.statistics)]
    return ChosenFeatures(model, family, basis, singles, [] if family is Family.MEAN else forms)


def _split(form: Array, span: Array, most: int) -> tuple[Array, list[Array]]:
    """Outside a span and apart from the radius: up to `most` axes that stand out, and what they leave, if anything."""
    r = len(form)
    whole = float(np.vdot(form, form))
    form = form - np.median(form.diagonal()) * np.eye(r)
    if len(span):
        form -= span.T @ (span @ form)
        form -= (form @ span.T) @ span
    values, axes = la.extreme_eigenpairs(form, min(most, r // 2))
    left = np.vdot(form, form) - np.cumsum(values**2)
    edges = _SPECTRUM_EDGE**2 * left / (r - 1 - np.arange(len(values)))
    apart = np.flatnonzero(values**2 > np.maximum(edges, _ROUNDING * whole))
    count = apart[-1] + 1 if len(apart) else 0
    form -= (axes[:count].T * values[:count]) @ axes[:count]
    return axes[:count], [form] if np.vdot(form, form) > _ROUNDING * whole else []


def by_columns(model: Model, form: Array) -> Array:
    """The nearest quadratic form that is a sum over the data's columns, Σ wⱼxⱼ².

    Rules that people write are often such sums. It has only d entries, so it shows their shape through the noise.
    """
    columns = la.unit_rows(model.colour).astype(storage(model.rank))
    squares = np.einsum("ij,ij->i", columns @ form.astype(columns.dtype), columns)
    gram = np.square(columns @ columns.T, dtype=np.float64)
    la.diagonal(gram)[:] += _RIDGE
    weights = linalg.cho_solve(linalg.cho_factor(gram, overwrite_a=True, check_finite=False), squares)
    return (columns.T * weights.astype(columns.dtype)) @ columns
