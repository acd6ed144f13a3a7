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
from .._estimate.by_rows.compiled import concluded
from .._estimate.by_rows.fitted import Fitted
from .._estimate.by_rows.one_outcome import OneOutcome
from .._estimate.count import Counted
from .._estimate.family import Family
from .._frame.model import Model
from .._frame.row_frame import RowFrame, least_squares
from .._frame.view import View
from .._inference.standard_errors import StoredInformation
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

Record = dict[str, Any]  # plain contents, which a pickle stores


class Solved(NamedTuple):
    """The sets at the positions `which`. The arrays in `each` have a first axis for them, and `shared` serves all."""

    which: Array
    estimates: SetEstimates
    loglik: Array
    boundary: Array
    each: Record
    shared: Record
    cautions: dict[int, str]

    @classmethod
    def of(
        cls, stack: Stack, estimates: SetEstimates, loglik: Array, each: Record, cautions: dict[int, str]
    ) -> "Solved":
        """With what every result keeps of its rows."""
        each = {"n": stack.moments.n, "data_mean": stack.moments.mean, "data_cov": stack.moments.cov} | each
        companions = stack.companions
        if companions.weights is not None:
            each["weighted_rows"] = stack.rows
        if companions.missing == "drop":
            each["dropped"] = stack.dropped
        shared: Record = {"given": list(companions.given()), "missing": companions.missing, "limits": stack.portable}
        return cls(stack.which, estimates, loglik, np.zeros(len(loglik), bool), each, shared, cautions)


class Setting(NamedTuple):
    """What a set's result needs beside its record."""

    design: Design
    regression: bool
    region: Region
    tol: float
    seed: int
    workers: int | None


def rebuilt(record: Record, estimate: MeanAndCov, boundary: bool, setting: Setting) -> Result:
    """The result of one set, as its pickle would give it back. `record` joins its share of `each` to `shared`."""
    design, region = setting.design, setting.region
    sums = Sums(float(record["n"]), record["data_mean"], record["data_cov"])
    given = Companions(missing=record["missing"]).including(dict.fromkeys(record["given"], True))
    kinds = record["kinds"].tolist() if "kinds" in record else None
    weighted = int(record["weighted_rows"]) if "weighted_rows" in record else None
    rows = RowFacts(counts_of(given, kinds, int(record.get("dropped", 0))), weighted, portable=record["limits"])
    program = region._program(*design.visible_columns, design.outcomes if setting.regression else None)
    effort = Effort(mass_rtol(sums.n, setting.tol, built_in=program.built_in), setting.seed, setting.workers)
    examples = record.get("examples", np.empty((0, len(sums.mean))))
    ending = Ending("converged", 0.0, record.get("calls", 0), "exact", "")
    found = Findings()
    if "trial" in record:
        ending = ending._replace(summed=_evidence(record, sums, design, View(program, design)))
    else:
        active = record.get("active") and ActiveSubspace(*record["active"])
        found = Findings(Hint(sums.mean, sums.cov, examples), None, active)
    if setting.regression:
        return RegressionResult._of(Fitted(design, region, sums, *estimate, examples), rows, ending, effort, None)

    if boundary:
        ending = ending._replace(status="boundary", reason=f"{BOUNDARY}.")
    if "lost" in record:
        ending = ending._replace(counted=Counted(*(float(record[name]) for name in ("lost", "log_odds", "discord"))))
    if "theta" in record:
        found = found._replace(mass=LogMass(*record["mass"].tolist()))
        ending = ending._replace(method="importance", mc_error=float(record["error"]), information=_information(record))
    log_chance = float(record.get("log_chance", 0.0))
    law = TruncatedNormal._fitted(MeanAndCov(estimate.mean[0], estimate.cov), region, design.names, found, effort)
    data = Moments._from_sums(sums, design.names)
    return FitResult._made(data, rows, Family.BOTH, None if math.isnan(log_chance) else log_chance, ending, law)


def _evidence(record: Record, sums: Sums, design: Design, view: View) -> Any:
    slopes, k = len(design.slopes), len(design.outcomes)
    coef, cov = least_squares(sums, slopes, k, design.intercept)
    frame = RowFrame(view, sums, slopes, coef, cov, None) if k > 1 else None
    along = record["along"]
    found = OneOutcome.stored(
        record["trial"], record["centre"], record["own_loglik"], record["totals"], record["information"]
    )
    if frame:
        found = found.scaled(float(frame.white[0] @ along / (along @ along)))
    return concluded(found, frame, coef, sums.n).evidence


def _information(record: Record) -> StoredInformation:
    """From the frame of the pool to that of the set's own estimate."""
    theta = record["theta"]
    frame = Model.standard(np.zeros(len(theta) - 1), np.eye(len(theta) - 1))
    model = frame.with_natural(theta[0, 1:], -theta[1:, 1:])
    bridge = frame.bridge_to(model)
    model = model.reframed(bridge @ record["in_frame"] @ bridge.T, 0.0)
    information = every_feature(model.rank).carried(record["information"], frame, model)
    return StoredInformation(record["lifted"] @ model.colour, model.nu, model.t, information)
