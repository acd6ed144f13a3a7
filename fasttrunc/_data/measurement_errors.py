"""Known measurement errors: matched to the columns that they belong to, and checked."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.types import Array, Names
from . import labels
from .table import as_table

_SLACK = 1e-7  # on the scale of its diagonal, how far a covariance may be from symmetric and semi-definite: float32's


def shared(errors: Any, k: int, names: Names) -> Array | None:
    """The standard deviations, as one row, if all rows have the same; None if each has its own."""
    try:
        shape = errors.shape if hasattr(errors, "shape") else np.shape(errors)
    except ValueError:
        raise ValueError("errors must have a regular shape") from None
    if len(shape) > 1 or (shape and not (isinstance(shape[0], int) and shape[0] == k)):
        return None
    values = _numbers(errors.compute() if hasattr(errors, "dask") else errors).reshape(1, -1)
    order = _order(labels.of(errors), names) if k > 1 else None
    values = np.broadcast_to(values if order is None else values[:, order], (1, k))
    if found := fault(values):
        raise ValueError(f"errors {found[1]}")
    return values


def as_errors(errors: Any, n: int, k: int, names: Names) -> Callable[[slice | Array], Array]:
    """A reader of each row's standard deviations, or of its covariance."""
    errors = errors if hasattr(errors, "shape") else np.asarray(errors)
    if tuple(errors.shape) not in [(n, k), (n, k, k), *[(n,)] * (k == 1)]:
        raise ValueError(
            f"errors must be standard deviations of shape ({k},) or ({n}, {k}), or covariances of shape "
            f"({n}, {k}, {k}), but have shape {tuple(errors.shape)}"
        )
    if len(errors.shape) == 3:
        return lambda rows: _numbers(errors[rows])
    try:
        own = as_table(errors)
    except TypeError:
        raise TypeError("errors must be real numbers") from None
    order = _order(own.names, names) if k > 1 else None
    return own.read if order is None else lambda rows: own.read(rows)[:, order]


def fault(errors: Array) -> tuple[int, str] | None:
    """The first row whose errors are not errors, and what they must be."""
    flat = errors.reshape(len(errors), -1)
    if not (sound := np.abs(flat) < (1e150 if errors.ndim == 2 else 1e300)).all():
        return int(sound.all(1).argmin()), f"must be finite, but hold {flat[~sound][0]}"
    spread = errors if errors.ndim == 2 else errors.diagonal(0, 1, 2)
    if (spread < 0).any():
        return int((spread < 0).any(1).argmax()), f"must not be negative, but hold {spread[spread < 0][0]}"
    if errors.ndim == 2:
        return None
    sd = np.sqrt(spread)
    scale = sd[:, None] * sd[..., None]
    unit = np.divide(errors, scale, out=2 * np.sign(errors), where=scale > 0)
    if (uneven := np.abs(unit - unit.transpose(0, 2, 1)) > 10 * _SLACK).any():
        return int(uneven.any((1, 2)).argmax()), "must be symmetric, but are not"
    try:
        np.linalg.cholesky(unit + len(sd.T) * _SLACK * np.eye(len(sd.T)))
    except np.linalg.LinAlgError:
        least = np.linalg.eigvalsh(unit)[:, 0]
        return int(
            np.argmax(least <= max(-len(sd.T) * _SLACK, least.min()))
        ), "must be positive semi-definite, but are not"
    return None


def variances(errors: Array) -> Array:
    """Of each column, in each row."""
    return errors * errors if errors.ndim == 2 else errors.diagonal(0, 1, 2)


def _numbers(values: object) -> Array:
    if np.asarray(values).dtype.kind not in "biuf":
        raise TypeError("errors must be real numbers")
    return np.ma.filled(np.ma.asarray(np.asanyarray(values), np.float64), np.nan)


def _order(own: Names, names: Names) -> list[int] | None:
    """Errors usually have labels of their own, such as "mass_err". Those go by position, unless they say otherwise."""
    if not own or not names or set(own) & set(names):
        return labels.order(own, names, "errors")
    hinted = [
        max((name for name in names if str(name) in str(label)), key=lambda x: len(str(x)), default=None)
        for label in own
    ]
    if not labels.is_default(own) and set(hinted) == set(names) and tuple(hinted) != names:
        raise ValueError(
            f"errors are labelled {list(own)!s:.200}, which seems not to be the order of {list(names)!s:.200}. "
            "Put them in that order, or pass a plain array to go by position"
        )
    return None
