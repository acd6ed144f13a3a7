"""The uncertainty of a fit to moments, from the Fisher information of the truncated model.

The information is the identity plus a correction of low rank, so its inverse has the same form.
"""

import math
from functools import partial

import numpy as np
from scipy import linalg

from .._base import linalg as la
from .._base.types import Array
from .._estimate.by_moments.directions import Cuts, choose_features
from .._estimate.by_moments.flattest import flatter
from .._estimate.by_moments.information import Information
from .._estimate.by_moments.sites import Sites
from .._estimate.count import Counted
from .._estimate.family import Family
from .._estimate.objective import SITES
from .._frame.model import Model, bordered, storage
from .._integrate.detect.outer_polytope import CURVED_ABOVE, detect_outer_polytope
from .._integrate.interface import Integral, Integrator, Request
from .._integrate.truncation import Truncation
from .._moments import Moments
from .._warnings import ConvergenceWarning, caution
from .count_information import CountInformation
from .functionals import LowRank, OnCovariance
from .recorded import untruncated
from .uncertainty import Uncertainty, modes_of

_CORE = 24  # twice the solver's: this is measured once
_DRAWS_EACH = 100  # effective draws for each feature, which biases the variances by 1%
_DRAWS = 15_000  # and at least, which gives an eigenvalue of the information to 3%
_STARVED = 4  # times as many from a moved normal, which seldom draws the far rows that hold the most information
_FEW = 3  # in up to this many dimensions, Sobol points are very accurate
_FEW_DRAWS = 5000  # so this many of them are enough
_FRAME_DRAWS = 20_000  # for moments that only set a frame, at least
_FRAME_DRAWS_EACH = 40  # and for each dimension
_MAX_VALUES = 2e7  # in the sample
_ATTEMPTS = 4  # at a sample that is worth enough
_SEARCHES = 8  # samples in which flatter directions are sought
_USABLE = 5  # draws for each feature, with which the variances are a quarter too large
_EXACT_UP_TO = 128  # above this rank, the sites' modes are too costly to keep in full
_COMPONENTS = 12  # the largest of them that are kept then; see `_from_information`


def uncertainty_of(
    truncation: Truncation, mean: Array, cov: Array, family: Family, scale: float,
    counted: tuple[Counted, Moments] | None, *, hinted: bool,
) -> Uncertainty:  # fmt: skip
    """That of a fit that gave this normal. `scale` is about 1/n, and `hinted` says whether the fit left a `Hint`."""
    space, model, integrator = truncation.located()
    if not model.rank:
        return untruncated(mean, cov, scale, family)
    if model.rank > CURVED_ABOVE and not integrator.exact:
        detect_outer_polytope(integrator.simulation, model, lambda slabs: model)
    for _ in range(0 if family is Family.BOTH else 2 - hinted):  # only a free fit matches its hint
        request = Request(max(_FRAME_DRAWS, _FRAME_DRAWS_EACH * model.rank))
        model = model.reframed(integrator.integrate(model, request).moments, 0.0)
    count = None
    if counted and not math.isnan(counted[0].log_odds):
        count = CountInformation.of(*counted, space, model, family)
    information = measured_information(model, integrator, family, [count.gradient] if count else [])
    return _from_information(mean, cov, scale, space.lift(model.colour), model, information, family, count)


def measured_information(model: Model, integrator: Integrator, family: Family, also: list[Array]) -> Information:
    """From fresh draws, and more precisely than a fit needs it. Its features `also` span these steps."""
    flattest = None
    pinned = integrator.integrate(model, Request(0)).pinned if integrator.exact and model.rank > _CORE else ()
    for _ in range(_SEARCHES):
        cuts = Cuts.of(model, family, integrator.simulation.outer, _CORE, [*pinned, *also])
        features = choose_features(model, family, cuts, _CORE)
        wanted = max(_DRAWS_EACH * features.size, _FEW_DRAWS if model.rank <= _FEW else _DRAWS)
        batch = _sample(model, integrator, wanted, features.size)
        if batch.log_ratio and wanted * model.rank < _MAX_VALUES:
            batch = _sample(model, integrator, _STARVED * wanted, features.size)
        sites = Sites(model, family, cuts.faces, batch) if len(cuts.faces) and not batch.exact else None
        information = Information(model, family, features, sites, batch)
        if (flattest := flatter(model, family, information, batch, flattest)) is None:
            return information
        pinned = list(flattest.steps)
    _warn("the search for the directions that the region pins did not settle")
    return information


def _sample(model: Model, integrator: Integrator, wanted: int, features: int) -> Integral:
    """A batch whose sample is worth about so many draws."""
    rows = wanted
    for _ in range(_ATTEMPTS):
        rows = int(min(rows, _MAX_VALUES / model.rank))
        batch = integrator.integrate(model, Request(min(wanted, rows), rows, goal=1 / wanted, moments=False))
        worth = math.inf if batch.exact else min(batch.sample_size, batch.effective)
        doubt = batch.doubt or (None if integrator.confirm(model, batch) else "the draws miss a part of the region")
        if not doubt and worth > min(wanted, rows) / 2:
            break
        rows = max(int(len(batch.weights) * wanted / worth), rows)
    if doubt or worth < _USABLE * features:
        _warn(doubt or f"the draws are worth only {worth:.0f} independent ones")
    return batch


def _warn(doubt: str) -> None:
    caution(f"the standard errors may be wrong, since {doubt}", ConvergenceWarning)


def _from_information(
    mean: Array,
    cov: Array,
    scale: float,
    lifted: Array,
    model: Model,
    information: Information,
    family: Family,
    count: CountInformation | None,
) -> Uncertainty:
    """`lifted` is the model's colour, carried to all d columns, and `scale` is about 1/n.

    A step (δν, δT) changes the mean by G(δν − δT·μ) and the covariance by −G·δT·Gᵀ, where G is Σ times the whitening.
    Each mode costs d³. So with many sites, each site's own term is a single, and only the largest of the rest are kept.
    """
    gain = lifted / model.t
    centre = model.nu / model.t
    # GGᵀ over all d dimensions: outside the model's directions it is Σ itself.
    square = cov + (gain - lifted) @ gain.T
    offset = gain @ centre
    length = float(centre @ centre)
    base = bordered(1 + length, offset, square)
    singles = None
    most = None
    parts: tuple[LowRank, ...] = ()
    of_mean = np.zeros(len(square)) if family is Family.COV else square.diagonal().copy()
    if family is Family.BOTH:
        of_mean += square.diagonal() * length + offset * offset
    elif family is Family.MEAN:
        base[:] = 0
        parts = (LowRank.of_mean(square),)
    else:  # less what the steps that would move the mean contribute
        base -= np.outer(base[0], base[0]) / (1 + length)
        singles = np.array([2 / ((1 + 2 * length) * (1 + length) ** 2)]), offset[:, None]
        square_of_offset = OnCovariance(offset[:, None], offset[:, None] / 2, square[None][:0], np.eye(1))
        parts = (LowRank(np.append(0, offset)[:, None], np.multiply, singles[0][None], lambda: square_of_offset),)

    size = len(information.values)
    sites = information.sites
    real = storage(model.rank)
    excess = la.symmetric(information.excess(np.eye(size + information.counts[SITES])))
    excess = count.added(information, excess) if count else excess
    if family is not Family.COV:
        steps = map(information.to_step, np.eye(size))
        moves = np.reshape([step[0, 1:] + step[1:, 1:] @ centre for step in steps], (size, model.rank))
        if sites:
            moves = np.vstack([moves, w := sites.directions, np.sqrt(2) * (w @ centre)[:, None] * w])
        moved = gain @ moves.T
        of_mean += np.einsum("ij,ij->i", moved @ excess, moved)
    whole = np.zeros((len(gain) + 1, model.rank + 1))
    whole[0, 0], whole[0, 1:], whole[1:, 1:] = 1, centre, gain
    on_cov = None if sites and family is Family.COV else partial(_on_covariance, information, gain)
    parts += (LowRank(whole, partial(_coordinates, information, family, centre), excess, on_cov),)
    excess = excess.astype(real)
    if family is Family.MEAN:
        excess[:] = 0
    elif sites and family is Family.BOTH and model.rank > _EXACT_UP_TO:
        linear = slice(size, size + sites.count)
        excess[linear] = excess[:, linear] = 0  # these do not change the covariance
        own = la.diagonal(excess)[linear.stop :]
        singles = 2 * own, gain @ sites.directions.T
        most = size + _COMPONENTS
        own[:] = 0
    modes = modes_of(excess, lambda rows: np.array(list(map(information.to_step, rows)), real), whole, 1, most)
    return Uncertainty(mean[None], cov, scale, base, modes, singles, of_mean[None], parts)


def _on_covariance(information: Information, gain: Array) -> OnCovariance:
    """A site's square is a product of two directions, as most features are. Its linear part does not change Σ."""
    first, second, forms, basis = information.features.factored()
    mixing = basis @ information.vectors
    first, second = gain @ first[1:], gain @ second[1:]
    if sites := information.sites:
        lines = gain @ sites.directions.T
        mixing = linalg.block_diag(mixing, np.eye(sites.count, 2 * sites.count, sites.count))
        mixing = np.roll(mixing, sites.count, 0)
        first, second = np.hstack([lines, first]), np.hstack([lines / math.sqrt(2), second])
    return OnCovariance(first, second, gain @ forms[:, 1:, 1:] @ gain.T, mixing)


def _coordinates(information: Information, family: Family, centre: Array, left: Array, right: Array) -> Array:
    """Of the functions Θ → rightᵀΘ·left, on the steps that the family allows. `right` starts with 0."""
    coordinates = information.bilinear(right, left)
    if family is not Family.COV or not information.sites:
        return coordinates
    mean = np.append(1, centre)
    miss = left[:, 1:] * (right @ mean)[:, None] + right[:, 1:] * (left @ mean)[:, None]
    multiplier = np.pad(family.multiplier(miss, centre), ((0, 0), (1, 0)))
    return coordinates - information.bilinear(multiplier, np.broadcast_to(mean, multiplier.shape))
