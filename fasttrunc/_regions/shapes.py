"""The built-in regions. All are closed: they hold their own edges.

Parameters given as a pandas Series or a frame are matched to the data's columns by label.
"""

import contextlib

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from .._base import checks as check
from .._base.types import Array, ColumnChoice
from .._data import labels
from .geometry import Bounds, Faces, Quadric
from .region import Shape


class Box(Shape):
    """The points with ``lower <= x <= upper`` in every column.

    Parameters
    ----------
    lower, upper : float, label, or array_like of them
        Bounds, which may be infinite. A scalar applies to every column. Text names the column that holds each
        row's own limit, which may be infinite too; such a box is for `regress` and `contains`.
    columns : sequence, optional
        Positions or DataFrame labels. The region sees only these columns, in this order.
    """

    _fields = ("lower", "upper", "columns", "_labels", "_unlabelled", "_by_row")
    lower: Array
    upper: Array
    _by_row: Array | None  # like (lower, upper): the label that stands in for each, or ""; None if there are none

    def __init__(self, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf, *, columns: ColumnChoice = None) -> None:
        own = labels.leading(labels.of(lower), labels.of(upper))
        low, low_labels = _limits(labels.conformed(lower, own, "lower"), "lower", -np.inf)
        high, high_labels = _limits(labels.conformed(upper, own, "upper"), "upper", np.inf)
        if max(low.ndim, high.ndim) > 1 or (low.ndim and high.ndim and low.shape != high.shape):
            raise ValueError(
                f"lower and upper must be scalars or vectors of one length, not of shapes {low.shape} and {high.shape}"
            )
        if (low > high).any():
            raise ValueError(f"lower > upper at position {np.argmax(low > high)}, so the box is empty")
        shape = low.shape or high.shape
        self.lower = np.full(shape, low)
        self.upper = np.full(shape, high)
        by_row = np.array([np.broadcast_to(each, shape) for each in (low_labels, high_labels)])
        self._by_row = by_row if (by_row != "").any() else None
        self._set_labels(own, lower, upper)
        self._set_columns(columns)

    @property
    def _width(self) -> int | None:
        return self.lower.size if self.lower.ndim else None

    @property
    def _is_everything(self) -> bool:
        return self._by_row is None and bool(((self.lower == -np.inf) & (self.upper == np.inf)).all())

    @property
    def _limit_columns(self) -> list[str]:
        return [] if self._by_row is None else list(dict.fromkeys(filter(None, self._by_row.ravel().tolist())))

    def _indicator(self, width: int) -> Bounds | Faces:
        """With limits by row, it is a polytope in its own columns and then theirs."""
        lower, upper = np.full(width, self.lower), np.full(width, self.upper)
        if self._by_row is None:
            return Bounds(lower, upper)
        named = np.broadcast_to(self._by_row.reshape(2, -1), (2, width)).reshape(-1, 1) == self._limit_columns
        signs = np.repeat([-1.0, 1.0], width)
        normals = signs[:, None] * np.hstack([np.tile(np.eye(width), (2, 1)), -1.0 * named])
        offsets = np.where(named.any(1), 0, signs * np.append(lower, upper))
        return Faces(normals[offsets < np.inf], offsets[offsets < np.inf])

    def _shown(self) -> dict[str, object]:
        shown = super()._shown()
        for name, named in zip(("lower", "upper"), () if self._by_row is None else self._by_row, strict=False):
            shown[name] = np.where(named != "", np.array(named.tolist(), object), getattr(self, name))
        return shown


def _limits(value: object, name: str, absent: float) -> tuple[Array, Array]:
    """The numbers among some limits, with `absent` for each label; and the labels, with "" for each number."""
    named = np.array("")
    if isinstance(value, str | list | tuple) or np.asarray(value).dtype.kind in "OUT":
        with contextlib.suppress(ValueError):  # an irregular shape is refused below
            entries = np.array(value, object)
            text = np.reshape([_is_label(entry) for entry in entries.flat], entries.shape)
            if text.any():
                value = np.where(text, absent, entries)
                named = np.where(text, entries, "").astype(str)
    return check.floats(value, name, infinite=True), named


def _is_label(entry: object) -> bool:
    """Text that spells a number is far more often a number that was read as text, so it is refused as one."""
    if not isinstance(entry, str) or not entry:
        return False
    try:
        float(entry)
    except ValueError:
        return True
    return False


class Polytope(Shape):
    """The points with ``A @ x <= b``, as in `scipy.optimize.linprog`.

    Parameters
    ----------
    A : array_like
        Shape (m, d): one row for each face.
    b : array_like
        Shape (m,).
    columns : sequence, optional
        Positions or DataFrame labels. The region sees only these columns, in this order.
    """

    _fields = ("A", "b", "columns", "_labels", "_unlabelled")
    A: Array
    b: Array

    def __init__(self, A: ArrayLike, b: ArrayLike, *, columns: ColumnChoice = None) -> None:
        faces = labels.leading(labels.of(A, 0), labels.of(b)) if getattr(A, "ndim", 2) == 2 else None
        normals = np.atleast_2d(check.floats(labels.conformed(A, faces, "A", 0), "A"))
        offsets = np.atleast_1d(check.floats(labels.conformed(b, faces, "b"), "b", infinite=True))
        if normals.ndim != 2 or not normals.size or offsets.shape != normals.shape[:1]:
            raise ValueError(f"A and b must have shapes (m, d) and (m,), not {normals.shape} and {offsets.shape}")
        self.A = normals
        self.b = offsets
        self._set_labels(labels.of(A), A)
        self._set_columns(columns)

    @property
    def _width(self) -> int:
        return self.A.shape[1]

    def _indicator(self, width: int) -> Faces:
        return Faces(self.A, self.b)


class HalfSpace(Shape):
    """The points with ``a @ x <= b``. For ``a @ x >= b``, negate both.

    Parameters
    ----------
    a : array_like
        Shape (d,), not all zero.
    b : float
    columns : sequence, optional
        Positions or DataFrame labels. The region sees only these columns, in this order.
    """

    _fields = ("a", "b", "columns", "_labels", "_unlabelled")
    a: Array
    b: float

    def __init__(self, a: ArrayLike, b: float, *, columns: ColumnChoice = None) -> None:
        normal = check.vector(a, "a")
        offset = check.floats(b, "b", infinite=True)
        if not normal.any():
            raise ValueError("a is all zero, so it has no direction")
        if offset.size != 1:
            raise ValueError(f"b must be one number, but has shape {offset.shape}: use Polytope for several faces")
        self.a = normal
        self.b = offset.item()
        self._set_labels(labels.of(a), a)
        self._set_columns(columns)

    @property
    def _width(self) -> int:
        return len(self.a)

    def _indicator(self, width: int) -> Faces:
        return Faces(self.a[None], np.array([self.b]))


class Ball(Shape):
    """The points within `radius` of `center`.

    Parameters
    ----------
    center : float or array_like
        Shape (d,). A scalar applies to every column.
    radius : float
    columns : sequence, optional
        Positions or DataFrame labels. The region sees only these columns, in this order.
    """

    _fields = ("center", "radius", "columns", "_labels", "_unlabelled")
    center: Array
    radius: float

    def __init__(self, center: ArrayLike, radius: float, *, columns: ColumnChoice = None) -> None:
        centre = check.vector(center, "center").reshape(np.shape(center))
        self.center = centre
        self.radius = check.positive(radius, "radius")
        self._set_labels(labels.of(center), center)
        self._set_columns(columns)

    @property
    def _width(self) -> int | None:
        return self.center.size if self.center.ndim else None

    def _indicator(self, width: int) -> Quadric:
        return Quadric(np.full(width, self.center), self.radius, None)


class Ellipsoid(Shape):
    """The points with ``(x - center) @ inv(shape) @ (x - center) <= radius**2``.

    Parameters
    ----------
    center : array_like
        Shape (d,).
    shape : array_like
        Shape (d, d), symmetric and positive definite, like a covariance.
    radius : float, default 1
    columns : sequence, optional
        Positions or DataFrame labels. The region sees only these columns, in this order.
    """

    _fields = ("center", "shape", "radius", "columns", "_labels", "_unlabelled")
    center: Array
    shape: Array
    radius: float

    def __init__(self, center: ArrayLike, shape: ArrayLike, radius: float = 1, *, columns: ColumnChoice = None) -> None:
        own, centre, matrix = labels.conformed_normal(center, shape, None, ("center", "shape"))
        centre = check.vector(centre, "center")
        matrix = check.covariance(matrix, "shape", len(centre), definite=True)
        self._set_labels(own, center, shape)
        self.center = centre
        self.shape = matrix
        self.radius = check.positive(radius, "radius")
        self._set_columns(columns)

    @property
    def _width(self) -> int:
        return len(self.center)

    def _indicator(self, width: int) -> Quadric:
        white = linalg.solve_triangular(np.linalg.cholesky(self.shape), np.eye(width), lower=True)
        return Quadric(self.center, self.radius, white)
