"""Balls, ellipsoids, their outsides and concentric shells need no draws.

Where both the normal and the shape are diagonal, the region's indicator is a contour integral of exp(−sQ),
and at each node s the coordinates are independent normals with complex parameters. So the truncated
normal is a finite mixture of such products, with complex weights, and every moment is a sum over the nodes.
"""

import contextlib
import math
from typing import NamedTuple, Self

import numpy as np

from ..._base import linalg as la
from ..._base.types import Array
from ..._frame.model import Model, bordered
from ..._kernels.contour import descend_contour
from ..._regions.geometry import Quadric
from ..._regions.program import Program
from ..._regions.slabs import Intervals, along_line
from ..interface import Integral, Integrator, Request, Sampler
from ..simulation import EmptyError, ExhaustedError, Simulation
from ..union import UnionSampler
from .node_mixture import NodeMixture
from .shell_draws import ShellSampler

_REACH = 9.0  # of τ, where exp(−τ²/2) is below rounding
_SPACINGS = (0.2, 0.05, 0.0125)  # tried in turn, until every other node gives the same mass to this much:
_AGREED = 1e-6  # halving the spacing squares the error
_ALIKE = 1e-12  # the relative difference below which two shapes are concentric and similar
_THINNEST = 1e-7  # a shell's relative thickness, below which its two edges cancel too far


class DiagonalShape(NamedTuple):
    """The squared distance Σ scales·(z − centre)² + constant, where z is a standard normal."""

    scales: Array
    centre: Array
    constant: float


class Ellipsoids(Integrator):
    """The x whose squared distance ‖white·(x − centre)‖² lies in some intervals."""

    exact = True

    def __init__(self, simulation: Simulation, model: Model, centre: Array, white: Array, intervals: Intervals) -> None:
        super().__init__(simulation, model)
        self._centre = centre
        self._white = white
        self._intervals = intervals

    @classmethod
    def applied(cls, simulation: Simulation, model: Model) -> Self | None:
        """None unless the region is of this kind, and every shell is thick enough."""
        found = concentric(simulation.oracle.program)
        thick = found and all(high - low > _THINNEST * low for low, high in found[2])
        return cls(simulation, model, *found) if found and thick else None

    def integrate(self, model: Model, request: Request) -> Integral:
        mixture = self.mixture(model)
        sums = mixture.to_y @ bordered(1.0, np.zeros(model.rank), mixture.cov) @ mixture.to_y.T
        image = self._white @ model.colour
        distance = bordered(0.0, self._white @ (model.centre - self._centre) @ image, image.T @ image)
        return Integral(
            "exact",
            sums[None],
            sample=np.empty((0, model.rank)),
            weights=np.empty(0),
            effective=math.inf,
            log_mass=mixture.log_mass,
            covariance=mixture.covariance_of,
            covariance_of_products=mixture.covariance_of_products,
            pinned=[distance / np.abs(distance).max()],
        )

    def moments(self, work: float) -> tuple[Array, Array]:
        return self.mixture(self.model).moments(self.model)

    def sampler(self) -> Sampler:
        model = self.model
        shells = []
        for interval in self._intervals:
            with contextlib.suppress(EmptyError):
                mixture = Ellipsoids(self.simulation, model, self._centre, self._white, [interval]).mixture(model)
                shells.append(ShellSampler(self.simulation, model, mixture))
        return UnionSampler(shells, self.simulation.rng)

    def mixture(self, model: Model) -> NodeMixture:
        """The truncated normal, node by node."""
        shape, vectors = self.diagonalised(model)
        mixture, origin = self.centred(shape)
        to_y = np.eye(model.rank + 1)
        to_y[1:, 1:] = model.t[:, None] ** -0.5 * vectors
        to_y[1:, 0] = model.nu / model.t + to_y[1:, 1:] @ origin
        return mixture._replace(to_y=to_y)

    def diagonalised(self, model: Model) -> tuple[DiagonalShape, Array]:
        """The shape along its own axes in the model's standard coordinates, and those axes as columns."""
        image = self._white @ (model.colour * model.t**-0.5)
        offset = self._white @ (self._centre - model.mean)
        scales, vectors = la.eigh(image.T @ image)
        scales = np.maximum(scales, np.finfo(float).eps * scales[-1])
        centre = offset @ image @ vectors / scales
        # Off the subspace of singular data, the distance has a constant part.
        constant = np.sum((offset - image @ (vectors @ centre)) ** 2) if len(offset) > model.rank else 0.0
        return DiagonalShape(scales, centre, constant), vectors

    def centred(self, shape: DiagonalShape) -> tuple[NodeMixture, Array]:
        """The truncated standard normal about its own mean, with no `to_y`; and that mean."""
        scales, centre, constant = shape
        # Each interval is a difference of two tails: those on its side of the middle, which do not cancel.
        middle = scales @ (1 + centre**2)
        terms = []
        intervals = np.subtract(self._intervals, constant).tolist()
        for low, high in intervals:
            if low >= middle:
                terms += [(1, _tail(scales, centre, low, True)), (-1, _tail(scales, centre, high, True))]
            elif high <= middle:
                terms += [(1, _tail(scales, centre, high, False)), (-1, _tail(scales, centre, low, False))]
            else:
                terms += [(1, (np.zeros(1), np.ones(1), 0.0))]
                terms += [(-1, _tail(scales, centre, low, False)), (-1, _tail(scales, centre, high, True))]
        top = max((log_unit for _, (_, _, log_unit) in terms), default=-math.inf)
        if top == -math.inf:
            raise EmptyError
        weights = np.concatenate([sign * math.exp(log_unit - top) * each for sign, (_, each, log_unit) in terms])
        total = weights.sum().real
        added = 2 * np.concatenate([nodes for _, (nodes, _, _) in terms])[:, None] * scales
        weights = weights / total
        variances = 1 / (1 + added)
        means = added * centre * variances
        origin = (weights @ means).real
        low, high = intervals[0]
        node = float(terms[0][1][0][:1].real.sum())
        saddle = node, low if node < 0 else high if node else 0.0
        log_mass = min(top + math.log(total), 0.0)
        nodes = weights, means - origin, variances
        return NodeMixture(*nodes, np.empty((0, 0)), log_mass, scales, centre, (low, high), saddle), origin


def concentric(program: Program) -> tuple[Array, Array, Intervals] | None:
    """If every cut is a level set of one quadratic form on all columns: its centre, its root, and the levels kept."""
    shapes = []
    for indicator, columns in program.cuts:
        if not isinstance(indicator, Quadric) or len(columns) != program.d:
            return None
        white = (np.eye(program.d) if indicator.white is None else indicator.white)[:, np.argsort(columns)]
        shapes.append((indicator.centre[np.argsort(columns)], white / indicator.radius))
    centre, white = shapes[0]
    each = []
    form = white.T @ white if len(shapes) > 1 else None
    for other_centre, other in shapes:
        ratio = float(np.vdot(white, white) / np.vdot(other, other))
        if form is not None:
            size = np.sqrt(form.diagonal())
            apart = np.abs(white @ (other_centre - centre)).max()
            if max(apart, np.abs((ratio * (other.T @ other) - form) / size / size[:, None]).max()) > _ALIKE:
                return None
        each.append([(-math.inf, ratio)])
    return centre, white, [(max(low, 0.0), high) for low, high in along_line(program, 0, each)]


def _tail(scales: Array, centre: Array, level: float, above: bool) -> tuple[Array, Array, float]:
    """The nodes, their weights, and the log of the weights' unit, for Q above or below a level."""
    if not 0 < level < math.inf:  # an empty tail
        return np.empty(0), np.empty(0), -math.inf
    order = np.argsort(scales, kind="stable")
    for spacing in _SPACINGS:
        nodes, weights = out = np.empty((2, round(_REACH / spacing)), complex)
        log_unit = descend_contour(scales[order], centre[order] ** 2, level, above, spacing, out)
        if math.isfinite(log_unit) and abs(2 * weights[::2].sum().real / weights.sum().real - 1) < _AGREED:
            return nodes, weights, log_unit
    raise ExhaustedError(
        "the contour integral for this ellipsoid did not converge: pass it as an Oracle, to simulate it"
    )
