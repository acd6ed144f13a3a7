"""Companions with a number for each cell, such as errors or detection limits: the same in all rows, or by row."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.types import Array, Names
from . import labels
from .table import as_table

RowReader = Callable[[slice | Array], Array]


def shared(values: Any, k: int, names: Names, subject: str) -> Array | None:
    """As one row, if all rows have the same; None if each has its own."""
    try:
        shape = values.shape if hasattr(values, "shape") else np.shape(values)
    except ValueError:
        raise ValueError(f"{subject} must have a regular shape") from None
    if len(shape) > 1 or (shape and not (isinstance(shape[0], int) and shape[0] == k)):
        return None
    row = numbers(values.compute() if hasattr(values, "dask") else values, subject).reshape(1, -1)
    order = _order(labels.of(values), names, subject) if k > 1 else None
    return np.broadcast_to(row if order is None else row[:, order], (1, k))


def by_row(values: Any, n: int, k: int, names: Names, subject: str) -> RowReader:
    """A reader of each row's own, in the order of `names`."""
    if (shape := tuple(np.shape(values))) not in [(n, k), *[(n,)] * (k == 1)]:
        raise ValueError(f"{subject} must be a number, or of shape ({k},) or ({n}, {k}), but has shape {shape}")
    try:
        own = as_table(values)
    except TypeError:
        raise TypeError(f"{subject} must be real numbers") from None
    order = _order(own.names, names, subject) if k > 1 else None
    return own.read if order is None else lambda rows: own.read(rows)[:, order]


def numbers(values: object, subject: str) -> Array:
    """In float64, with NaN where they are masked."""
    if np.asarray(values).dtype.kind not in "biuf":
        raise TypeError(f"{subject} must be real numbers")
    return np.ma.filled(np.ma.asarray(np.asanyarray(values), np.float64), np.nan)


def _order(own: Names, names: Names, subject: str) -> list[int] | None:
    """They usually have labels of their own, such as "mass_err". Those go by position, unless they say otherwise."""
    if not own or not names or set(own) & set(names):
        return labels.order(own, names, subject)
    hinted = [
        max((name for name in names if str(name) in str(label)), key=lambda x: len(str(x)), default=None)
        for label in own
    ]
    if not labels.is_default(own) and set(hinted) == set(names) and tuple(hinted) != names:
        raise ValueError(
            f"the labels of {subject}, {list(own)!s:.200}, seem not to be in the order of {list(names)!s:.200}. "
            "Put them in that order, or pass a plain array to go by position"
        )
    return None
