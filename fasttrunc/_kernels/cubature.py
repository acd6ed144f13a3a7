"""A normal over a convex polygon or polyhedron, by nested adaptive quadrature.

The density is exp(−p·z − ‖z‖²/2), on {normals·z ≤ offsets}. Between the corners of the region, or of a slice of
it, the integrand is analytic. So each level starts from panels between corners, and halves those on which Kronrod's
rule and Gauss's disagree. The innermost line is integrated in closed form.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from .._base.types import Array
from .jit import helper, kernel
from .lines import line_moments

_ORDER = 10  # of Gauss's rule, which Kronrod's extends to 21 points
_MAX_PANELS = 1 << 14  # on one level
FULL = -1  # in place of a count: there is no room for the nodes
FAILED = -2  # in place of a count: the panels never agreed


def _kronrod(n: int) -> tuple[Array, Array, Array]:
    """Nodes on [0, 1], and both rules' weights. The added nodes are the roots of the Stieltjes polynomial."""
    x, w = legendre.leggauss(2 * n + 2)
    values = legendre.legvander(x, n + 1)
    products = (values[:, : n + 1].T * (w * values[:, n])) @ values
    added = legendre.legroots(np.append(np.linalg.lstsq(products[:, :-1], -products[:, -1], rcond=None)[0], 1))
    gauss, shares = legendre.leggauss(n)
    nodes = np.append(gauss, added.real)
    weights = np.linalg.solve(legendre.legvander(nodes, 2 * n).T, 2 * np.eye(2 * n + 1)[0])
    return (nodes + 1) / 2, weights / 2, np.append(shares, np.zeros(n + 1)) / 2


_NODES, _KRONROD, _GAUSS = _kronrod(_ORDER)


class Body(NamedTuple):
    """A bounded region in three coordinates. A polygon has the last two, and edges that run along the first."""

    normals: Array  # (m, 3)
    offsets: Array  # (m,)
    edges: Array  # (e, 2, 3): their ends, in the order of the first coordinate
    linear: Array  # (3,): p


class CubatureScratch(NamedTuple):
    """Working space."""

    stacks: Array  # (2, 2e + 128, 2): panels that wait, on each level
    corners: Array  # (2, 2e)
    sums: Array  # (5,)


@helper
def _start_panels(corners: Array, count: int, stack: Array) -> int:
    """Sort the corners, and stack the gaps between them."""
    for i in range(1, count):
        value = corners[i]
        j = i
        while j > 0 and corners[j - 1] > value:
            corners[j] = corners[j - 1]
            j -= 1
        corners[j] = value
    size = 0
    for i in range(1, count):
        if corners[i] - corners[i - 1] > 1e-14 * (corners[count - 1] - corners[0]):
            stack[size, 0] = corners[i - 1]
            stack[size, 1] = corners[i]
            size += 1
    return size


@helper
def _line(body: Body, x: float, y: float, w: CubatureScratch, node: Array) -> float:
    """Write (x, y, mean, sd, skewness, kurtosis) of the innermost line to `node`, and return its integral."""
    low = -np.inf
    high = np.inf
    for k in range(len(body.offsets)):
        slope = body.normals[k, 2]
        room = body.offsets[k] - body.normals[k, 0] * x - body.normals[k, 1] * y
        if abs(slope) > 1e-13:  # the others only bound the slice, whose corners do that already
            low, high = (low, min(high, room / slope)) if slope > 0 else (max(low, room / slope), high)
    node[0] = x
    node[1] = y
    node[2] = 0.0
    node[3] = 0.0
    node[4] = 0.0
    node[5] = 3.0
    if not low < high:
        return 0.0
    log_integral = line_moments(-body.linear[2], low, high, w.sums, node[2:])
    return np.exp(log_integral - x * (body.linear[0] + x / 2) - y * (body.linear[1] + y / 2))


@helper
def _slice(
    body: Body, x: float, tolerance: float, floor: float, w: CubatureScratch, nodes: Array, count: int
) -> tuple[float, int]:
    """Integrate over the slice at x, and append its nodes. Returns the integral and the new count."""
    corners = w.corners[1]
    stack = w.stacks[1]
    found = 0
    for edge in body.edges:
        if edge[0, 0] <= x < edge[1, 0]:
            corners[found] = edge[0, 1] + (x - edge[0, 0]) / (edge[1, 0] - edge[0, 0]) * (edge[1, 1] - edge[0, 1])
            found += 1
    size = _start_panels(corners, found, stack)
    total = 0.0
    panels = 0
    while size:
        size, panels = size - 1, panels + 1
        low = stack[size, 0]
        length = stack[size, 1] - stack[size, 0]
        fine = 0.0
        rough = 0.0
        if count + len(_NODES) > len(nodes):
            return 0.0, FULL
        for i in range(len(_NODES)):
            value = length * _line(body, x, low + length * _NODES[i], w, nodes[count + i])
            nodes[count + i, 6] = _KRONROD[i] * value
            fine, rough = fine + _KRONROD[i] * value, rough + _GAUSS[i] * value
        if not abs(fine - rough) > tolerance * max(fine, floor):
            total += fine
            count += len(_NODES)
        elif size + 2 > len(stack) or panels > _MAX_PANELS:
            return 0.0, FAILED
        else:
            stack[size, 1] = stack[size + 1, 0] = low + length / 2
            stack[size + 1, 1] = low + length
            size += 2
    return total, count


@kernel
def integrate(body: Body, solid: bool, tolerance: float, floor: float, w: CubatureScratch, nodes: Array) -> int:
    """Fill `nodes` with rows (x, y, the innermost line's four moments, weight), and return their number.

    A panel stands when its rules agree to `tolerance` of its own integral, or of `floor` if that is larger.
    """
    if not solid:
        return _slice(body, 0.0, tolerance, floor, w, nodes, 0)[1]
    corners, stack = w.corners[0], w.stacks[0]
    for k in range(len(body.edges)):
        corners[2 * k] = body.edges[k, 0, 0]
        corners[2 * k + 1] = body.edges[k, 1, 0]
    size = _start_panels(corners, len(corners), stack)
    count = 0
    panels = 0
    depth = corners[len(corners) - 1] - corners[0]
    while size:
        size, panels = size - 1, panels + 1
        low = stack[size, 0]
        length = stack[size, 1] - stack[size, 0]
        fine = 0.0
        rough = 0.0
        end = count
        for i in range(len(_NODES)):
            begin = end
            value, end = _slice(body, low + length * _NODES[i], tolerance, floor / depth, w, nodes, begin)
            if end < 0:
                return end
            for n in range(begin, end):
                nodes[n, 6] *= length * _KRONROD[i]
            fine += length * _KRONROD[i] * value
            rough += length * _GAUSS[i] * value
        if not abs(fine - rough) > tolerance * max(fine, floor):
            count = end
        elif size + 2 > len(stack) or panels > _MAX_PANELS:
            return FAILED
        else:
            stack[size, 1] = stack[size + 1, 0] = low + length / 2
            stack[size + 1, 1] = low + length
            size += 2
    return count


@kernel
def find_edges(normals: Array, offsets: Array, solid: bool, out: Array) -> int:
    """Clip the line where two faces meet, or for a polygon each face's own line, by all the others."""
    count = 0
    for i in range(len(offsets)):
        for j in range(i if solid else 1):
            a, b = normals[i], normals[j]
            b0, b1, b2, level = (b[0], b[1], b[2], offsets[j]) if solid else (1.0, 0.0, 0.0, 0.0)
            u0 = a[1] * b2 - a[2] * b1
            u1 = a[2] * b0 - a[0] * b2
            u2 = a[0] * b1 - a[1] * b0
            square = u0 * u0 + u1 * u1 + u2 * u2
            cosine = a[0] * b0 + a[1] * b1 + a[2] * b2
            if square < 1e-24:
                continue
            s = (offsets[i] - cosine * level) / square
            t = (level - cosine * offsets[i]) / square
            p0 = s * a[0] + t * b0
            p1 = s * a[1] + t * b1
            p2 = s * a[2] + t * b2
            low = -np.inf
            high = np.inf
            for k in range(len(offsets)):
                c = normals[k]
                slope = c[0] * u0 + c[1] * u1 + c[2] * u2
                room = offsets[k] - c[0] * p0 - c[1] * p1 - c[2] * p2
                if k == i or (solid and k == j):
                    continue
                if slope * slope > 1e-24 * square:
                    low, high = (low, min(high, room / slope)) if slope > 0 else (max(low, room / slope), high)
                elif room < -1e-12 * (abs(offsets[k]) + abs(p0) + abs(p1) + abs(p2)):
                    high = -np.inf
                if not low < high:
                    break
            if low < high and count < len(out):
                for end, along in enumerate((low, high) if u0 >= 0 else (high, low)):
                    out[count, end, 0] = p0 + along * u0
                    out[count, end, 1] = p1 + along * u1
                    out[count, end, 2] = p2 + along * u2
                count += 1
    return count
