"""Careful NumPy for incomplete rows. Neither finds standard errors."""

import numpy as np
from scipy import special


def em(x, tol=0.25):
    """EM for missing cells, with the rows batched by how many they lack, and each solved from the precision.

    It stops once Aitken's estimate of the distance that is left is within `tol` standard errors.
    """
    n, d = x.shape
    absent = np.isnan(x)
    counts = absent.sum(1)
    groups = [
        (rows := np.flatnonzero(counts == m), np.nonzero(absent[rows])[1].reshape(-1, m)) for m in set(counts) - {0}
    ]
    mean = np.nanmean(x, 0)
    filled = np.where(absent, mean, x)
    cov, before = np.cov(filled.T, bias=True), np.inf
    while True:
        precision = np.linalg.inv(cov)
        deviations = np.where(absent, 0, filled - mean)
        pulls, extra = deviations @ precision, np.zeros(d * d)
        for rows, columns in groups:
            own = np.linalg.inv(precision[columns[..., None], columns[:, None]])
            deviations[rows[:, None], columns] = -np.einsum("nab,nb->na", own, pulls[rows[:, None], columns])
            extra += np.bincount((d * columns[..., None] + columns[:, None]).ravel(), own.ravel(), d * d)
        shift = deviations.mean(0)
        change = (deviations.T @ deviations + extra.reshape(d, d)) / n - np.outer(shift, shift) - cov
        mean, cov = mean + shift, cov + change
        step = np.sqrt(n * np.sum((precision @ change) * (change @ precision)) / d / (d + 1))
        if step < before < np.inf and step * step / (before - step) < tol:
            return mean, cov
        before = step


def monte_carlo_em(x, low, seed, warm=20, averaged=16):
    """Stochastic EM for cells censored below: one Gibbs sweep a step, a column at a time, and then an average."""
    rng, (n, d) = np.random.default_rng(seed), x.shape
    hidden = [np.flatnonzero(column <= limit) for column, limit in zip(x.T, low, strict=True)]
    filled, total = x.copy(), np.zeros((d + 1, d))
    for step in range(-warm, averaged + 1):
        mean = filled.mean(0)
        cov = filled.T @ filled / n - np.outer(mean, mean)
        total += (step > 0) * np.vstack([mean, cov]) / averaged
        precision = np.linalg.inv(cov)
        for j, rows in enumerate(hidden if step < averaged else []):
            sd = precision[j, j] ** -0.5
            centre = filled[rows, j] - (filled[rows] @ precision[j] - mean @ precision[j]) * sd * sd
            filled[rows, j] = centre + sd * special.ndtri(rng.random(len(rows)) * special.ndtr((low[j] - centre) / sd))
    return total[0], total[1:]
