"""A slow, plain NumPy twin of each kernel. Given the same words, each follows its kernel draw for draw."""

import numpy as np
from scipy import linalg, optimize, special

STEP = 0x9E3779B97F4A7C15


def progression(start, step, count):
    return np.uint64(start % 2**64) + np.uint64(step) * np.arange(1, count + 1, dtype=np.uint64)


class Stream:
    """SplitMix64."""

    def __init__(self, counter):
        self.counter = int(counter)

    def words(self, count):
        z = progression(self.counter, STEP, count)
        self.counter += count * STEP
        z = (z ^ z >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
        z = (z ^ z >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
        return z ^ z >> np.uint64(31)

    def normals(self, count):
        return np.concatenate(box_muller(self.words(count // 2)))


def fractions(words):
    return ((words >> np.uint64(12)) + 0.5) / 2.0**52


def box_muller(words):
    radius = np.sqrt(-2 * np.log(((words >> np.uint64(24)) + 0.5) / 2.0**40))
    angle = 2 * np.pi * ((words & np.uint64(2**24 - 1)) + 0.5) / 2.0**24 - np.pi / 2
    return radius * np.cos(angle), radius * np.sin(angle)


def in_box(x, lower, upper):
    return ((lower <= x) & (x <= upper)).all(1)


def in_polytope(x, A, b):
    return (x @ np.transpose(A) <= b).all(1)


def in_ellipsoid(x, centre, shape, radius):
    return np.einsum("ij,ij->i", (x - centre) @ np.linalg.inv(shape), x - centre) <= radius**2


def project(nu, precision, radius, floor):
    """The formula of the paper: eigenvalues max((t + κ)/(1 + κ), floor), for the least κ that fits."""
    t, vectors = np.linalg.eigh(precision)

    def values(kappa):
        return np.maximum((t + kappa) / (1 + kappa), floor)

    def excess(kappa):
        return np.linalg.norm(values(kappa) - 1) - radius

    kappa = 0 if excess(0) <= 0 else optimize.brentq(excess, 0, 1e9, xtol=1e-14)
    return nu * min(1, radius / max(np.linalg.norm(nu), 1e-300)), (vectors * values(kappa)) @ vectors.T


def accumulate(inside, q, seed, layout):
    """Return one unit's moments and control, for pseudo-random proposals."""
    stream, r = Stream(seed), len(q.shift)
    hadamard = linalg.hadamard(8) / np.sqrt(8)
    total, draws = np.zeros((r + 1, r + 1)), []
    for _ in range(layout.passes):
        base = stream.normals(layout.rows * r).reshape(layout.blocks, 8, layout.order, r)
        for turn in range(layout.turns):
            lines = np.stack([np.roll(base[:, i], -turn * i, 1) for i in range(8)], 2)
            z = ((-1) ** turn * hadamard @ lines if layout.turns > 1 else base).reshape(-1, r)
            draws.append(z)
            weights = np.exp(q.log_weight + (z @ q.tilt[0] + z**2 @ q.tilt[1] if len(q.tilt) else 0))
            points = np.column_stack([np.ones(len(z)), q.shift + q.scale * z])
            total += (points.T * weights * inside(q.centre[: q.colour.shape[1]] + z @ q.colour)) @ points
    z = np.vstack(draws)
    body = (z.T @ z / len(z) - np.eye(r)) / q.scale / q.scale[:, None]
    border = z.mean(0) / q.scale - body @ q.shift
    return total, np.block([[0, border], [border[:, None], body]])


def sweep(inside, lines, schedule, counter, x, y):
    """Metropolis–Hastings along each line in turn, with a t₂ proposal of scale 0.9 about the origin."""
    stream, x, y = Stream(counter), x.copy(), y.copy()

    def log_target(points):
        return points @ lines.nu - points**2 @ lines.t / 2

    def log_proposal(position):
        return -1.5 * np.log(2 + (position / 0.9) ** 2)

    for family in schedule:
        for dy, dx in zip(lines.y[family], lines.x[family], strict=True):
            u, v = fractions(stream.words(2 * len(y))).reshape(-1, 2).T
            old, new = y @ dy, 0.9 * (2 * u - 1) / np.sqrt(2 * u * (1 - u))
            trial_y, trial_x = y + np.outer(new - old, dy), x + np.outer(new - old, dx)
            ratio = log_target(trial_y) - log_target(y) + log_proposal(old) - log_proposal(new)
            accept = (np.log(v) < ratio) & inside(trial_x)
            x[accept], y[accept] = trial_x[accept], trial_y[accept]
    return x, y


def descend(inside, rows, centre, colour, rule, normal):
    """Algorithm 1 as a Python loop; `normal(d)` gives d standard normals. Returns the average (ν, T)."""
    d = rows.shape[1]
    nu, precision, nu_sum, precision_sum = np.zeros(d), np.eye(d), np.zeros(d), np.zeros((d, d))
    for i, x in enumerate(rows, 1):
        root = np.linalg.inv(np.linalg.cholesky(precision)).T
        mean = root @ (nu @ root)
        while not inside(centre + colour @ (y := mean + root @ normal(d))):
            pass
        step = 1 / (rule.curvature * (i + rule.offset))
        nu, precision = nu - step * (y - x), precision - step * (np.outer(x, x) - np.outer(y, y)) / 2
        nu, precision = project(nu, precision, rule.radius, 1 / rule.radius)
        nu_sum, precision_sum = nu_sum + nu, precision_sum + precision
    return nu_sum / len(rows), precision_sum / len(rows)


def _on_interval(a, b):
    """The log probability, mean and variance of a standard normal on [a, b]."""
    near, far = special.log_ndtr(np.where(a > -b, [-a, -b], [b, a]))
    log_p = near + np.log1p(-np.exp(far - near))
    ends = np.clip([a, b], -1e3, 1e3)
    density = np.exp(-(ends**2) / 2 - log_p) / np.sqrt(2 * np.pi)
    mean = density[0] - density[1]
    return log_p, mean, 1 + ends[0] * density[0] - ends[1] * density[1] - mean**2


class Tilted:
    """Sequential conditioning in a box, with Genz's order and Botev's tilt, in careful NumPy."""

    def __init__(self, mean, cov, lower, upper):
        d = len(mean)
        self.mean, self.order, factor = mean, np.arange(d), np.zeros((d, d))
        bounds, left, centre = np.array([lower - mean, upper - mean]), cov.diagonal().copy(), np.zeros(d)
        for j in range(d):
            log_p, expected, _ = _on_interval(*(bounds[:, j:] - centre[j:]) / np.sqrt(left[j:]))
            best = log_p.argmin()
            for array in (self.order, factor, bounds.T, left, centre):
                array[[j, j + best]] = array[[j + best, j]]
            factor[j:, j] = (cov[self.order[j:], self.order[j]] - factor[j:, :j] @ factor[j, :j]) / np.sqrt(left[j])
            left[j + 1 :] -= factor[j + 1 :, j] ** 2
            centre[j + 1 :] += factor[j + 1 :, j] * expected[best]
        self.factor, self.bounds = factor, bounds / factor.diagonal()
        unit = factor / factor.diagonal()[:, None]
        self.strict, gram, cavity = unit - np.eye(d), unit @ unit.T, np.zeros(d)
        for _ in range(100):  # Newton's method on the means of the tilted conditionals
            log_p, pull, variance = _on_interval(*self.bounds - cavity)
            residual = cavity + pull - gram @ pull
            if residual @ residual < 1e-20:
                break
            cavity -= np.linalg.solve(np.diag(variance) + gram * (1 - variance), residual)
        self.cavity, self.tilt = cavity, pull @ self.strict
        self.log_bound = np.sum(log_p - self.tilt * (pull + self.tilt / 2))

    def draw(self, uniforms):
        """From uniforms of shape (d, n): the points, and their log weights."""
        z, log_weights = np.empty_like(uniforms), 0
        for j, u in enumerate(uniforms):
            a, b = self.bounds[:, j, None] - self.tilt[j] - self.strict[j, :j] @ z[:j]
            sign = np.where(a > -b, -1, 1)  # work in the lower tail
            low, high = special.ndtr(np.where(sign < 0, [-b, -a], [a, b]))
            z[j] = self.tilt[j] + sign * special.ndtri(low + np.where(sign < 0, u, 1 - u) * (high - low))
            log_weights = log_weights + np.log(high - low) - self.tilt[j] * (z[j] - self.tilt[j] / 2)
        return self.mean + (self.factor @ z)[np.argsort(self.order)].T, log_weights
