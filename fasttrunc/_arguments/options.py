"""The arguments of `fit`, checked before any work is done."""

from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from .._base import checks as check
from .._base.types import Seed
from .._data.companions import Companions
from .._estimate.outcome import Route

METHODS = ("auto", "psgd", "paper")
_MAX_RESTARTS = 100


@dataclass(frozen=True)
class Options:
    """How to solve."""

    method: str
    tol: float
    restarts: int
    max_draws: int | None
    workers: int | None
    executor: Executor | None
    rng: np.random.Generator
    progress: bool

    @classmethod
    def checked(
        cls,
        method: object,
        tol: object,
        restarts: object,
        max_draws: object,
        workers: object,
        executor: object,
        rng: Seed,
        progress: object,
    ) -> "Options":
        """Raise for a bad value, and fill in the defaults."""
        if not isinstance(method, str) or method not in METHODS:
            raise ValueError(f"method must be one of {METHODS}, not {method!r:.80}")
        if executor is not None and not isinstance(executor, Executor):
            raise TypeError(
                f"executor must be a concurrent.futures.Executor, not a {type(executor).__name__}. "
                "For Dask, pass client.get_executor()"
            )
        if executor is not None and method == "paper":
            raise ValueError('method="paper" takes one step at a time, so it cannot use an executor')
        restarts = (3 if method == "paper" else 1) if restarts is None else check.count(restarts, "restarts")
        if restarts > _MAX_RESTARTS:
            raise ValueError(f"restarts may be at most {_MAX_RESTARTS}, not {restarts}")
        return cls(
            method,
            min(check.positive(tol, "tol"), 1e100),
            restarts,
            None if max_draws is None else check.count(max_draws, "max_draws"),
            check.workers(workers),
            executor,
            check.generator(rng),
            check.flag(progress, "progress"),
        )

    def refuse_unsuited(self, companions: Companions, *, counted: bool) -> None:
        """Raise for a part of the likelihood that the method lacks."""
        if counted and (companions.sampled or companions.clusters is not None):
            design = "sampling_weights" if companions.sampled else "clusters"
            raise ValueError(f"n_outside cannot be combined with {design}, since the lost rows' {design} are not known")
        terms = {
            "errors": companions.errors is not None,
            "n_outside": counted,
            "censored or missing cells": companions.hides,
        }
        for name, given in terms.items():
            if given and self.method == "paper":
                raise ValueError(f'method="paper" has no place for {name}: use "auto" or "psgd"')

    @property
    def route(self) -> Route:
        """A budget that the user has set is spent to the end."""
        return Route(self.method, self.restarts, insist=self.max_draws is not None)

    def budget(self, n: float, rank: int) -> int:
        """The cap on oracle calls. By default, a thousand or more for each effective draw that `tol` asks for."""
        draws = n / max(self.tol, 1e-100) ** 2 + 1e5
        return self.max_draws or int(min(draws * (1000 + 200 * rank), 2e11))
