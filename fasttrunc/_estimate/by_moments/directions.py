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
from ..._base.runtime import product
from ..._base.types import Array
from ..._frame.model import Model, storage
from ..._integrate.simulation import OuterPolytope
from ..family import Family
from .features import ChosenFeatures, Features, every_feature

# Noise spreads eigenvalues to twice their root mean square (Wigner). A base row that hits unusually often or seldom
# gives one of up to four times it. So one at five times it is real.
_SPECTRUM_EDGE = 5
_REAL = 4  # a score with this many times the squared length that noise would give it is mostly signal
_SPIKES = 2  # axes of the score that become directions: any others wait for the next step
_ROUNDING = 1e-12  # a part with this share of a squared length is not worth a feature; more in float32
_MOSTLY_NOISE = 1.25  # times the squared length that noise would give a displacement: under a fifth of it is then real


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


class Forecast(NamedTuple):
    """A step that the model is to take before features are read off it."""

    score: Array
    noise: float  # the variance that its own draws have given each entry
    injected: float  # and that which earlier draws have left in the model, and so in the step


def choose_features(model: Model, family: Family, cuts: Cuts, core: int, forecast: Forecast | None = None) -> Features:
    """All features in up to `core` dimensions. In more, all products of half as many directions, and some others."""
    r = model.rank
    if r <= core:
        return every_feature(r) if family is Family.BOTH else ChosenFeatures(model, family, np.eye(r), cuts.singles)
    real = storage(r)
    shift = model.nu
    stretch = np.zeros((r, r), real)
    if forecast:
        shift = shift + forecast.score[0, 1:]
        stretch = forecast.score[1:, 1:].astype(real)
    la.diagonal(stretch)[:] += 1 - model.t
    axes, forms = _split(stretch, cuts.span, core, _MOSTLY_NOISE * forecast.noise if forecast else 0.0)
    if family is not Family.MEAN and stretch.any():
        forms.append(over_columns(model, by_columns(model, stretch)))
    room = core // 2 - len(cuts.span)
    directions = [cuts.span, axes[:room], shift[None]]

    if forecast:  # what is left of the way need not lie along what has been covered
        score, noise = forecast.score, _REAL * (forecast.noise + forecast.injected)
        spikes, diffuse = _split(score[1:, 1:].astype(real), cuts.span, _SPIKES, noise)
        directions.append(spikes)
        forms += diffuse
        if score[0, 1:] @ score[0, 1:] > r * noise:
            directions.append(score[:1, 1:])
    basis = la.row_span(la.unit_rows(np.vstack(directions)), r)
    singles = la.unit_rows(np.vstack([cuts.singles, axes[room:], *(step[0, 1:] for step in cuts.statistics)]))
    forms += [np.ones(r), *(step[1:, 1:] for step in cuts.statistics)]
    return ChosenFeatures(model, family, basis, singles, [] if family is Family.MEAN else forms)


def _split(form: Array, span: Array, most: int, least: float) -> tuple[Array, list[Array]]:
    """Outside a span and apart from the radius: up to `most` axes that stand out, and what they leave.

    An axis may stand out from the others, or from noise whose entries have the mean square `least`.
    What they leave is dropped unless it is larger than that noise.
    """
    r, real = len(form), form.dtype
    rounding = max(_ROUNDING, r * float(np.finfo(real).eps) ** 2) * float(np.vdot(form, form))
    form = form.copy()
    la.diagonal(form)[:] -= la.middle(form.diagonal())
    if len(span := span.astype(real)):
        form -= span.T @ (span @ form)
        form -= (form @ span.T) @ span
    values, axes = la.extreme_eigenpairs(form, min(most, r // 2))
    left = float(np.vdot(form, form)) - np.cumsum(np.append(0, values**2))
    edges = _SPECTRUM_EDGE**2 * np.minimum(left[1:] / (r - 1 - np.arange(len(values))), r * least or np.inf)
    apart = np.flatnonzero(values**2 > np.maximum(edges, rounding))
    count = apart[-1] + 1 if len(apart) else 0
    if left[count] <= r * (r + 1) * least:
        return axes[:count], []
    form -= (axes[:count].T * values[:count]).astype(real) @ axes[:count].astype(real)
    return axes[:count], [form] if np.vdot(form, form) > rounding else []


def by_columns(model: Model, form: Array) -> Array:
    """The weights of the nearest quadratic form that is a sum over the data's columns, Σ wⱼxⱼ².

    Rules that people write are often such sums. It has only d entries, so it shows their shape through the noise.
    """
    columns = model.columns
    return column_weights(
        model, np.einsum("ij,ij->i", product(columns, form.astype(columns.dtype, copy=False)), columns)
    )


def column_weights(model: Model, squares: Array) -> Array:
    """Those of the sum over the columns that has these values along them."""
    return linalg.cho_solve(model.column_factor, squares.astype(model.columns.dtype), check_finite=False)


def over_columns(model: Model, weights: Array) -> Array:
    """That sum, as a matrix."""
    return product(model.columns.T * weights.astype(model.columns.dtype), model.columns)
