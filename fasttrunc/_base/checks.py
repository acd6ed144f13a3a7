"""Checks of arguments, with errors that name the argument."""

import math
import numbers
from typing import Any

import numpy as np

from .types import Array, Seed

MAX_DIMENSION = 5000
_MAX_WORKERS = 1024


def is_masked(value: object) -> bool:
    """Whether this has masked entries, also within a list of rows, whose masks `np.asarray` would drop."""
    if isinstance(value, list | tuple):
        return any(map(is_masked, value)) if value and not isinstance(value[0], float | int) else False
    return isinstance(value, np.ma.MaskedArray) and bool(np.ma.is_masked(value))


def unmasked(value: Any) -> Any:
    """With NaN for each masked entry."""
    if not is_masked(value):
        return value
    return list(map(unmasked, value)) if isinstance(value, list | tuple) else np.where(value.mask, np.nan, value.data)


def floats(value: object, name: str, *, infinite: bool = False) -> Array:
    """Return a float64 copy, without NaN, and without inf unless that is allowed."""
    try:
        if np.asarray(value).dtype.kind not in "biufO" or value is None:
            raise TypeError
        array = np.array(unmasked(value), dtype=np.float64, order="C")
    except (TypeError, ValueError):
        raise TypeError(f"{name} must hold real numbers in a regular shape, not {value!r:.80}") from None
    if np.isnan(array).any() if infinite else not np.isfinite(array).all():
        raise ValueError(f"{name} contains {'NaN' if infinite else 'NaN or inf'}, or is masked")
    return array


def vector(value: object, name: str, d: int | None = None) -> Array:
    """Return a finite vector, of length `d` if that is given."""
    array = np.atleast_1d(floats(value, name))
    if array.ndim != 1 or not array.size or d not in (None, array.size):
        raise ValueError(f"{name} must be a vector{f' of length {d}' if d else ''}, but has shape {array.shape}")
    return array


def covariance(value: object, name: str, d: int, *, definite: bool = False) -> Array:
    """Return a symmetric positive (semi)definite d × d matrix, judged on the scale of its diagonal."""
    matrix = floats(value, name)
    if d == matrix.size == 1:
        matrix = matrix.reshape(1, 1)
    if matrix.shape != (d, d):
        raise ValueError(f"{name} must have shape {(d, d)}, but has shape {matrix.shape}")
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale[scale == 0] = 1
    unit = matrix / scale / scale[:, None]
    if np.abs(unit - unit.T).max() > 1e-6:
        raise ValueError(f"{name} is not symmetric")
    smallest = np.linalg.eigvalsh(unit)[0]
    if smallest < (1e-11 if definite else -1e-9):
        raise ValueError(f"{name} is not positive {'definite' if definite else 'semidefinite'}")
    return (matrix + matrix.T) / 2


def positive(value: object, name: str) -> float:
    """Return a finite number above zero."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r:.80}")
    if not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be positive and finite, not {value}")
    return float(value)


def amount(value: object, name: str) -> float:
    """Return a finite number that is not negative."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r:.80}")
    if not 0 <= float(value) < math.inf:
        raise ValueError(f"{name} must be finite and not negative, not {value}")
    return float(value)


def count(value: Any, name: str) -> int:
    """Return a whole number of at least 1. Floats such as 1e6 pass."""
    if positive(value, name) % 1:
        raise ValueError(f"{name} must be a whole number, not {value}")
    return int(value)


def shrinkage(value: object) -> float | None:
    """Return a share from 0 to 1, or None for "auto"."""
    if isinstance(value, str) and value == "auto":
        return None
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 <= float(value) <= 1:
        raise ValueError(f'shrinkage must be "auto" or a number from 0 to 1, not {value!r:.80}')
    return float(value)


def flag(value: object, name: str) -> bool:
    """Return True or False."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r:.80}")
    return bool(value)


def workers(value: object) -> int | None:
    """Return a number of threads, or None for the default."""
    return None if value is None else min(count(value, "workers"), _MAX_WORKERS)


def seed(rng: Seed) -> int:
    """Return a whole number that stands for `rng`, which is itself if it is one."""
    return rng if type(rng) is int and rng >= 0 else int(generator(rng).integers(1 << 62))


def generator(rng: Seed) -> np.random.Generator:
    """Return `np.random.default_rng(rng)`."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise type(error)(f"rng must be a seed or a NumPy generator, not {rng!r:.80}: {error}") from None
