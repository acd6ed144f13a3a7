"""Keep a step where the normal exists and the quadratic model holds."""

import math

import numpy as np

from ..._base import linalg as la
from ..._base.types import Array
from ..._frame.model import Model, bordered, storage
from ..._kernels.projection import project, workspace
from ..boundary import Margin
from ..family import Family
from .information import Information, inner

_SHARES = (1.0, 0.74, 0.49, 0.35, 0.25)  # falling by about √2; a smaller share is better spent on a projection
_WEAKEST = 128  # coordinates among which the least precision is sought, which saves a large eigenproblem
_AGREED = 1e-6  # ADMM ends when its two iterates agree to a thousandth
_ROUNDS = 200  # of the projection, at most
_WIDE_ROUNDS = 20  # wide data get fewer rounds, since each is an eigendecomposition
_WIDE = 32


def allowed_share(model: Model, step: Array, keep: float, floor: float) -> float:
    """How much of a step leaves every direction `keep` of its precision; 0 if that is under a quarter."""
    room = model.t - np.maximum(keep * model.t, floor / 2)
    change = np.negative(step[1:, 1:], dtype=storage(model.rank))
    return next((share for share in _SHARES if la.definite(change, room / share)), 0.0)


def safe_share(model: Model, step: Array, keep: float, floor: float) -> float:
    """`allowed_share`, or failing that a share that is safe for any step."""
    if share := allowed_share(model, step, keep, floor):
        return share
    scale = model.t**-0.5
    largest = la.eigh(step[1:, 1:] * scale * scale[:, None])[0][-1]
    return min((1 - keep) / max(float(largest), 1e-300), 1.0)


def margin_of(model: Model, family: Family, information: Information, step: Array, floor: float) -> Margin:
    """Find the direction that the step leaves with the least precision."""
    if family is Family.MEAN:
        return Margin(math.inf, 0.0, math.inf, floor)
    diagonal = model.t - step.diagonal()[1:]
    weakest = np.sort(np.argsort(diagonal)[:_WEAKEST])
    value, part = la.least_eigenpair(np.diag(model.t[weakest]) - step[np.ix_(weakest + 1, weakest + 1)])
    vector = np.zeros(model.rank + 1, step.dtype)
    vector[weakest + 1] = part
    functional = family.project(2 * vector * vector[:, None], model)
    coordinates = information.coordinates(functional)
    leverage = inner(functional, functional) + float(coordinates @ information.excess(coordinates))
    return Margin(value, leverage, float(model.t.min()), floor)


def projected(model: Model, family: Family, information: Information, step: Array, margin: Margin) -> Array:
    """The nearest step, in the metric of the features' curvature, that leaves a precision of at least the floor.

    The Euclidean projection alone would undo the preconditioning and stall at the wrong point,
    so ADMM alternates it with solves of (H + weight·I).
    """
    r = model.rank
    base = np.diag(model.t)
    size = len(information.values)
    weight = min(2 / margin.leverage, 1.0)  # the curvature along the binding direction
    excess = 1 / (information.values + weight) - 1 / (1 + weight)
    space = workspace(r)
    free = step
    feasible = step
    dual = np.zeros_like(step)
    for _ in range(_ROUNDS if r <= _WIDE else _WIDE_ROUNDS):
        shifted = free + dual
        precision = base - shifted[1:, 1:]
        project(np.zeros(r), precision, 1e150, margin.floor, space)
        last = feasible
        feasible = bordered(0.0, shifted[0, 1:], base - precision)
        dual = shifted - feasible
        change = max(inner(feasible - last, feasible - last), inner(feasible - free, feasible - free))
        if change < _AGREED * (inner(feasible, feasible) + _AGREED):
            break
        target = family.project(feasible - dual, model) - step
        free = step + weight * (
            target / (1 + weight) + information.to_step(information.coordinates(target)[:size] * excess)
        )
    return family.completed(feasible[0, 1:], feasible[1:, 1:], model)
