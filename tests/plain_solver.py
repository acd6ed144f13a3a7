"""The solver's plain twin: Newton's method with a dense Hessian, on draws by plain rejection.

The statistics are T(y) = (y, yyᵀ), in coordinates that whiten the data. The score of one row is the data's mean of T
less the truncated normal's, and the information is the truncated normal's covariance of T.
"""

import numpy as np


def statistics(y):
    i, j = np.triu_indices(y.shape[1])
    return np.column_stack([y, y[:, i] * y[:, j]])


def normal_of(theta, d):
    """The mean and covariance of the density that is proportional to exp(θ·T(y))."""
    upper = np.zeros((d, d))
    upper[np.triu_indices(d)] = theta[d:]
    cov = np.linalg.inv(-upper - upper.T)
    return cov @ theta[:d], cov


def solve(x, probability, rng, draws=200_000, steps=12, averaged=4):
    """Return the mean and covariance, and the standard errors of both. `probability` weighs rows of data."""
    n, d = x.shape
    centre = x.mean(0)
    colour = np.linalg.cholesky(np.cov(x.T, bias=True).reshape(d, d))
    target = statistics(np.linalg.solve(colour, (x - centre).T).T).mean(0)
    theta = np.append(np.zeros(d), -np.eye(d)[np.triu_indices(d)] / 2)

    def in_data_units(theta):
        mean, cov = normal_of(theta, d)
        return np.append(centre + colour @ mean, colour @ cov @ colour.T)

    iterates = []
    for step in range(steps):
        y = rng.multivariate_normal(*normal_of(theta, d), draws // (1 if step >= steps - averaged else 8))
        hits = statistics(y[rng.random(len(y)) < probability(centre + y @ colour.T)])
        information = np.cov(hits.T)
        change = np.linalg.solve(information, target - hits.mean(0))
        while np.linalg.eigvalsh(normal_of(theta + 2 * change, d)[1])[0] <= 0:  # keep half of every precision
            change /= 2
        theta = theta + change
        iterates.append(theta)

    theta = np.mean(iterates[-averaged:], 0)
    nudges = 1e-6 * np.eye(len(theta))
    jacobian = np.array([in_data_units(theta + nudge) - in_data_units(theta - nudge) for nudge in nudges]) / 2e-6
    errors = np.sqrt(np.einsum("ai,ai->i", jacobian, np.linalg.solve(information, jacobian)) / n)
    estimate = in_data_units(theta)
    return estimate[:d], estimate[d:].reshape(d, d), errors[:d], errors[d:].reshape(d, d)
