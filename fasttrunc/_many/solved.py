"""What a route gives for some of the data sets."""

from typing import Any, NamedTuple

import numpy as np

from .._base.types import Array
from .._estimate.record import Fits
from .stack import Stack

Parts = dict[str, Any]  # plain contents, which a pickle stores


class Solved(NamedTuple):
    """The sets at the positions `which`. `shared` serves all of them, and every other array has a first axis for them.

    `Results` give the `estimates` as they are. With `each`, they make the result of one set.
    """

    which: Array
    boundary: Array
    estimates: Parts
    each: Parts
    shared: Parts
    cautions: dict[int, str]

    @classmethod
    def of(
        cls, stack: Stack, fits: Fits, loglik: Array, each: Parts, cautions: dict[int, str],
        settled: Array, boundary: Array | None = None,
    ) -> "Solved":  # fmt: skip
        """Of the sets that are `settled`, and whose information is definite. `loglik` lacks any `log_chance`."""
        moments, companions = stack.moments, stack.companions
        loglik = loglik + np.nan_to_num(each.get("log_chance", 0.0))
        estimates = {"coef": fits.coef, "cov": fits.cov, "loglik": loglik}
        each = each | {"n": moments.n, "data_mean": moments.mean, "data_cov": moments.cov} | recorded(fits)
        if companions.weights is not None:
            each["weighted_rows"] = stack.rows
        if companions.missing == "drop":
            each["dropped"] = stack.dropped
        shared = {"given": list(companions.given()), "missing": companions.missing, "limits": stack.portable}

        kept = settled & fits.definite
        if not kept.all():
            estimates, each = ({name: values[kept] for name, values in part.items()} for part in (estimates, each))
        boundary = np.zeros(len(kept), bool) if boundary is None else boundary
        return cls(stack.which[kept], boundary[kept], estimates, each, shared, cautions)


def recorded(fits: Fits) -> Parts:
    """The arguments of `record_of`, for every set."""
    return {"slopes": fits.slopes, "gain": fits.gain, "roots": fits.roots}
