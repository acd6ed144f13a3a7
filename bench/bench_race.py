"""What `baseline.compare` shows a user, over a grid of sizes and masses, for rules that read every column."""

import numpy as np
import pytest

import fasttrunc as ft

from .bench_everyday import above, luminosity, scores, shallow_drawdown, steadiness

RULES = luminosity, steadiness, shallow_drawdown
SIZES = (1000, 3), (2000, 8), (200_000, 4), (2000, 30), (20_000, 30), (3000, 100), (1500, 300)
MASSES = 0.8, 0.3  # at much less, the baseline seldom gets near the estimate
CORRELATION, SEEDS = 0.3, 3
NO_WEIGHTS = np.zeros((0, 0))


def races(score, n, d, mass):
    rng = np.random.default_rng(0)
    x = rng.multivariate_normal(np.zeros(d), CORRELATION + (1 - CORRELATION) * np.eye(d), int(n / mass))
    level = np.nextafter(np.quantile(scores(score, x, NO_WEIGHTS), 1 - mass), -np.inf)
    region = ft.Oracle(above, (score, NO_WEIGHTS, level))
    rows = x[region.contains(x)]
    return [ft.baseline.compare(rows, region, rng=seed) for seed in range(SEEDS)]


@pytest.mark.parametrize(("n", "d"), SIZES)
def test_a_size(row, n, d):
    """A cell spans the rules' median speed-ups. A star says that for some rule, most races ended apart."""
    cells = {}
    for mass in MASSES:
        by_rule = [races(score, n, d, mass) for score in RULES]
        speedups = np.median([[race.speedup for race in each] for each in by_rule], axis=1)
        apart = np.median([[bool(race.notes) for race in each] for each in by_rule], axis=1).any()
        cells[f"mass {mass}"] = f"{speedups.min():.2g} to {speedups.max():.2g}{'*' if apart else ''}"
        assert not any("fasttrunc ended" in note for each in by_rule for race in each for note in race.notes)
    row("Races", {"rows": n, "columns": d, **cells})
