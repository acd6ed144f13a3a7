"""What a route gives for some of the data sets, and how the ordinary result of one is made from that."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._base.types import Array
from .._data.companions import Companions
from .._data.design import Design
from .._data.scan import Sums
from .._distribution import Effort, MeanAndCov, TruncatedNormal
from .._estimate.boundary import BOUNDARY
from .._estimate.by_moments.features import every_feature
from .._estimate.by_rows.compiled import record_of_maximum
from .._estimate.by_rows.fitted import Fitted
from .._estimate.by_rows.one_outcome import Maximum
from .._estimate.count import Counted
from .._estimate.family import Family
from .._estimate.record import Record, record_of_normal
from .._frame.least_squares import ordinary_fit
from .._frame.model import Model
from .._integrate.interface import LogMass
from .._integrate.truncation import Findings, Hint
from .._job import mass_rtol
from .._kernels.many import SetEstimates
from .._moments import Moments
from .._regions.embedding import ActiveSubspace
from .._regions.region import Region
from .._results.cell_counts import counts_of
from .._results.fit_result import FitResult
from .._results.regression_result import RegressionResult
from .._results.result import Ending, Result, RowFacts
from .stack import Stack

Parts = dict[str, Any]  # plain contents, which a pickle stores
MAXIMUM = "trial", "centre", "own_loglik", "totals", "information"  # there, the fields of a `Maximum`


class Solved(NamedTuple):
    """The sets at the positions `which`. The arrays in `each` have a first axis for them, and `shared` serves all."""

    which: Array
    estimates: SetEstimates
    loglik: Array
    boundary: Array
    each: Parts
    shared: Parts
    cautions: dict[int, str]

    @classmethod
    def of(
        cls, stack: Stack, estimates: SetEstimates, loglik: Array, each: Parts, cautions: dict[int, str]
    ) -> "Solved":
        """With what every result keeps of its rows."""
        each = {"n": stack.moments.n, "data_mean": stack.moments.mean, "data_cov": stack.moments.cov} | each
        companions = stack.companions
        if companions.weights is not None:
            each["weighted_rows"] = stack.rows
        if companions.missing == "drop":
            each["dropped"] = stack.dropped
        shared: Parts = {"given": list(companions.given()), "missing": companions.missing, "limits": stack.portable}
        return cls(stack.which, estimates, loglik, np.zeros(len(loglik), bool), each, shared, cautions)


class Setting(NamedTuple):
    """What a set's result needs beside its parts."""

    design: Design
    regression: bool
    region: Region
    tol: float
    seed: int
    workers: int | None


def rebuilt(parts: Parts, estimate: MeanAndCov, boundary: bool, setting: Setting) -> Result:
    """The result of one set, as its pickle would give it back. `parts` joins its share of `each` to `shared`."""
    design, region = setting.design, setting.region
    sums = Sums(float(parts["n"]), parts["data_mean"], parts["data_cov"])
    given = Companions(missing=parts["missing"]).including(dict.fromkeys(parts["given"], True))
    kinds = parts["kinds"].tolist() if "kinds" in parts else None
    weighted = int(parts["weighted_rows"]) if "weighted_rows" in parts else None
    rows = RowFacts(counts_of(given, kinds, int(parts.get("dropped", 0))), weighted, portable=parts["limits"])
    program = region._program(*design.visible_columns, design.outcomes if setting.regression else None)
    effort = Effort(mass_rtol(sums.n, setting.tol, built_in=program.built_in), setting.seed, setting.workers)
    examples = parts.get("examples", np.empty((0, len(sums.mean))))
    ending = Ending("converged", 0.0, parts.get("calls", 0), "exact", "")
    found = Findings()
    if "trial" in parts:
        plain = ordinary_fit(sums, len(design.slopes), len(design.outcomes), design.intercept)
        maximum = Maximum(*(parts[name] for name in MAXIMUM))
        ending = ending._replace(record=record_of_maximum(maximum, parts["along"], sums, *plain))
    else:
        active = parts.get("active") and ActiveSubspace(*parts["active"])
        found = Findings(Hint(sums.mean, sums.cov, examples), None, active)
    if setting.regression:
        return RegressionResult._of(Fitted(design, region, sums, *estimate, examples), rows, ending, effort, None)

    if boundary:
        ending = ending._replace(status="boundary", reason=f"{BOUNDARY}.")
    if "lost" in parts:
        ending = ending._replace(counted=Counted(*(float(parts[name]) for name in ("lost", "log_odds", "discord"))))
    if "theta" in parts:
        found = found._replace(mass=LogMass(*parts["mass"].tolist()))
        ending = ending._replace(method="importance", mc_error=float(parts["error"]), record=_reweighted(parts))
    log_chance = float(parts.get("log_chance", 0.0))
    law = TruncatedNormal._fitted(MeanAndCov(estimate.mean[0], estimate.cov), region, design.names, found, effort)
    data = Moments._from_sums(sums, design.names)
    return FitResult._made(data, rows, Family.BOTH, None if math.isnan(log_chance) else log_chance, ending, law)


def _reweighted(parts: Parts) -> Record:
    """From the frame of the pool to that of the set's own estimate."""
    theta = parts["theta"]
    frame = Model.standard(np.zeros(len(theta) - 1), np.eye(len(theta) - 1))
    model = frame.with_natural(theta[0, 1:], -theta[1:, 1:])
    bridge = frame.bridge_to(model)
    model = model.reframed(bridge @ parts["in_frame"] @ bridge.T, 0.0)
    information = every_feature(model.rank).carried(parts["information"], frame, model)
    return record_of_normal(parts["lifted"] @ model.colour, model.nu, model.t, information, Family.BOTH)
