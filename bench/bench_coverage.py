"""How often 95% intervals hold the truth, over 1,000 replications of 3,000 rows."""

import numpy as np
import pytest

import fasttrunc as ft
from tests import surveys
from tests.reference import flat, rejection_sample, score_in

from .bench_fits import in_ball, in_box
from .bench_surveys import in_bowl, logistic

MEAN, COV = np.array([0.2, -0.1, 0.4]), np.array([[1.0, 0.3, -0.2], [0.3, 0.8, 0.1], [-0.2, 0.1, 1.2]])
SCORE = np.array([0.6, 0.5, -0.4])
REGIONS = {
    "half-space": (score_in, (SCORE, np.array([[0, np.inf]]))),
    "box": (in_box, (np.full(3, -1.0), np.full(3, 2.0))),
    "ball": (in_ball, (np.zeros(3), 2.0)),
    "two tails": (score_in, (SCORE, np.array([[-np.inf, -1], [1.1, np.inf]]))),
}


def record(row, problem, replicate):
    """`replicate` returns a result, with the true coefficients and covariance."""
    rng, covered = np.random.default_rng(0), []
    for _ in range(1000):
        result, coef, cov = replicate(rng)
        low, high = np.vstack(
            [result.conf_int().reshape(-1, 2), result.conf_int(of="cov")[np.triu_indices(len(cov))]]
        ).T
        covered.append((low <= (truth := flat(coef, cov))) & (truth <= high))
    rates = np.mean(covered, 0)
    columns = {"means or coefficients": rates[: coef.size].mean(), "covariances": rates[coef.size :].mean()}
    row(
        "Coverage",
        {
            "problem": problem,
            **{key: f"{rate:.1%}" for key, rate in (columns | {"lowest": min(rates), "highest": max(rates)}).items()},
        },
    )
    assert all(0.93 <= rate <= 0.97 for rate in columns.values())


@pytest.mark.parametrize("name", REGIONS)
def test_fits(row, name):
    region = ft.Oracle(*REGIONS[name])
    record(
        row,
        name,
        lambda rng: (ft.fit(rejection_sample(MEAN, COV, region.contains, 3000, rng), region, rng=rng), MEAN, COV),
    )


SURVEYS = {  # outcomes, the region, and the size of the errors. Two predictors and a limit follow the outcomes.
    "limits by row": (1, ft.HalfSpace([-1, 1], 0, columns=[0, 3]), 0.0),
    "four outcomes, a curved oracle": (4, ft.Oracle(in_bowl, (-0.7,), columns=range(4)), 0.0),
    "soft selection, unequal errors": (2, ft.Selection(logistic, (np.array([0.6, 0.3]), 0.0), columns=range(2)), 0.6),
}


@pytest.mark.parametrize("name", SURVEYS)
def test_surveys(row, name):
    k, region, size = SURVEYS[name]
    coef, cov = np.outer([0.2, 0.5, -0.3], np.linspace(1, 0.5, k)), 0.3 + 0.7 * np.eye(k)

    def replicate(rng):
        x, (errors, added) = rng.normal(size=(9000, 3)), surveys.noise(9000, k, rng, size)
        data = np.column_stack(
            [coef[0] + x[:, :2] @ coef[1:] + rng.multivariate_normal(np.zeros(k), cov, 9000) + added, x]
        )
        kept = np.flatnonzero(rng.random(9000) < region.probability(data))[:3000]
        return ft.regress(data[kept], region, range(k), [k, k + 1], errors=errors[kept], rng=rng), coef, cov

    record(row, name, replicate)


@pytest.mark.parametrize("name", ["Tobit", "a half-space", "Tobit with sampling weights"])
def test_clustered_rows(row, name):
    """A third of the variance is shared within each of 150 clusters, as is half of the predictor's."""
    weighted = name.endswith("weights")

    def replicate(rng):
        clusters = rng.integers(150, size=6000)
        z = (rng.normal(size=(150, 3))[clusters] + np.sqrt(2) * rng.normal(size=(6000, 3))) / np.sqrt(3)
        if name == "a half-space":
            x, region = MEAN + z @ np.linalg.cholesky(COV).T, ft.HalfSpace(-SCORE, 0.5)
            return ft.fit(x[kept := region.contains(x)], region, clusters=clusters[kept]), MEAN, COV
        x = rng.normal(size=150)[clusters] + rng.normal(size=6000)
        y = np.maximum(0.2 + 0.5 * x + z[:, 0], 0)
        chances = np.where(y > 1, 0.9, 0.3) if weighted else np.full(6000, 0.5)
        kept = rng.random(6000) < chances
        options = {"clusters": clusters[kept], "sampling_weights": 1 / chances[kept] if weighted else None}
        result = ft.regress(np.column_stack([y, x])[kept], ft.Box(), 0, 1, censored=(0, None), **options)
        return result, np.array([[0.2], [0.5]]), np.eye(1)

    record(row, f"{name}, in clusters", replicate)
