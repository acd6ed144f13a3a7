"""`pytest bench` prints the tables, and writes them and the figures to bench/out/."""

import statistics
import time
from collections import defaultdict
from pathlib import Path

import pytest

from . import report

TABLES = defaultdict(list)


@pytest.fixture
def row():
    """Add a row, given as a dict of columns, to a named table."""
    return lambda table, columns: TABLES[table].append(columns)


@pytest.fixture
def race(benchmark):
    """Time ours and its rivals by turns, so that all share the machine's mood.

    Returns (median seconds, every result) for each. A rival that takes over 3 s runs once.
    """

    def run(ours, *rivals, rounds=5):
        seconds, results, own = [[] for _ in rivals], [[] for _ in rivals], []

        def rivals_turn():
            for rival, times, answers in zip(rivals, seconds, results, strict=True):
                if not times or times[0] < 3:
                    started = time.perf_counter()
                    answers.append(rival(len(answers)))
                    times.append(time.perf_counter() - started)
            until = time.perf_counter() + 0.1
            while time.perf_counter() < until:  # until a rival's BLAS threads stop spinning; sleep would cool the core
                pass

        ours(0)
        benchmark.pedantic(lambda: own.append(ours(len(own))), setup=rivals_turn, rounds=rounds)
        return [(benchmark.stats["median"], own), *zip(map(statistics.median, seconds), results, strict=True)]

    return run


@pytest.fixture
def compare(race, row):
    def run(first, second, rounds=7, table="Costs"):
        """Each is a pair of a description and a function of a seed."""
        second[1](0)  # it may compile
        (a, _), (b, _) = race(first[1], second[1], rounds=rounds)
        row(table, {"this": first[0], "s": a, "against this": second[0], "its s": b, "ratio": a / b})

    return run


def pytest_terminal_summary(terminalreporter):
    if TABLES:
        terminalreporter.write_line(report.write(TABLES, Path(__file__).parent / "out"))
