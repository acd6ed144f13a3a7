"""The uncertainty of an estimate whose solver has left its information in a record."""

from functools import partial

import numpy as np

from .._base.types import Array
from .._estimate.family import Family
from .._estimate.record import Record
from .._frame.parameters import Parameters, parameters
from .functionals import LowRank, OnCovariance
from .uncertainty import Uncertainty, modes_of


def recorded_uncertainty(record: Record, coef: Array, cov: Array, scale: float) -> Uncertainty:
    """Known parameters are left out of it exactly, not by cancellation. `scale` is about 1/n."""
    p, size = len(coef), record["size"]
    entries = parameters(size, p)
    gain, excess = record["gain"], record["inverse"]
    if record["free"] == Family.COV.value:
        gain = np.vstack([0 * gain[:p], gain[p:]])
    fitted = gain[:, : p + size]
    rest = cov - record["slopes"] @ gain[p:, p:].T if "slopes" in record else None  # what u leaves of the outcomes

    parts, of_coef = [], None
    if record["free"] in (Family.BOTH.value, Family.COV.value):
        excess = excess - np.eye(entries.size)
        base = gain @ gain.T
        if rest is not None:
            base[p:, p:] += rest
    else:
        base = np.zeros((len(gain), len(gain)))
        if rest is not None:
            parts.append(LowRank.of_mean(rest))
            moves = gain[p:, p:]
            of_coef = (rest.diagonal() + np.einsum("ia,ia->i", moves @ excess[:size, :size], moves))[None]
    if size:
        parts.append(LowRank(fitted, entries.bilinear, excess, partial(_on_covariance, entries, fitted[p:])))
    modes = modes_of(excess, entries.to_step, fitted, p)
    return Uncertainty(coef, cov, scale, base, modes, of_coef=of_coef, parts=tuple(parts))


def untruncated(mean: Array, cov: Array, scale: float, family: Family | None) -> Uncertainty:
    """That of a fit in which the region has no part. If everything is known, it is zero."""
    record = Record(size=0, free=None, gain=np.eye(len(cov) + 1, 1), inverse=np.empty((0, 0)))
    if family:
        record["free"], record["slopes"] = family.value, np.empty((len(cov), 0))
    return recorded_uncertainty(record, mean[None], cov, scale)


def _on_covariance(entries: Parameters, gain: Array) -> OnCovariance:
    """The linear parameters do not change Σ."""
    bent = ~entries.linear
    first, second = gain[:, entries.p + entries.left[bent]] * entries.scale[bent], gain[:, entries.right[bent]]
    return OnCovariance(first, second, np.empty((0, len(gain), len(gain))), np.eye(entries.size)[bent])
