"""Known measurement errors: matched to the columns that they belong to, and checked."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._base.checks import unmasked
from .._base.types import Array
from . import per_cell
from .cells import Boxes
from .containers import shape_of

_SLACK = 1e-7  # on the scale of its diagonal, how far a covariance may be from symmetric and semi-definite: float32's


def checked(shared: Array) -> Array:
    """Standard deviations that all rows have, as one row."""
    if found := fault(shared):
        raise ValueError(f"errors {found[1]}")
    return shared


def are_covariances(errors: Any) -> bool:
    """Whether each row has a matrix."""
    return not isinstance(errors, Mapping | str) and len(shape_of(errors)) == 3


def covariances(errors: Any, n: int, k: int) -> per_cell.RowReader:
    """A reader of each row's."""
    errors = errors if hasattr(errors, "shape") else np.asarray(unmasked(errors))
    if tuple(errors.shape) != (n, k, k):
        raise per_cell.misshapen("errors", k, n, tuple(errors.shape))
    return lambda rows: per_cell.numbers(errors[rows], "errors")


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


def where_seen(errors: Array, boxes: Boxes) -> Array:
    """A missing cell's error may be missing too. It then counts as 0, which matters only if the region reads it."""
    if not np.isnan(errors).any():
        return errors
    absent = (boxes.low == -np.inf) & (boxes.high == np.inf)
    return np.where(np.isnan(errors) & (absent if errors.ndim == 2 else absent[:, None] | absent[..., None]), 0, errors)


def variances(errors: Array) -> Array:
    """Of each column, in each row."""
    return errors * errors if errors.ndim == 2 else errors.diagonal(0, 1, 2)
