"""Membership tests for blocks of points. `native` describes the signature that they share.

Kernels receive a test as an int64 array `oracle`: its address, that of its parameters, and a
flag that another thread sets to stop the work.
"""

import numpy as np

from .._base.types import Array
from .jit import helper, kernel
from .native import call_c, call_test, start, view

ADDRESS, PARAMS, STOP = range(3)
INSIDE, OUTSIDE = -1, -2  # where a branch of `combined` ends


class CallbackError(Exception):
    """A Python oracle did not finish. Whoever made the callback holds the cause."""


@helper
def ask(oracle: Array, x: Array, hits: Array) -> None:
    """Test the rows of `x`, which may come back changed."""
    if oracle[STOP]:
        raise InterruptedError("the fit was stopped")
    if len(x):
        call_test(oracle[ADDRESS], start(x), x.shape[0], x.shape[1], start(hits), oracle[PARAMS])


@kernel
def test_rows(oracle: Array, x: Array, hits: Array) -> None:
    """`ask`, for Python callers."""
    ask(oracle, x, hits)


@kernel
def box(block: int, rows: int, d: int, out: int, params: int) -> None:
    """Parameters: the lower bounds, then the upper bounds."""
    x, hits = view(block, (rows, d), np.float64), view(out, (rows,), np.uint8)
    bounds = view(params, (2, d), np.float64)
    for i in range(rows):
        inside = True
        for j in range(d):
            inside &= (bounds[0, j] <= x[i, j]) & (x[i, j] <= bounds[1, j])
        hits[i] = inside


@kernel
def polytope(block: int, rows: int, d: int, out: int, params: int) -> None:
    """Parameters: the number of faces, then the rows of [A | b]."""
    x, hits = view(block, (rows, d), np.float64), view(out, (rows,), np.uint8)
    faces = view(params + 8, (np.int64(view(params, (1,), np.float64)[0]), d + 1), np.float64)
    for i in range(rows):
        inside = True
        for face in range(len(faces)):
            height = 0.0
            for j in range(d):
                height += faces[face, j] * x[i, j]
            inside &= height <= faces[face, d]
            if face % 8 == 7 and not inside:  # leaving any sooner costs more in mispredicted branches
                break
        hits[i] = inside


@kernel
def ball(block: int, rows: int, d: int, out: int, params: int) -> None:
    """Parameters: the centre, then the squared radius."""
    x, hits = view(block, (rows, d), np.float64), view(out, (rows,), np.uint8)
    centre = view(params, (d + 1,), np.float64)
    for i in range(rows):
        total = 0.0
        for j in range(d):
            total += (x[i, j] - centre[j]) * (x[i, j] - centre[j])
        hits[i] = total <= centre[d]


@kernel
def ellipsoid(block: int, rows: int, d: int, out: int, params: int) -> None:
    """Parameters: those of `ball`, then the inverse of the shape's lower Cholesky factor."""
    x, hits = view(block, (rows, d), np.float64), view(out, (rows,), np.uint8)
    centre, white = view(params, (d + 1,), np.float64), view(params + 8 * (d + 1), (d, d), np.float64)
    for i in range(rows):
        for j in range(d):
            x[i, j] -= centre[j]
        total = 0.0
        for k in range(d):
            z = 0.0
            for j in range(k + 1):
                z += white[k, j] * x[i, j]
            total += z * z
        hits[i] = total <= centre[d]


@kernel
def callback(block: int, rows: int, d: int, out: int, params: int) -> None:
    """Parameter: the address of a C callback. ctypes drops exceptions, so success is that it wrote."""
    hits = view(out, (rows,), np.uint8)
    hits[0] = 2
    call_c(view(params, (1,), np.int64)[0], block, rows, d, out)
    if hits[0] == 2:
        raise CallbackError


@kernel(_nrt=True)
def combined(block: int, rows: int, d: int, out: int, params: int) -> None:
    """Run a branching program: each part sees a copy of its columns, for the rows that reach it.

    Parameters: the number of parts; then for each its test, that test's parameters, the address
    and number of its columns, and where a row goes next if it is inside, and if it is outside.
    """
    x, hits = view(block, (rows, d), np.float64), view(out, (rows,), np.uint8)
    parts = view(params + 8, (view(params, (1,), np.int64)[0], 6), np.int64)
    space = np.empty(rows * (d + 2) + 1, np.int64)
    state, waiting, copy = space[:rows], space[rows : 2 * rows + 1], start(space[2 * rows + 1 :])
    for i in range(rows):
        state[i] = 0
    for k in range(len(parts)):
        count = 0
        for i in range(rows):
            waiting[count] = i
            count += state[i] == k
        if count == 0:
            continue
        width = parts[k, 3]
        columns, points = view(parts[k, 2], (width,), np.uint64), view(copy, (count, width), np.float64)
        for i in range(count):
            row = x[waiting[i]]
            for j in range(width):
                points[i, j] = row[columns[j]]
        call_test(parts[k, 0], copy, count, width, out, parts[k, 1])
        for i in range(count):
            state[waiting[i]] = parts[k, 5 - hits[i]]
    for i in range(rows):
        hits[i] = state[i] == INSIDE
