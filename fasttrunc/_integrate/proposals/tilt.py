"""Set up the kernel of sequential conditioning for one normal and some slabs."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack, qr

from ..._base import linalg as la
from ..._base.types import Array, Real
from ..._frame.model import Model, working_type
from ..._kernels import saddle
from ..._kernels.lines import FAR, OPEN, THIN, weigh_line
from ..._kernels.normal import DENSITY
from ..._kernels.tilted import CAREFUL, HALF_LINE, INTERVAL, LOG_P, OFFSET, PANEL, SHIFT, STRETCH, TESTED, TILT, Plan
from ..._regions.slabs import Slabs

_SINGLE = 5e-7  # float32's error in the variance on an interval is this times a², and over its width if that is under 1
_REMOTE = 1e4  # in standard deviations: 1/a² and the rounding of a²/2 are then both 1e-8
_DEPENDENT = 1e-10  # a face with less than this share of its spread left is fixed by the earlier ones, and only tested
_NO_NET = np.empty((0, 2, 0), np.uint32)


@dataclass(frozen=True)
class Tilt:
    """The minimax tilt of one normal in one polytope: the kernel's plan, and the map from its draws to the model.

    Attributes
    ----------
    to_y
        Maps (1, z) to (1, y).
    log_saddle
        The log weight at the saddle point, to which the kernel's weights are relative.
    log_largest
        A bound on the kernel's log weights; infinite if the saddle point was not reached.
    unit_factor
        L with each row over its diagonal entry, which is left out.
    spread
        The standard deviation of each z, at the saddle point.
    """

    plan: Plan
    to_y: Array
    log_saddle: float
    log_largest: float
    unit_factor: Array
    spread: Array

    @classmethod
    def of(cls, model: Model, slabs: Slabs, *, filtered: bool, error: float = 1e-4) -> "Tilt | None":
        """None if the slabs cut nothing or hold nothing.

        `filtered` draws go to the oracle. They are float32 if that errs by less than `error`, relatively.
        """
        rows = slabs.normals @ model.colour
        varies = slabs.varying(model.colour)
        if slabs.empty or not varies.any() or not slabs.hold(model.centre[None])[0, ~varies].all():
            return None
        if not varies.all():
            slabs = Slabs.of((s for s, v in zip(slabs.listed(), varies, strict=True) if v), len(model.centre))
            rows = rows[varies]
        r = model.rank
        q = slabs.count
        sd = model.t**-0.5
        offsets = slabs.normals @ model.centre
        state = np.zeros((12, q))
        standard = rows * sd
        state[saddle.MEAN] = rows @ (model.nu / model.t)
        state[saddle.LOW : saddle.HIGH + 1] = slabs.hull - offsets
        space = np.empty(q, np.int64), np.zeros((q, min(q, r))), np.empty((q, q)), np.empty(5)
        faces = saddle.SaddleProblem(standard @ standard.T, state, *space)
        basis, k = _factorised(faces, standard)
        reached = saddle.find_saddle(faces, k)
        if not np.isfinite(state[saddle.VALUE : saddle.LOG_P + 1]).all():
            return None

        # Turn each face so that its lower end is the one that binds, as the kernel's half-lines need.
        order = faces.order
        cavity = state[saddle.CAVITY]
        sign = np.where(state[saddle.LOW] - cavity >= cavity - state[saddle.HIGH], 1.0, -1.0)
        factor = faces.factor[:, :k] * sign[:, None] * sign[:k]
        rows = rows[order] * sign[:, None]
        mean, value, multiplier = state[[saddle.MEAN, saddle.VALUE, saddle.MULTIPLIER]] * sign
        to_y = _frame(model, basis * np.append(sign[:k], np.ones(r - k)), factor[:k], rows[:k], value[:k])
        value[k:] = rows[k:] @ to_y[1:, 0]
        z = blas.dtrsv(factor[:k], value[:k] - mean[:k], lower=1)
        scale = np.append(factor.diagonal(), np.ones(q - k))
        np.fill_diagonal(factor, 0)
        tilt = multiplier @ factor

        ends, first = _ends(slabs, order, sign, offsets[order], value, scale, k, r)
        terms = np.zeros((len(first) - 1, 6))
        log_p = state[saddle.LOG_P, :k]
        nearest = ends[first[:k], 0] + z - tilt
        width = ends[first[:k], 2]
        single = np.diff(first[: k + 1]) == 1
        reference = np.maximum(nearest, 0) * single
        hollow = 0.0
        # Far out, log P + a²/2 must not come from log P. There P·exp(a²/2) is ∫ exp(−a·s) ds/√2π, to 1/a².
        far = np.log(-np.expm1(-np.maximum(reference, FAR) * width) * DENSITY / np.maximum(reference, FAR))
        terms[:k, :SHIFT] = np.array(
            [z - tilt, tilt, np.where(reference > _REMOTE, far, log_p + reference**2 / 2), reference]
        ).T
        for j in np.flatnonzero(~single):  # the saddle point is that of their hull, which can hold far more
            own = weigh_line(ends[first[j] : first[j + 1]], terms[j, OFFSET], np.empty(len(ends) + 5))
            hollow = hollow + terms[j, LOG_P] - own
            terms[j, LOG_P] = own
        kinds = np.full(len(terms), HALF_LINE)
        kinds[:k][width < np.inf] = INTERVAL
        kinds[r:] = TESTED
        kinds[:k][~single | (nearest > FAR) | (width < THIN)] = CAREFUL
        loss = np.maximum(nearest, 1) ** 2 / (state[saddle.VARIANCE, :k] * np.minimum(width, 1) + 1e-100)
        loss = np.maximum(loss, np.linalg.norm(standard[order[:k]], axis=1) / scale[:k])  # a small pivot cancels
        precise = _SINGLE * loss.max() >= error
        real = np.float64 if precise or (filtered and working_type(model) is np.float64) else np.float32

        colour = np.ascontiguousarray((model.colour @ to_y[1:, 1:]).T if filtered else model.colour.T[:0], real)
        panels = _panels(factor / scale[:, None], r, real)
        plan = Plan(kinds, panels, k, terms, ends, first, model.to_x(to_y[1:, 0]), colour, colour[:0], 0.0, _NO_NET)
        log_saddle = float(np.sum(terms[:k, LOG_P] - reference**2 / 2 - tilt * (z - tilt / 2)))
        # A tested face adds λ·(its distance from the saddle point) to the largest log weight, by Lagrange.
        slack = float(np.abs(multiplier[k:]) @ np.minimum(-ends[first[r:-1], 0], OPEN))
        spread = np.append(np.sqrt(state[saddle.VARIANCE, :k]), np.ones(r - k))
        return cls(plan, to_y, log_saddle, slack + hollow if reached else np.inf, factor[:k] / scale[:k, None], spread)

    @property
    def at_saddle(self) -> bool:
        """If not, the weights can leave the kernel's range, and their sums then mean nothing."""
        return self.log_largest < np.inf

    @property
    def careful(self) -> int:
        """How many intervals are drawn from lane by lane."""
        return int(np.diff(self.plan.first) @ (self.plan.kinds == CAREFUL))

    def to_x(self, model: Model) -> Array:
        """Maps z to x, less the plan's centre."""
        return model.colour @ self.to_y[1:, 1:]

    def with_duals(self) -> tuple[Plan, Array]:
        """The plan that also gives the innovations; and its duals in float64, which are the columns of L⁻¹."""
        duals = lapack.dtrtri(self.unit_factor, lower=1, unitdiag=1)[0].T
        terms = self.plan.terms.copy()
        k = self.plan.rank
        np.fill_diagonal(duals, 1)
        terms[:k, STRETCH] = np.linalg.norm(duals, axis=1)
        duals /= terms[:k, STRETCH, None]
        terms[:k, SHIFT] = duals @ (terms[:k, OFFSET] + terms[:k, TILT])
        return self.plan._replace(terms=terms, duals=np.ascontiguousarray(duals, self.plan.factor.dtype)), duals


def _factorised(faces: saddle.SaddleProblem, rows: Array) -> tuple[Array, int]:
    """Sort the faces, and fill in L from a QR decomposition of their rows, which holds however nearly they coincide.

    Returns Q, whose columns are the directions of z, and the number of faces that are drawn.
    """
    k = saddle.sort_faces(faces)
    order = faces.order
    basis = qr(rows[order[:k]].T, check_finite=False)[0]
    if k < min(rows.shape):
        turn, upper, later = qr((la.unit_rows(rows[order[k:]]) @ basis[:, k:]).T, pivoting=True, check_finite=False)
        basis[:, k:] = basis[:, k:] @ turn
        order[k:] = order[k:][later]
        faces.state[:, k:] = faces.state[:, k:][:, later]
        k += int(np.count_nonzero(np.abs(upper.diagonal()) > _DEPENDENT))
    factor = np.tril(rows[order] @ basis[:, :k])
    basis[:, :k] *= np.sign(factor.diagonal())
    faces.factor[:, :k] = factor * np.sign(factor.diagonal())
    return basis, k


def _frame(model: Model, basis: Array, factor: Array, rows: Array, value: Array) -> Array:
    """Map (1, z) to (1, y): the origin is the saddle point, and any free coordinates follow those of the faces."""
    to_y = np.eye(model.rank + 1)
    y = model.nu / model.t
    to_y[1:, 1:] = basis * model.t[:, None] ** -0.5
    for _ in range(2):  # far in a tail, the first round loses the distance from a face in that from the mean
        y = y + to_y[1:, 1 : len(factor) + 1] @ blas.dtrsv(factor, value - rows @ y, lower=1)
    to_y[1:, 0] = y
    return to_y


def _ends(
    slabs: Slabs, order: Array, sign: Array, offsets: Array, value: Array, scale: Array, k: int, r: int
) -> tuple[Array, Array]:
    """`Plan.ends` and `Plan.first`: the faces' intervals about the saddle point, and a whole line for each free row."""
    counts = np.diff(slabs.first)[order]
    owner = np.argsort(order)[slabs.owner]
    turned = np.sort((slabs.ends - offsets[owner, None]) * sign[owner, None], axis=1)
    ends = np.column_stack([turned - value[owner, None], slabs.ends[:, 1] - slabs.ends[:, 0]]) / scale[owner, None]
    ends = ends[np.lexsort((ends[:, 0], owner))]
    split = counts[:k].sum()
    if k < r:
        ends = np.vstack([ends[:split], np.tile([-np.inf, np.inf, np.inf], (r - k, 1)), ends[split:]])
    return ends, np.concatenate([[0], counts[:k], np.ones(r - k, np.int64), counts[k:]]).cumsum()


def _panels(factor: Array, r: int, real: Real) -> Array:
    """`Plan.factor`. Each panel holds its columns for the earlier panels, and then those for its own rows."""
    q, k = factor.shape
    rows = np.zeros((r + q - k + PANEL, k), real)
    rows[:k] = factor[:k]
    rows[r : r + q - k] = factor[k:]
    spans = [(top, part) for top in range(0, r + q - k, PANEL) for part in (slice(top), slice(top, top + PANEL))]
    return np.concatenate([rows[top : top + PANEL, part] for top, part in spans], axis=None)
