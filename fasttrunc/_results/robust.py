"""Give a result its robust errors, while its rows are still at hand."""

import numpy as np

from .._base.runtime import Runner
from .._data.reader import Reader
from .._data.scan import Scan
from .._inference.influence import ScoredRows
from .._inference.row_scores import RowScorer
from .._inference.sandwich import RobustRecord, sandwich, unknown
from .._integrate.stacked.row_integral import RowError
from .._warnings import ConvergenceWarning, caution
from .evidence import OfMoments
from .result import Result

_FEW_CLUSTERS = 30  # with fewer, a test at 5% rejects 7% or more of true values


def robust_record(result: Result, reader: Reader, scan: Scan, runner: Runner, rng: np.random.Generator) -> RobustRecord:
    """A fit that did not converge has none but NaN."""
    if 0 < reader.tally.clusters < _FEW_CLUSTERS:
        caution(
            f"there are only {reader.tally.clusters} clusters, so the standard errors are noisy, and tend to be too "
            f"small. They need about {_FEW_CLUSTERS} or more"
        )
    if not result.converged:
        return unknown(reader, *result._coefficients.shape)
    if isinstance(result._evidence, OfMoments) or not (result.cov.any() or scan.noisy):
        scorer = result._moment_scorer()
    else:
        seed = int(rng.bit_generator.random_raw())
        likelihood = result._fitted.likelihood(reader, scan, result._typical, seed, counted=result._counted is not None)
        scorer = RowScorer.by_rows(result._fitted, likelihood, counted=result._counted is not None)
    try:
        return sandwich(
            ScoredRows(reader, scorer, runner, result._lost), result._evidence.uncertainty, result._free_entries
        )
    except RowError as error:
        caution(f"the robust errors are NaN: a row has no score, since {error.reason}", ConvergenceWarning)
        return unknown(reader, *result._coefficients.shape)
