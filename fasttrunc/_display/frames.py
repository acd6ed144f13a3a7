"""Estimates as pandas frames, with Wald's tests and intervals. Every array may have a first axis for the data sets."""

from typing import Any

import numpy as np
from scipy import special

from .._base.extras import require
from .._base.types import Array

COLUMNS = ("estimate", "se", "z", "p", "low", "high")
_PERFECT = 1 - 1e-15  # the largest correlation whose Fisher's z is taken


def linear_rows(estimate: Array, se: Array, width: float) -> Array:
    """The `COLUMNS`, along a new last axis. An interval reaches `width` standard errors to each side."""
    z = estimate / np.where(se > 0, se, np.nan)
    return np.stack([estimate, se, z, 2 * special.ndtr(-np.abs(z)), estimate - width * se, estimate + width * se], -1)


def spread_rows(cov: Array, cov_se: Array, corr_se: Array, width: float) -> Array:
    """Those of the standard deviations on the log scale, with no test; then of the correlations, on Fisher's."""
    sd = np.sqrt(cov.diagonal(0, -2, -1))
    a, b = np.tril_indices(sd.shape[-1], -1)
    with np.errstate(all="ignore"):
        of_sd = linear_rows(np.log(sd), cov_se.diagonal(0, -2, -1) / (2 * sd * sd), width)
        of_sd[..., 0], of_sd[..., 1], of_sd[..., 2:4] = sd, sd * of_sd[..., 1], np.nan
        of_sd[..., 4:] = np.exp(of_sd[..., 4:])
        corr = np.clip(cov[..., a, b] / (sd[..., a] * sd[..., b]), -_PERFECT, _PERFECT)
        of_corr = linear_rows(np.arctanh(corr), corr_se[..., a, b] / (1 - corr * corr), width)
    of_corr[..., 0], of_corr[..., 1] = corr, corr_se[..., a, b]
    of_corr[..., 4:] = np.tanh(of_corr[..., 4:])
    return np.concatenate([of_sd, of_corr], -2)


def frame(rows: Array, names: list[str], groups: Array | None = None) -> Any:
    """With `groups`, the rows have a first axis for them."""
    pandas = require("pandas", "pandas", "a table")
    index = pandas.Index(names)
    if groups is not None:
        levels = pandas.Index(groups, tupleize_cols=False), index
        index = pandas.MultiIndex.from_product(levels, names=["group", "parameter"])
    return pandas.DataFrame(rows.reshape(-1, len(COLUMNS)), index, COLUMNS)
