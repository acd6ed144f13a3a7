import pytest
from hypothesis import HealthCheck, settings

from fasttrunc._estimate.by_moments import reduced_fit, route
from fasttrunc._integrate.monte_carlo import adaptive, prospects

from .reference import Ridge

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=30, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def ridge():
    problem = Ridge.half_space(3, 3000, 0.4, seed=0)
    problem.x.flags.writeable = False
    return problem


@pytest.fixture
def batches_only(monkeypatch):
    """The solver for many directions, on a problem that is small enough to have an exact answer."""
    monkeypatch.setattr(reduced_fit, "_worth_searching", lambda *_: False)
    monkeypatch.setattr(route, "FEW_DIRECTIONS", 0)
    monkeypatch.setattr(prospects, "FEW_DIRECTIONS", 0)
    monkeypatch.setattr(adaptive, "MOST_DIRECTIONS", 0)
