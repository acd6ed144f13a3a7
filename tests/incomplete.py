"""Random small problems with censored, missing and counted rows, and their likelihood, written in SciPy.

A region is a union of boxes in (y, w). Here w = a·y + noise is never seen, and turns a probit selection into a cut.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

import fasttrunc as ft

INF = np.inf
_FINE, _COARSE = special.roots_sh_legendre(48), special.roots_sh_legendre(20)  # four dimensions are only ever drawn


def box_mass(mean, cov, low, high, rule=None):
    """For a stack of normals, by nested Gauss–Legendre rules within 8 standard deviations."""
    if not mean.shape[-1]:
        return np.ones(mean.shape[:-1])
    nodes, shares = rule = rule or (_FINE if mean.shape[-1] < 4 else _COARSE)
    sd = np.sqrt(cov[..., 0, 0])
    a, b = (low[..., 0] - mean[..., 0]) / sd, (high[..., 0] - mean[..., 0]) / sd
    if mean.shape[-1] == 1:
        return np.maximum(np.where(a > 0, special.ndtr(-a) - special.ndtr(-b), special.ndtr(b) - special.ndtr(a)), 0)
    a, b = np.clip(a, -8, 8), np.clip(np.maximum(a, b), -8, 8)
    z = a[..., None] + (b - a)[..., None] * nodes
    slope = cov[..., 1:, 0] / sd[..., None]
    rest = cov[..., 1:, 1:] - slope[..., None] * slope[..., None, :]
    centre = mean[..., None, 1:] + z[..., None] * slope[..., None, :]
    inner = box_mass(centre, rest[..., None, :, :], low[..., None, 1:], high[..., None, 1:], rule)
    return (b - a) * ((np.exp(-z * z / 2) * inner) @ shares) / math.sqrt(2 * math.pi)


def log_integrals(mean, cov, low, high, boxes):
    """Each row's density in its exact cells, times the probability that the others lie in their box and the region."""
    out = np.zeros(len(mean))
    exact = low == high
    for pattern in np.unique(exact, axis=0):
        rows = (exact == pattern).all(1)
        own, seen, others = cov[rows], np.flatnonzero(pattern), np.flatnonzero(~pattern)
        white = np.linalg.inv(np.linalg.cholesky(own[:, seen][:, :, seen]))
        z = np.einsum("nab,nb->na", white, (low - mean)[rows][:, seen])
        gain = own[:, others][:, :, seen] @ white.transpose(0, 2, 1)
        centre = mean[rows][:, others] + np.einsum("nab,nb->na", gain, z)
        rest = own[:, others][:, :, others] - gain @ gain.transpose(0, 2, 1)
        mass = 0
        for least, most in boxes:
            a, b = np.maximum(low[rows], least), np.minimum(high[rows], most)
            cut = np.flatnonzero((np.isfinite(a) | np.isfinite(b))[:, others].any(0))
            part = box_mass(centre[:, cut], rest[:, cut][:, :, cut], a[:, others[cut]], b[:, others[cut]])
            mass = mass + part * (a <= b).all(1)
        out[rows] = stats.norm.logpdf(z).sum(1) + np.log(white.diagonal(0, 1, 2)).sum(1) + np.log(mass)
    return out


def probit(y, a):
    return math.erfc(-(y * a).sum() / math.sqrt(2)) / 2


def beyond(y):
    return y[0] >= -0.6


REGIONS = "none", "cut", "opaque cut", "gap", "soft", "soft across", "corner"
HIDING = "censored", "missing", "both", "intervals"


@dataclass
class Incomplete:
    """`low` and `high` are the rows' boxes, and `options` the arguments that say so."""

    data: np.ndarray
    region: object
    options: dict
    terms: np.ndarray
    low: np.ndarray
    high: np.ndarray
    loading: np.ndarray
    boxes: list

    @classmethod
    def random(cls, seed, k, kind, hiding, *, slopes=0, weights=False, errors=None, counted=False, n=120):
        rng = np.random.default_rng(seed)
        factor = np.linalg.cholesky(0.4 * np.eye(k) + 0.6 * np.outer(*[rng.uniform(-1, 1, k)] * 2))
        terms = np.column_stack([np.ones(n), rng.normal(size=(n, slopes))])
        sd = {None: np.zeros(k), "shared": np.full(k, 0.3), "by row": rng.uniform(0.1, 0.4, (n, k))}[errors]
        y = (
            terms @ rng.normal(0, 0.3, (1 + slopes, k))
            + rng.normal(size=(n, k)) @ factor.T
            + sd * rng.normal(size=(n, k))
        )
        region, loading, boxes = _region(kind, k)
        kept = rng.random(n) < region.probability(y)
        y, terms, n, lost = y[kept], terms[kept], kept.sum(), n - kept.sum()

        options = {"errors": sd[kept] if sd.ndim == 2 else sd} if errors else {}
        options |= {"weights": rng.integers(1, 4, n) / 2} if weights else {}
        options |= {"n_outside": lost} if counted else {}
        low, high = y.copy(), y.copy()
        if hiding in ("censored", "both"):
            least, most = rng.uniform(-0.5, -0.2, k), rng.uniform(0.9, 1.5, (n, k))
            low, high = np.where(y < least, -INF, np.minimum(y, most)), np.where(y > most, INF, np.maximum(y, least))
            y = np.clip(y, least, most)
            options["censored"] = least, most
        if hiding != "censored":
            absent = rng.random((n, k)) < 0.2
            options["missing"] = (np.floor(y), np.floor(y) + 1) if hiding == "intervals" else "integrate"
            lower, upper = options["missing"] if hiding == "intervals" else (-INF, INF)
            low, high, y = np.where(absent, lower, low), np.where(absent, upper, high), np.where(absent, np.nan, y)
        return cls(np.column_stack([y, terms[:, 1:]]), region, options, terms, low, high, loading, boxes)

    def fit(self, **more):
        k = self.low.shape[1]
        if self.terms.shape[1] == 1:
            return ft.fit(self.data, self.region, **self.options | more)
        return ft.regress(self.data, self.region, range(k), range(k, self.data.shape[1]), **self.options | more)

    def loglik(self, vector):
        """`vector` has the coefficients, and then the covariance's upper triangle."""
        recorded, log_mass = self.by_row(vector)
        weights = self.options.get("weights", np.ones(len(recorded)))
        if "n_outside" in self.options:
            return weights @ recorded + special.xlogy(self.options["n_outside"], -np.expm1(log_mass[0]))
        return weights @ (recorded - log_mass)

    def by_row(self, vector):
        """The logs of each row's integral over its box, and over the region."""
        n, k = self.low.shape
        coef, cov = vector[: k * self.terms.shape[1]].reshape(-1, k), np.zeros((k, k))
        cov[np.triu_indices(k)] = cov.T[np.triu_indices(k)] = vector[coef.size :]
        extend = np.vstack([np.eye(k), self.loading])
        own = cov + np.eye(k) * np.broadcast_to(self.options.get("errors", 0.0), (n, k))[:, None] ** 2
        normals = self.terms @ coef @ extend.T, extend @ own @ extend.T + np.diag(np.eye(k + 1)[k])
        unseen = np.full((n, k + 1), INF)
        low, high = np.column_stack([self.low, -unseen[:, 0]]), np.column_stack([self.high, unseen[:, 0]])
        return log_integrals(*normals, low, high, self.boxes), log_integrals(*normals, -unseen, unseen, self.boxes)

    def compared(self, result):
        """The Newton step that is left, in standard errors; our standard errors over SciPy's; and our excess loglik."""
        upper = np.triu_indices(len(result.cov))
        coef, se = (result.coef, result.coef_se) if hasattr(result, "coef") else (result.mean, result.mean_se)
        at, ours = np.append(coef, result.cov[upper]), np.append(se, result.cov_se[upper])
        moves = np.diag(0.0005 * ours)  # on a ridge, a longer move leaves the quadratic
        centre = self.loglik(at)

        def moved(move):
            """Along a line in the natural parameters. In these ones, the Hessian changes fast near a curved ridge."""
            change = np.zeros_like(result.cov)
            change[upper] = change.T[upper] = move[coef.size :]
            gain = np.linalg.solve(result.cov - change, result.cov)
            shift = move[: coef.size].reshape(-1, len(gain)) @ gain
            return self.loglik(np.append(coef.ravel() + shift.ravel(), (result.cov @ gain)[upper]))

        ahead, behind = (np.array([moved(sign * move) for move in moves]) for sign in (1, -1))
        hessian = np.diag(ahead + behind - 2 * centre)
        for i, j in zip(*np.triu_indices(len(at), 1), strict=True):
            both = moved(moves[i] + moves[j]) + moved(-moves[i] - moves[j]) - 2 * centre
            hessian[i, j] = hessian[j, i] = (both - hessian[i, i] - hessian[j, j]) / 2
        inverse = np.linalg.inv(-hessian)
        errors = np.sqrt(inverse.diagonal())
        return inverse @ (ahead - behind) / 2 / errors, ours / (moves @ errors), result.loglik - centre


def _region(kind, k):
    """The region, the a of w, and the boxes."""

    def box(column=0, least=-INF, most=INF, also=-INF):
        ends = np.full((2, k + 1), [[-INF], [INF]])
        ends[0, k - 1] = also
        ends[:, column] = least, most
        return ends

    first = np.eye(k)[0]
    return {
        "none": (ft.Box(), 0 * first, [box()]),
        "cut": (ft.Box(-0.6, columns=0), 0 * first, [box(0, -0.6)]),
        "opaque cut": (ft.Oracle(beyond, columns=0), 0 * first, [box(0, -0.6)]),
        "gap": (~ft.Box(-1.2, -0.7, columns=0), 0 * first, [box(0, most=-1.2), box(0, -0.7)]),
        "soft": (ft.Selection(probit, (np.ones(1),), columns=0), first, [box(k, 0)]),
        "soft across": (ft.Selection(probit, (np.ones(k),)), np.ones(k), [box(k, 0)]),
        "corner": (ft.Box(-0.8, columns=sorted({0, k - 1})), 0 * first, [box(0, -0.8, also=-0.8)]),
    }[kind]
