"""Algorithm 1 of Daskalakis, Gouleakis, Tzamos and Zampetakis (2018), with its averaging and restarts.

docs/paper.md lists the safeguards that are added here.
"""

import math
from collections.abc import Callable

import numpy as np

from .._base.types import Array
from .._frame.model import Model
from .._integrate.interface import Integrator, Request
from .._integrate.monte_carlo.adaptive import MonteCarlo
from .._integrate.simulation import ExhaustedError, Simulation, out_of_calls
from .._kernels.paper import CALLS, CURSOR, PRESSED, STALLS, STEPS, SUMMED, Iterate, PaperScratch, Settings, descend
from .._kernels.projection import workspace
from .._regions.program import MembershipOracle
from .boundary import BOUNDARY, FLOOR
from .by_moments.constraints import margin_of
from .by_moments.directions import Cuts
from .by_moments.features import CORE
from .by_moments.flattest import flatter, rows_wanted
from .by_moments.newton_step import newton_step
from .family import Family
from .outcome import Outcome, StoppingRule
from .restarts import most_central

RowsAt = Callable[[Array], Array]  # from fractions of the total weight to the rows found there

CURVATURE = 0.01  # λ: with averaging, too small is harmless and too large is slow
_FIRST_STEP = 0.02  # over d: a longer one can leave the region without mass
_FIRST_RADIUS = 2.0  # of the set that iterates are projected onto
_MAX_RADIUS = 1024.0  # the radius grows no further
_RADIUS_GROWTH = 1.5
_PRESSED = 0.01  # the share of projected steps that shows the radius to be too small
_PATIENCE = 200_000  # proposals for one draw, after which the draw has failed
_MAX_STALLS = 50  # failed draws in one run
_FIRST_PASS = 2000  # steps, for data with fewer rows: a shorter average is mostly its start
_BURN_IN = 0.25  # of the first pass, left out of the average
_STAGE_GROWTH = 0.5, 3  # the least and the most that a stage adds, as a multiple of the steps so far
_AIM = 0.7  # of the variance or the calls allowed: the rest is a margin, and pays for the checks
_CHECK_NOISE = 0.4  # of `tol` or of the step measured, allowed as the check's own error: it adds 8% to either
_CHECK_DRAWS = 1000  # draws that check the estimate, at least
_CHECK_DRAWS_EACH = 40  # and for each feature
_CHUNK = 256  # the fewest steps between two looks at the radius
_CHUNK_VALUES = 1 << 16  # the most values that are read for those steps
_PYTHON_TRIES = 32  # proposals for each call of a vectorized oracle
_GOLDEN = (math.sqrt(5) - 1) / 2


def solve(
    start: Model, family: Family, rows: RowsAt, simulation: Simulation, rule: StoppingRule, restarts: int
) -> Outcome[Model]:
    """Run in ever longer stages, the first of n steps, until a check finds the chosen run within `tol`."""
    runs = [_Descent(start, family, seed, simulation.oracle.python) for seed in simulation.seeds(restarts)]
    integrator = MonteCarlo(simulation, start, rejection_only=True)
    steps = max(math.ceil(rule.n), _FIRST_PASS)
    outcome = Outcome("budget", math.sqrt(rule.n), "paper", parameters=start)
    heading_out = False
    try:
        integrator.integrate(start, Request(_CHECK_DRAWS / 10))  # a region with no volume fails here, at once
        while True:
            allowance = int(_AIM * simulation.left / restarts)
            tasks = [(run, rows, steps, allowance) for run in runs]
            simulation.calls += sum(simulation.runner.map(_stage, simulation.oracle, tasks, math.inf, local=True))
            averages = np.array([run.average for run in runs])
            theta = averages[most_central(np.array([np.linalg.norm(averages - a, axis=(1, 2)) for a in averages]))[0]]
            model = start.with_natural(theta[-1], theta[:-1])
            outcome = Outcome("budget", outcome.error, "paper", parameters=model)
            error, finite, heading_out = _check(model, family, integrator, rule)
            outcome = Outcome("converged", error, "paper", parameters=model)
            rule.report(error)
            if error <= rule.tol and finite:
                return outcome
            if heading_out and max(run.radius for run in runs) == _MAX_RADIUS:
                break
            if not all(run.finished for run in runs):
                raise out_of_calls(simulation)
            done = int(runs[0].state.counts[STEPS])
            steps = math.ceil(done * np.clip((error / rule.tol) ** 2 / _AIM - 1, *_STAGE_GROWTH))
    except ExhaustedError as stop:
        if not heading_out:
            return Outcome("budget", outcome.error, "paper", str(stop), parameters=outcome.parameters)
    return Outcome("boundary", outcome.error, "paper", BOUNDARY, parameters=outcome.parameters)


def _check(model: Model, family: Family, integrator: Integrator, rule: StoppingRule) -> tuple[float, bool, bool]:
    """Measure the Newton step that remains, without taking it.

    Returns its length in standard errors, whether it ends at a finite estimate, and whether it clearly does not.
    """
    goal = (_CHECK_NOISE * rule.tol) ** 2 / rule.n
    variance = math.inf
    size = max(_CHECK_DRAWS, _CHECK_DRAWS_EACH * family.size(min(model.rank, CORE)), 10 * model.rank)
    flattest = None
    while True:
        batch = integrator.integrate(model, Request(size, max(size, rows_wanted(model, family)), variance, goal))
        cuts = Cuts.of(model, family, integrator.simulation.outer, CORE, list(flattest.steps) if flattest else [])
        newton = newton_step(model, family, cuts, batch.thinned(size), 1 / rule.n)
        seen, noise = float(newton.seen.max()), float(newton.noise.max())
        integrator.learn(batch, noise)
        wanted = max(goal, _CHECK_NOISE**2 * seen)
        if noise <= wanted:
            may_finish = rule.n * seen <= rule.tol**2
            if not (may_finish and (found := flatter(model, family, newton.information, batch, flattest))):
                break
            flattest = found
        variance = _AIM * wanted
    margin = margin_of(model, family, newton.information, newton.step, FLOOR)
    return math.sqrt(rule.n * seen), not margin.outside, margin.heading_out(noise)


class _Descent:
    """One of the independent runs."""

    def __init__(self, start: Model, family: Family, seed: np.uint64, python: bool) -> None:
        width, d = start.colour.shape
        tries = _PYTHON_TRIES if python else 1
        theta = np.eye(d + 1, d)
        normals = np.empty(2 * max(1024, d), np.float32)
        counts = np.zeros(6, np.int64)
        counts[CURSOR] = len(normals)
        self.start = start
        self.family = family
        self.average = theta.copy()
        self.state = Iterate(theta, theta.copy(), np.zeros_like(theta), counts, np.array([seed]), normals)
        points = np.empty((tries, d)), np.empty((tries, width)), np.empty(tries, np.uint8)
        self.scratch = PaperScratch(np.empty_like(theta), *points, workspace(d))
        self.radius = _FIRST_RADIUS
        self.phase = float(seed) / 2**64
        self.finished = True

    def settings(self, max_calls: int) -> Settings:
        """The offset sets the size of the first steps."""
        offset = self.start.rank / (_FIRST_STEP * CURVATURE)
        free = self.family is not Family.COV, self.family is not Family.MEAN
        return Settings(CURVATURE, offset, self.radius, _PATIENCE, max_calls, *free)

    def restart_average(self) -> None:
        self.state.total[:] = 0
        self.state.counts[SUMMED] = 0


def _stage(oracle: MembershipOracle, run: _Descent, rows: RowsAt, steps: int, allowance: int) -> int:
    """Take `steps` more steps, and return the oracle calls made. The average starts anew when the radius grows."""
    start = run.start
    counts = run.state.counts
    colour = np.ascontiguousarray(start.colour)
    before = int(counts[CALLS])
    burn_in = int(_BURN_IN * steps) if counts[STEPS] == 0 else 0
    done = 0
    while done < steps and run.finished:
        size = min(
            max(_CHUNK, counts[STEPS] // 4),
            _CHUNK_VALUES // start.rank + _CHUNK,
            (burn_in if done < burn_in else steps) - done,
        )
        # Golden-ratio strides visit the rows evenly, in an order that sorted data cannot bias.
        fractions = run.phase + _GOLDEN * np.arange(1, size + 1)
        fractions -= np.floor(fractions)
        run.phase = fractions[-1]
        expected = counts[STEPS] + counts[STALLS] + size
        counts[PRESSED] = 0
        chunk = start.to_y(rows(fractions))
        oracle.run(descend, chunk, start.centre, colour, run.settings(before + allowance), run.state, run.scratch)
        run.finished = counts[STEPS] + counts[STALLS] == expected and counts[STALLS] < _MAX_STALLS
        if counts[PRESSED] > _PRESSED * size:
            run.radius = min(_RADIUS_GROWTH * run.radius, _MAX_RADIUS)
            burn_in = done + size if run.radius < _MAX_RADIUS and done + size < steps else burn_in
        done += size
        if done == burn_in and run.finished:
            run.restart_average()
    if counts[SUMMED]:
        run.average = run.state.total / counts[SUMMED]
    return int(counts[CALLS]) - before
