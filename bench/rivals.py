"""What fasttrunc is measured against. All start from the sample moments."""

import io
import subprocess
from functools import partial

import numpy as np
from scipy import optimize, special
from scipy.linalg import solve_triangular

import fasttrunc as ft
from fasttrunc import baseline
from fasttrunc._estimate.paper import CURVATURE
from fasttrunc._kernels.paper import Settings
from tests import twins


def summarise(x):
    return (x.n, x.mean, x.cov) if isinstance(x, ft.Moments) else (len(x), x.mean(0), np.cov(x.T, bias=True))


def python_loop(x, inside, seed):
    """Algorithm 1 in naive NumPy: one pass, with the step sizes of method="paper" and a radius that is large enough."""
    rng, (_, mean, cov) = np.random.default_rng(seed), summarise(x)
    colour = np.linalg.cholesky(cov)
    rows = solve_triangular(colour, (rng.permutation(x) - mean).T, lower=True).T
    rule = Settings(CURVATURE, 50 * len(mean) / CURVATURE, 8.0, 0, 0, True, True)
    nu, precision = twins.descend(inside, rows, mean, colour, rule, rng.standard_normal)
    return mean + colour @ np.linalg.solve(precision, nu), colour @ np.linalg.solve(precision, colour.T)


def vectorised(x, inside, seed):
    """The package's baseline. It calls the NumPy rule directly, which spares it the checks of an `Oracle`."""
    sampler = partial(baseline._by_rejection, inside, np.random.default_rng(seed))
    return baseline._descend(ft.Moments(*summarise(x)), sampler, 0.25)[0]


def tilted(x, lower, upper, seed):
    """The baseline's steps, with weighted draws in a box by sequential conditioning."""
    rng = np.random.default_rng(seed)

    def moments(centre, factor, origin, quota):
        sampler = twins.Tilted(centre, factor.T @ factor, lower, upper)
        total, squares, linear, square = 0, 1e-300, 0, 0
        while total**2 / squares < quota:
            points, log_weights = sampler.draw(rng.random((len(centre), int(min(quota / 2, 4096)))))
            weights, points = np.exp(log_weights - sampler.log_bound), points - origin
            total, squares, linear = total + weights.sum(), squares + weights @ weights, linear + weights @ points
            points *= np.sqrt(weights)[:, None]
            square += points.T @ points
        return linear / total, square / total

    return baseline._descend(ft.Moments(*summarise(x)), moments, 0.25)[0]


def minimised(x, low):
    """One column above `low`, by a general optimiser on the moments."""
    mean, variance = x.mean(), x.var()

    def loss(p):
        scale = np.exp(-p[1])
        return p[1] + (variance + (mean - p[0]) ** 2) * scale**2 / 2 + special.log_ndtr((p[0] - low) * scale)

    return optimize.minimize(loss, [mean, np.log(variance) / 2]).x


def vectorised_regression(design, y, inside, seed, tol=0.25):
    """Whitened gradient steps in the natural parameters, each on one draw a row by rejection, and averaged.

    It averages 1/tol² steps, the fewest that reach `tol`. A row that has had 256 proposals keeps its recorded value.
    """
    rng, (n, k) = np.random.default_rng(seed), y.shape
    x, upper = np.linalg.qr(design)
    x, fitted = x * np.sqrt(n), x @ (x.T @ y)
    colour = np.linalg.cholesky((y - fitted).T @ (y - fitted) / n)
    white, nu, precision = np.linalg.inv(colour), np.zeros((x.shape[1], k)), np.eye(k)
    averaged, total = round(tol**-2), np.zeros((x.shape[1] + k, k))
    for step in range(-8, averaged):
        cov = np.linalg.inv(precision)
        means, factor = fitted + x @ (nu @ cov @ colour.T), (colour @ np.linalg.cholesky(cov)).T
        draws, waiting = y.copy(), np.arange(n)
        for _ in range(256):
            proposals = rng.standard_normal((len(waiting), k)) @ factor
            proposals += means[waiting]
            hits = inside(proposals)
            draws[waiting[hits]], waiting = proposals[hits], waiting[~hits]
        z = (draws - fitted) @ white.T
        nu, precision = nu - x.T @ z / n, precision + z.T @ z / n - np.eye(k)
        total += (step >= 0) * np.vstack([nu, precision]) / averaged
    cov = np.linalg.inv(total[-k:])
    return np.linalg.solve(
        upper, x.T @ fitted / np.sqrt(n) + np.sqrt(n) * total[:-k] @ cov @ colour.T
    ), colour @ cov @ colour.T


def pygmmis_fit(x, inside, seed, errors=None):
    """With errors, it must be told those of the rows that it imputes: they get some recorded rows' own."""
    import pygmmis

    rng = np.random.RandomState(seed)
    noise = (
        {}
        if errors is None
        else {"covar": errors, "covar_callback": lambda y: errors[rng.randint(len(x), size=len(y))]}
    )

    model = pygmmis.GMM(K=1, D=x.shape[1])
    _, model.mean[0], model.covar[0] = summarise(x)
    model.amp[0] = 1
    np.random.seed(seed)  # noqa: NPY002  (it draws from the global state too)
    pygmmis.fit(model, x, init_method="none", sel_callback=inside, rng=rng, **noise)
    return model.mean[0], model.covar[0]


def has_tmvtnorm():
    try:
        return subprocess.run(["Rscript", "-e", "library(tmvtnorm)"], capture_output=True).returncode == 0
    except FileNotFoundError:
        return False


def run_r(script, rows):
    """The numbers that a script prints, given a table on its standard input."""
    table = io.StringIO()
    np.savetxt(table, rows)
    done = subprocess.run(["Rscript", "-e", script], input=table.getvalue(), capture_output=True, text=True, check=True)
    return list(map(float, done.stdout.split()))


def tmvtnorm_fit(x, lower, upper):
    """Returns the seconds by R's own clock, which leaves out its start-up, and the estimate."""
    script = """
    suppressMessages(library(tmvtnorm)); set.seed(1)
    rows <- as.matrix(read.table(file("stdin"))); x <- rows[-(1:2), ]
    seconds <- system.time(fit <- mle.tmvnorm(x, rows[1, ], rows[2, ], start = list(mu = colMeans(x), sigma = cov(x))))
    cat(seconds[["elapsed"]], format(coef(fit), digits = 15))
    """
    (seconds, *values), d = run_r(script, np.vstack([lower, upper, x])), x.shape[1]
    cov = np.zeros((d, d))
    cov[np.triu_indices(d)] = values[d:]
    return seconds, (np.array(values[:d]), cov + np.triu(cov, 1).T)
