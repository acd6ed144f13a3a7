"""The score of each row, against differences of that row's log-likelihood in SciPy."""

import numpy as np
import pytest

from fasttrunc._estimate.by_rows.passes import Passes
from fasttrunc._frame.parameters import parameters

from ..incomplete import Incomplete


@pytest.mark.parametrize(
    ("k", "kind", "hiding", "more", "within"),
    [
        (2, "cut", "both", {"slopes": 1, "weights": True}, 1e-5),
        (2, "cut", "intervals", {"errors": "by row"}, 1e-5),
        (2, "corner", "censored", {"slopes": 2, "weights": True}, 1e-4),
        (2, "corner", "missing", {}, 1e-4),
        (3, "soft", "missing", {"errors": "shared"}, 1e-4),
    ],
)
def test_each_rows_score_is_the_slope_of_its_own_log_likelihood(monkeypatch, k, kind, hiding, more, within):
    passes_made = []
    run = Passes.run
    monkeypatch.setattr(Passes, "run", lambda *args: passes_made.append(args) or run(*args))
    problem = Incomplete.random(3, k, kind, hiding, **more)
    assert problem.fit(rng=0).method == "exact"
    passes, likelihood = passes_made[0]  # at the start, where the scores do not add up to 0
    block = passes.reader.whole()
    scores = likelihood.scores(passes.view, block)
    weights = problem.options.get("weights", np.ones(len(scores)))
    np.testing.assert_allclose(weights @ scores, likelihood.sums(passes.view, block).score, atol=1e-6)

    frame = likelihood.frame
    direction = np.random.default_rng(0).normal(size=scores.shape[1])

    def loglik(length):
        model = likelihood.model.stepped(parameters(k, len(frame.coef)).step(length * direction))
        coef, cov = frame.undone(model.cov @ model.nu, model.cov)
        cov = cov if frame.typical is None else cov - np.diag(frame.typical)
        return np.subtract(*problem.by_row(np.append(coef, cov[np.triu_indices(k)])))

    np.testing.assert_allclose(scores @ direction, (loglik(1e-5) - loglik(-1e-5)) / 2e-5, atol=10 * within)
