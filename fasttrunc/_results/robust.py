"""Give a result its robust errors, while its rows are still at hand."""

import numpy as np

from .._base.runtime import Runner
from .._data.reader import Reader
from .._data.scan import Scan
from .._inference.influence import ScoredRows
from .._inference.row_scores import RowScorer
from .._inference.sandwich import RobustRecord, sandwich, two_way, unknown
from .._integrate.stacked.row_integral import RowError
from .._warnings import ConvergenceWarning, caution
from .evidence import MomentEvidence
from .result import Result

_FEW_CLUSTERS = 30  # with fewer, a test at 5% rejects 7% or more of true values
_NOISE = 1e-5  # of the plain error: a clustered one that is smaller is what rounding and the solver's last step leave


def robust_record(result: Result, reader: Reader, scan: Scan, runner: Runner, rng: np.random.Generator) -> RobustRecord:
    """A fit that did not converge has none but NaN."""
    readers = reader.by_each_way(runner)
    if 0 < (fewest := min(each.tally.clusters for each in readers)) < _FEW_CLUSTERS:
        caution(
            f"there are only {fewest} clusters, so the standard errors are noisy, and tend to be too "
            f"small. They need about {_FEW_CLUSTERS} or more"
        )
    if not result.converged:
        return unknown(reader, *result._coefficients.shape)
    if isinstance(result._evidence, MomentEvidence) or not (result.cov.any() or scan.noisy):
        scorer = result._moment_scorer()
    else:
        seed = int(rng.bit_generator.random_raw())
        likelihood = result._fitted.likelihood(reader, scan, result._typical, seed, counted=result._counted is not None)
        scorer = RowScorer.by_rows(result._fitted, likelihood, counted=result._counted is not None)
    uncertainty = result._evidence.uncertainty
    try:
        ways = [
            sandwich(ScoredRows(each, scorer, runner, result._lost), uncertainty, result._free_entries)
            for each in readers
        ]
    except RowError as error:
        caution(f"the robust errors are NaN: a row has no score, since {error.reason}", ConvergenceWarning)
        return unknown(reader, *result._coefficients.shape)
    record, failed = two_way(*ways) if len(ways) > 1 else (ways[0], 0)
    if failed:
        caution(
            f"two-way clustering gives {failed:,} of the numbers a variance that is not positive, so each of those has "
            "the larger of its two one-way errors. That happens with few clusters, or with a term for each of them"
        )
    return _without_noise(record, result) if record["clusters"] else record


def _without_noise(record: RobustRecord, result: Result) -> RobustRecord:
    """The scores of a coefficient that one cluster alone decides add up to 0 there, so they show no error at all."""
    plain = result._evidence.uncertainty.standard_errors[0]
    noise = record["coef_se"] < _NOISE * plain
    if noise.any():
        places = np.flatnonzero(noise)
        caution(
            f"the clustered errors of {len(places):,} coefficients are NaN, such as that of "
            f"{result.param_names[places[0]]!r}: the clusters do not differ in them, as when each has a term of its own"
        )
        record["coef_se"][noise] = np.nan
        places = places[places < len(record["joint"])]
        record["joint"][places] = record["joint"][:, places] = np.nan
    return record
