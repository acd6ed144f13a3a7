"""Algorithm 1 of Daskalakis, Gouleakis, Tzamos and Zampetakis (2018), with its averaging and restarts.

docs/method.md lists the safeguards that are added here.
"""

import math
from collections.abc import Callable

import numpy as np

from .._base.types import Array
from .._frame.model import Model
from .._kernels.paper import CALLS, CURSOR, PRESSED, STALLS, STEPS, SUMMED, Iterate, Scratch, Settings, descend
from .._kernels.projection import workspace
from .._regions.program import MembershipOracle
from .._sources.batch import Context, ExhaustedError, Need, out_of_calls
from .._sources.sampler import Sampler
from .direction import newton_direction
from .family import Family
from .features import choose_features
from .outcome import BOUNDARY, Outcome, Task
from .restarts import most_central
from .safeguards import margin_of

Rows = Callable[[Array], Array]  # from fractions of the total weight to the rows found there

CURVATURE = 0.01  # λ: with averaging, too small is harmless and too large is slow
_MAX_RADIUS = 1024.0
_PATIENCE = 200_000
_GOLDEN = (math.sqrt(5) - 1) / 2


def solve(start: Model, rows: Rows, context: Context, task: Task, restarts: int) -> Outcome:
    """Run in ever longer stages, the first of n steps, until a check finds the chosen run within `tol`."""
    runs = [_Run(start, task.family, seed, context.oracle.python) for seed in context.seeds(restarts)]
    sampler = Sampler(context, start, np.empty((0, len(start.centre))), rejection_only=True)
    steps, outcome = max(math.ceil(task.n), 2000), Outcome(start, "budget", math.sqrt(task.n), "paper")
    heading_out = False
    try:
        sampler.draw(start, Need(100))  # a region with no volume fails here, at once
        while True:
            allowance = int(0.7 * context.left / restarts)
            tasks = [(run, rows, steps, allowance) for run in runs]
            context.calls += sum(context.runner.map(_stage, context.oracle, tasks, math.inf, local=True))
            averages = np.array([run.average for run in runs])
            theta = averages[most_central(np.array([np.linalg.norm(averages - a, axis=(1, 2)) for a in averages]))[0]]
            model = start.with_natural(theta[-1], theta[:-1])
            outcome = Outcome(model, "budget", outcome.error, "paper")
            error, finite, heading_out = _check(model, sampler, task)
            outcome = Outcome(model, "converged", error, "paper")
            task.report(error)
            if error <= task.tol and finite:
                return outcome
            if heading_out and max(run.radius for run in runs) == _MAX_RADIUS:
                break
            if not all(run.finished for run in runs):
                raise out_of_calls(context)
            done = int(runs[0].state.counts[STEPS])
            steps = math.ceil(done * min(max((error / (0.85 * task.tol)) ** 2 - 1, 0.5), 3))
    except ExhaustedError as stop:
        if not heading_out:
            return Outcome(outcome.model, "budget", outcome.error, "paper", str(stop))
    return Outcome(outcome.model, "boundary", outcome.error, "paper", BOUNDARY)


def _check(model: Model, sampler: Sampler, task: Task) -> tuple[float, bool, bool]:
    """Measure the Newton step that remains, without taking it.

    Returns its length in standard errors, whether it ends at a finite estimate, and whether it clearly does not.
    """
    features = choose_features(model, task.family, 1 / task.n, (model, sampler.draw(model, Need(1000, 2000))))
    goal = (0.4 * task.tol) ** 2 / task.n
    size, variance = max(1000, 40 * features.size, 10 * model.rank), math.inf
    while True:
        batch = sampler.draw(model, Need(size, size, variance, goal))
        direction = newton_direction(model, task.family, features, batch, 1 / task.n)
        seen, noise = direction.mean_squares(direction.step).max(), direction.noise.max()
        sampler.learn(batch, noise)
        variance = 0.7 * max(goal, seen / 10)
        if noise <= max(goal, seen / 10):
            break
    margin = margin_of(model, task.family, direction.curvature, direction.step)
    doubt = 3 * math.sqrt(noise * margin.leverage)
    return math.sqrt(task.n * seen), margin.value > 0, margin.value + doubt < -2 * model.t.min()


class _Run:
    """One of the independent runs."""

    def __init__(self, start: Model, family: Family, seed: np.uint64, python: bool) -> None:
        (width, d), tries = start.colour.shape, 32 if python else 1
        theta = np.eye(d + 1, d)
        normals, counts = np.empty(2 * max(1024, d), np.float32), np.zeros(6, np.int64)
        counts[CURSOR] = len(normals)
        self.start, self.family, self.average = start, family, theta.copy()
        self.state = Iterate(theta, theta.copy(), np.zeros_like(theta), counts, np.array([seed]), normals)
        points = np.empty((tries, d)), np.empty((tries, width)), np.empty(tries, np.uint8)
        self.scratch = Scratch(np.empty_like(theta), *points, workspace(d))
        self.radius, self.phase, self.finished = 2.0, float(seed) / 2**64, True

    def settings(self, max_calls: int) -> Settings:
        """The offset holds the first steps to 0.02/d."""
        offset = 50 * self.start.rank / CURVATURE
        free = self.family is not Family.COV, self.family is not Family.MEAN
        return Settings(CURVATURE, offset, self.radius, _PATIENCE, max_calls, *free)

    def restart_average(self) -> None:
        self.state.total[:] = 0
        self.state.counts[SUMMED] = 0


def _stage(oracle: MembershipOracle, run: _Run, rows: Rows, steps: int, allowance: int) -> int:
    """Take `steps` more steps, and return the oracle calls made. The average starts anew when the radius grows."""
    start, counts = run.start, run.state.counts
    colour, before = np.ascontiguousarray(start.colour), int(counts[CALLS])
    burn_in, done = steps // 4 if counts[STEPS] == 0 else 0, 0
    while done < steps and run.finished:
        size = min(
            max(256, counts[STEPS] // 4), 65536 // start.rank + 256, (burn_in if done < burn_in else steps) - done
        )
        # Golden-ratio strides visit the rows evenly, in an order that sorted data cannot bias.
        fractions = run.phase + _GOLDEN * np.arange(1, size + 1)
        fractions -= np.floor(fractions)
        run.phase, counts[PRESSED], expected = fractions[-1], 0, counts[STEPS] + counts[STALLS] + size
        chunk = start.to_y(rows(fractions))
        oracle.run(descend, chunk, start.centre, colour, run.settings(before + allowance), run.state, run.scratch)
        run.finished = counts[STEPS] + counts[STALLS] == expected and counts[STALLS] < 50
        if counts[PRESSED] > 0.01 * size:
            run.radius = min(1.5 * run.radius, _MAX_RADIUS)
            burn_in = done + size if run.radius < _MAX_RADIUS and done + size < steps else burn_in
        done += size
        if done == burn_in and run.finished:
            run.restart_average()
    if counts[SUMMED]:
        run.average = run.state.total / counts[SUMMED]
    return int(counts[CALLS]) - before
