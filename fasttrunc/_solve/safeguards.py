"""Keep a step where the normal exists and the quadratic model holds."""

from typing import NamedTuple

import numpy as np

from .._base import linalg as la
from .._base.types import Array
from .._frame.model import Model, bordered, storage
from .._kernels.projection import project, workspace
from .curvature import Curvature, inner
from .family import Family

_LENGTHS = (1.0, 0.74, 0.49, 0.35, 0.25)


class Margin(NamedTuple):
    """The smallest precision that a step would leave."""

    value: float
    leverage: float  # its variance, when each direction has variance 1 in the Hessian's metric


def allowed_share(model: Model, step: Array, keep: float, floor: float) -> float:
    """How much of a step leaves every direction `keep` of its precision; 0 if that is under a quarter."""
    room = model.t - np.maximum(keep * model.t, floor / 2)
    change = np.negative(step[1:, 1:], dtype=storage(model.rank))
    return next((share for share in _LENGTHS if la.definite(change, room / share)), 0.0)


def safe_share(model: Model, step: Array, keep: float, floor: float) -> float:
    """`allowed_share`, or failing that a share that is safe for any step."""
    scale = model.t**-0.5
    bound = (1 - keep) / max(float(np.linalg.norm(step[1:, 1:] * scale * scale[:, None])), 1e-300)
    return allowed_share(model, step, keep, floor) or min(bound, 1.0)


def margin_of(model: Model, family: Family, curvature: Curvature, step: Array) -> Margin:
    """Find the direction that the step leaves with the least precision."""
    precision = np.diag(model.t) - step[1:, 1:]
    weakest = np.argsort(precision.diagonal())[:128] if model.rank > 128 else slice(None)
    values, vectors = la.eigh(precision[weakest][:, weakest])  # it lies among these, which saves a large eigenproblem
    vector = np.zeros(model.rank)
    vector[weakest] = vectors[:, 0]
    functional = family.project(bordered(0.0, np.zeros(model.rank), 2 * vector * vector[:, None]), model)
    correction = curvature.coordinates(functional) ** 2 @ (1 / curvature.values - 1)
    return Margin(float(values[0]), inner(functional, functional) + float(correction))


def projected(model: Model, family: Family, curvature: Curvature, step: Array, floor: float) -> Array:
    """The nearest step, in the Hessian's metric, that leaves a precision of at least `floor`.

    The Euclidean projection alone would undo the preconditioning and stall at the wrong point,
    so ADMM alternates it with Hessian solves.
    """
    r, base = model.rank, np.diag(model.t)
    weight = min(2 / margin_of(model, family, curvature, step).leverage, 1.0)
    space, free, dual = workspace(r), step, np.zeros_like(step)
    feasible = step
    for _ in range(200 if r <= 32 else 20):
        shifted = free + dual
        precision = base - shifted[1:, 1:]
        project(np.zeros(r), precision, 1e150, floor, space)
        last, feasible = feasible, bordered(0.0, shifted[0, 1:], base - precision)
        dual = shifted - feasible
        change = max(inner(feasible - last, feasible - last), inner(feasible - free, feasible - free))
        if change < 1e-6 * inner(feasible, feasible) + 1e-12:
            break
        free = step + weight * curvature.solve(family.project(feasible - dual, model) - step, weight)
    return family.completed(feasible[0, 1:], feasible[1:, 1:], model)
