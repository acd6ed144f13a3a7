"""Membership tests for blocks of points. `native` describes the signature that they share.

Kernels receive a test as an int64 array `oracle`: its address, that of its parameters, a flag
that another thread sets to stop the work, and whether it is soft. A soft test gives a probability:
a hit is one above zero, and the probability itself replaces the first entry of each row.
"""

import numpy as np

from .._base.types import Array
from .jit import helper, kernel
from .native import call_c, call_test, start, view

ADDRESS, PARAMS, STOP, SOFT = range(4)
INSIDE, OUTSIDE = -1, -2  # where a branch of `combined` ends
_PART = 7  # the words that describe one part of it
_REACHES = 1 << 20  # the values that `weighed` holds at a time
ROUNDING = 1e-12  # how far outside [0, 1] a probability may stray, to be clipped


class CallbackError(Exception):
    """A Python oracle did not finish. Whoever made the callback holds the cause."""


class ProbabilityError(Exception):
    """A soft test gave no probability. The arguments are its value, and the point."""


@helper
def ask(oracle: Array, x: Array, hits: Array) -> None:
    """Test the rows of `x`, which may come back changed."""
    if oracle[STOP]:
        raise InterruptedError("the fit was stopped")
    if len(x):
        call_test(oracle[ADDRESS], start(x), x.shape[0], x.shape[1], start(hits), oracle[PARAMS])


@helper
def chance(oracle: Array, x: Array, hits: Array, i: int) -> float:
    """The probability of row i, after `ask`."""
    return x[i, 0] if oracle[SOFT] else float(hits[i])


@kernel
def test_rows(oracle: Array, x: Array, hits: Array) -> None:
    """`ask`, for Python callers."""
    ask(oracle, x, hits)


@kernel
def box(block: int, rows: int, d: int, out: int, params: int) -> None:
    """Parameters: the lower bounds, then the upper bounds."""
    x = view(block, (rows, d), np.float64)
    hits = view(out, (rows,), np.uint8)
    bounds = view(params, (2, d), np.float64)
    for i in range(rows):
        inside = True
        for j in range(d):
            inside &= (bounds[0, j] <= x[i, j]) & (x[i, j] <= bounds[1, j])
        hits[i] = inside


@kernel
def polytope(block: int, rows: int, d: int, out: int, params: int) -> None:
    """Parameters: the number of faces, then the rows of [A | b]."""
    x = view(block, (rows, d), np.float64)
    hits = view(out, (rows,), np.uint8)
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
    x = view(block, (rows, d), np.float64)
    hits = view(out, (rows,), np.uint8)
    centre = view(params, (d + 1,), np.float64)
    for i in range(rows):
        total = 0.0
        for j in range(d):
            total += (x[i, j] - centre[j]) * (x[i, j] - centre[j])
        hits[i] = total <= centre[d]


@kernel
def ellipsoid(block: int, rows: int, d: int, out: int, params: int) -> None:
    """Parameters: those of `ball`, then the inverse of the shape's lower Cholesky factor."""
    x = view(block, (rows, d), np.float64)
    hits = view(out, (rows,), np.uint8)
    centre = view(params, (d + 1,), np.float64)
    white = view(params + 8 * (d + 1), (d, d), np.float64)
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


@helper
def _test_part(part: Array, x: Array, waiting: Array, copy: int, out: int) -> None:
    """Test a copy of one part's columns, for the waiting rows."""
    width = part[3]
    columns = view(part[2], (width,), np.uint64)
    points = view(copy, (len(waiting), width), np.float64)
    for i in range(len(waiting)):
        row = x[waiting[i]]
        for j in range(width):
            points[i, j] = row[columns[j]]
    if len(waiting):
        call_test(part[0], copy, len(waiting), width, out, part[1])


@kernel(_nrt=True)
def combined(block: int, rows: int, d: int, out: int, params: int) -> None:
    """Run a branching program: each part sees a copy of its columns, for the rows that reach it.

    Parameters: the number of parts; then for each its test, that test's parameters, the address and
    number of its columns, where a row goes next if it is inside and if it is outside, and whether it is soft.
    """
    x = view(block, (rows, d), np.float64)
    hits = view(out, (rows,), np.uint8)
    parts = view(params + 8, (view(params, (1,), np.int64)[0], _PART), np.int64)
    space = np.empty(rows * (d + 2) + 1, np.int64)
    state = space[:rows]
    waiting = space[rows : 2 * rows + 1]
    copy = start(space[2 * rows + 1 :])
    for i in range(rows):
        state[i] = 0
    for k in range(len(parts)):
        count = 0
        for i in range(rows):
            waiting[count] = i
            count += state[i] == k
        _test_part(parts[k], x, waiting[:count], copy, out)
        for i in range(count):
            state[waiting[i]] = parts[k, 5 - hits[i]]
    for i in range(rows):
        hits[i] = state[i] == INSIDE


@kernel(_nrt=True)
def weighed(block: int, rows: int, d: int, out: int, params: int) -> None:
    """`combined`, where some parts are soft: each divides the probability that reaches it between its branches."""
    parts = view(params + 8, (view(params, (1,), np.int64)[0], _PART), np.int64)
    size = min(rows, _REACHES // len(parts))
    space = np.empty(size * (len(parts) + 2 + d))
    waiting = np.empty(size + 1, np.int64)
    reach = view(start(space[size * d :]), (len(parts) + 2, size), np.float64)  # INSIDE and OUTSIDE count from its end
    for first in range(0, rows, size):
        x = view(block + 8 * d * first, (min(size, rows - first), d), np.float64)
        hits = view(out + first, (len(x),), np.uint8)
        for k in range(len(reach)):
            for i in range(len(x)):
                reach[k, i] = k == 0
        for k in range(len(parts)):
            count = 0
            here = reach[k]
            passed = reach[parts[k, 4]]
            failed = reach[parts[k, 5]]
            for i in range(len(x)):
                waiting[count] = i
                count += here[i] > 0
            _test_part(parts[k], x, waiting[:count], start(space), out + first)
            for n in range(count):
                row = np.uint64(waiting[n])
                p = space[n * parts[k, 3]] if parts[k, 6] else float(hits[n])
                passed[row] += here[row] * p
                failed[row] += here[row] * (1 - p)
        for i in range(len(x)):
            x[i, 0] = min(reach[INSIDE, i], 1.0)
            hits[i] = reach[INSIDE, i] > 0


@kernel(_nrt=True)
def embedded(block: int, rows: int, k: int, out: int, params: int) -> None:
    """Test points u of a subspace, as the points x = base + u·lift of a wider one.

    Parameters: the wider test and its own parameters; whether it is soft; its dimension; the rows that it is given at
    a time; the address of `base`; that of `lift`, or 0 if each u is simply a column; and that of those columns.
    """
    words = view(params, (8,), np.int64)
    d, strip = words[3], min(words[4], rows)
    base = view(words[5], (d,), np.float64)
    lift = view(words[6], (k, d), np.float64)
    columns = view(words[7], (k,), np.uint64)
    space = np.empty(strip * d)
    x = view(start(space), (strip, d), np.float64)
    for first in range(0, rows, strip):
        u = view(block + 8 * k * first, (min(strip, rows - first), k), np.float64)
        for i in range(len(u)):
            point = x[i]
            for j in range(d):
                point[j] = base[j]
            for m in range(k):
                if words[6]:
                    share, move = u[i, m], lift[m]
                    for j in range(d):
                        point[j] += share * move[j]
                else:
                    point[columns[m]] = u[i, m]
        call_test(words[0], start(space), len(u), d, out + first, words[1])
        for i in range(len(u) * words[2]):
            u[i, 0] = space[i * d]
