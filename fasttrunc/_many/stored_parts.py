"""`Results` store the sets that were fitted together as plain arrays. This reads them, in any format."""

from typing import NamedTuple

import numpy as np

from .._data.companions import Companions
from .._data.design import Design
from .._data.scan import Sums
from .._distribution import Effort, MeanAndCov, TruncatedNormal
from .._estimate.boundary import BOUNDARY
from .._estimate.by_rows.fitted import Fitted
from .._estimate.by_rows.one_outcome import OneOutcome
from .._estimate.count import Counted
from .._estimate.family import Family
from .._estimate.one_cut import Projected
from .._estimate.pooled.reweighting import reweighted_fits
from .._estimate.record import record_of
from .._frame.parameters import parameters
from .._integrate.interface import LogMass
from .._integrate.truncation import Findings, Hint
from .._job import mass_rtol
from .._kernels.jit import for_kernels
from .._kernels.row_sums import SetMoments
from .._kernels.set_errors import SetErrors, SetRecords, standard_errors
from .._moments import Moments
from .._regions.embedding import ActiveSubspace
from .._regions.region import Region
from .._results.cell_counts import counts_of
from .._results.fit_result import FitResult
from .._results.regression_result import RegressionResult
from .._results.result import Ending, Result, RowFacts
from .solved import Parts, recorded
from .stack import least_squares_of


class Setting(NamedTuple):
    """What a set's result needs beside its part."""

    design: Design
    regression: bool
    region: Region
    tol: float
    seed: int
    workers: int | None


def result_at(part: Parts, place: int, boundary: bool, setting: Setting) -> Result:
    """The result of one set, as its pickle would give it back."""
    design, region = setting.design, setting.region
    own = part["shared"] | {name: np.array(values[place]) for name, values in part["each"].items()}
    coef, cov = part["coef"][place].copy(), part["cov"][place].copy()
    sums = Sums(float(own["n"]), own["data_mean"], own["data_cov"])
    examples = own.get("examples", np.empty((0, len(sums.mean))))
    program = region._program(*design.visible_columns, design.outcomes if setting.regression else None)
    effort = Effort(mass_rtol(sums.n, setting.tol, built_in=program.built_in), setting.seed, setting.workers)
    ending = _ending(own, float(part["loglik"][place]), boundary)
    if setting.regression:
        fitted = Fitted(design, region, sums, coef, cov, examples)
        return RegressionResult._of(fitted, _row_facts(own), ending, effort, None)

    found = Findings()
    if "log_mass" not in own:
        active = own.get("active") and ActiveSubspace(*own["active"])
        mass = LogMass(*own["mass"].tolist()) if "mass" in own else None
        found = Findings(Hint(sums.mean, sums.cov, examples), None, active, mass)
    law = TruncatedNormal._fitted(MeanAndCov(coef[0], cov), region, design.names, found, effort)
    log_chance = None if np.isnan(own.get("log_chance", 0.0)) else float(own.get("log_chance", 0.0))
    data = Moments._from_sums(sums, design.names)
    return FitResult._made(data, _row_facts(own), Family.BOTH, log_chance, ending, law)


def _ending(own: Parts, loglik: float, boundary: bool) -> Ending:
    """Only a pool has an `error`, and only a fit row by row has a `log_mass`. Format 4 kept no record of a line."""
    method = "importance" if "error" in own else "exact"
    ending = Ending("converged", float(own.get("error", 0.0)), own.get("calls", 0), method, "")
    if "lost" in own:
        ending = ending._replace(counted=Counted(*(float(own[name]) for name in ("lost", "log_odds", "discord"))))
    if boundary:
        return ending._replace(status="boundary", reason=f"{BOUNDARY}.")
    record = record_of(own["slopes"], own["gain"], own["roots"]) if "gain" in own else None
    if record and "log_mass" in own:
        record |= {"log_mass": float(own["log_mass"]), "loglik": loglik, "loglik_error": 0.0}
    return ending._replace(record=record)


def _row_facts(own: Parts) -> RowFacts:
    given = Companions(missing=own["missing"]).including(dict.fromkeys(own["given"], True))
    kinds = own["kinds"].tolist() if "kinds" in own else None
    weighted = int(own["weighted_rows"]) if "weighted_rows" in own else None
    return RowFacts(counts_of(given, kinds, int(own.get("dropped", 0))), weighted, portable=own["limits"])


def errors_of(part: Parts, *, whole: bool) -> Parts:
    """The standard errors of its sets' coefficients and, if `whole`, of the rest. Format 4 stored them."""
    if "coef_se" in part:
        return part
    each = part["each"]
    count, p, k = part["coef"].shape
    entries = parameters(each["slopes"].shape[2], p)
    n = each["n"] / (1 + each.get("error", 0.0) ** 2)
    cov, slopes, gain, roots = map(for_kernels, (part["cov"], each["slopes"], each["gain"], each["roots"]))
    out = SetErrors(np.empty((count, p, k)), *np.empty((2, count if whole else 0, k, k)))
    scratch = np.empty((entries.size, p + entries.k)), np.empty((entries.size + 2, k))
    standard_errors(SetRecords(cov, slopes, gain, roots, n, entries.pairs, entries.scale), out, *scratch)
    return out._asdict()


def with_records(part: Parts, design: Design) -> Parts:
    """Format 4 kept each solver's own last state in their place."""
    each = dict(part["each"])
    if not each.keys() & {"trial", "theta"}:
        return part
    plain, log_volume, _ = least_squares_of(design, SetMoments(each["n"], each["data_mean"], each["data_cov"]))
    if "trial" in each:
        state = (each.pop(name) for name in ("trial", "centre", "own_loglik", "totals", "information"))
        found = OneOutcome(np.ones(len(log_volume), bool), *state)
        fits = found.fits(Projected.of(plain, log_volume, each.pop("along")))
        each["log_mass"] = found.log_mass
    else:
        fits = reweighted_fits(plain, *(each.pop(name) for name in ("theta", "information", "in_frame", "lifted")))[0]
    return part | {"each": each | recorded(fits)}
