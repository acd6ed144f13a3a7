"""How often 95% intervals hold the truth, over 1,000 replications with opaque oracles."""

import numpy as np
import pytest

import fasttrunc as ft
from tests.reference import flat, rejection_sample, score_in

from .bench_fits import in_ball, in_box

MEAN, COV = np.array([0.2, -0.1, 0.4]), np.array([[1.0, 0.3, -0.2], [0.3, 0.8, 0.1], [-0.2, 0.1, 1.2]])
SCORE = np.array([0.6, 0.5, -0.4])
REGIONS = {
    "half-space": (score_in, (SCORE, np.array([[0, np.inf]]))),
    "box": (in_box, (np.full(3, -1.0), np.full(3, 2.0))),
    "ball": (in_ball, (np.zeros(3), 2.0)),
    "two tails": (score_in, (SCORE, np.array([[-np.inf, -1], [1.1, np.inf]]))),
}


@pytest.mark.parametrize("name", REGIONS)
def test_coverage(row, name):
    rng, region, truth, covered = np.random.default_rng(0), ft.Oracle(*REGIONS[name]), flat(MEAN, COV), []
    for _ in range(1000):
        result = ft.fit(rejection_sample(MEAN, COV, region.contains, 3000, rng), region, rng=rng)
        low, high = np.vstack([result.conf_int(), result.conf_int(of="cov")[np.triu_indices(3)]]).T
        covered.append((low <= truth) & (truth <= high))
    rates = np.mean(covered, 0)
    columns = {
        "means": rates[:3].mean(),
        "covariances": rates[3:].mean(),
        "lowest": rates.min(),
        "highest": rates.max(),
    }
    row("Coverage", {"region": name, **{key: f"{rate:.1%}" for key, rate in columns.items()}})
    assert 0.93 <= rates[:3].mean() <= 0.97 and 0.93 <= rates[3:].mean() <= 0.97
