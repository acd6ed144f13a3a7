"""What a fit may take from the result that it was given as its `start`."""

import math

import numpy as np

from .._arguments.problem import Problem, naive_normal
from .._data import labels
from .._estimate.by_moments.carried import Earlier
from .._estimate.family import Family
from .._integrate.simulation import Simulation
from .._integrate.witnesses import shift_from
from .._regions.region import Region
from .fit_result import FitResult


def checked_start(start: object) -> FitResult | None:
    """Raise for anything but a result of `fit`."""
    if not (start is None or isinstance(start, FitResult)):
        raise TypeError(f"start must be an earlier result of fit, not a {type(start).__name__}")
    return start


def on_same_columns(start: FitResult, problem: Problem) -> bool:
    """Raise for other columns. The same ones in another order are allowed, but such a start is not used."""
    own, names, d = start.feature_names, problem.moments._names, len(problem.moments.mean)
    if len(start.mean) != d:
        raise ValueError(f"start was fitted to {len(start.mean)} columns, and the data have {d}")
    if own is None or names is None or labels.is_default(own) or labels.is_default(names):
        return True
    if others := [name for name in own if name not in names]:
        raise ValueError(f"start was fitted to other columns: the data have no {others[0]!r}")
    return own == names


def earlier_of(start: FitResult, problem: Problem, region: Region, simulation: Simulation) -> Earlier | None:
    """None unless it simulated the same model to the end."""
    law, family = start._measured or start.distribution, problem.family
    if not start.converged or start._by_rows or family is None or start._family is not family:
        return None
    known_mean, known_cov = (law.mean if family is Family.COV else None), (law.cov if family is Family.MEAN else None)
    same = np.array_equal(known_mean, problem.known_mean) and np.array_equal(known_cov, problem.known_cov)  # type: ignore[arg-type]
    if not same or bool(start._lost) != bool(problem.n_outside):
        return None
    variances = np.full(1, start.mc_error**2 / start.n_samples) if start._variances is None else start._variances.copy()
    if problem.n_outside:
        variances += math.log(problem.n_outside / problem.moments.n * start.n_samples / start._lost) ** 2
    if law.region is not region:
        try:
            variances += shift_from(simulation, law._program, [(law.mean, law.cov), problem.naive]) ** 2
        except Exception:  # the earlier rule may be another Python's, or fail on these data: it then teaches nothing
            return None
    naive = naive_normal(start._data, known_mean, known_cov)
    return Earlier(law._findings, (law.mean, law.cov), naive, variances)
