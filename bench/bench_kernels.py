"""Each kernel on one core, beside its NumPy twin and beside the machine's limit."""

import re

import numba
import numpy as np
import pytest
from numba import boolean, float32, float64, int64, uint64
from scipy.linalg import blas, lapack

import fasttrunc as ft
from fasttrunc._base.blas_threads import serial_blas
from fasttrunc._base.runtime import Buffers
from fasttrunc._integrate.monte_carlo.chains import _lines
from fasttrunc._integrate.proposals.draws import lay_out, propose, run_units
from fasttrunc._integrate.proposals.tilted import run_tilted
from fasttrunc._kernels import chains, generator, hadamard, membership, projection
from fasttrunc._kernels.tilted import _draw_lanes
from tests import twins
from tests.kernels.test_kernels import setting
from tests.kernels.test_tilting import tilted


@pytest.fixture
def beside(race, row):
    def run(name, count, ours, twin, limit_name, limit):
        with serial_blas:
            times = [1e9 * seconds / count for seconds, _ in race(*(lambda _, f=f: f() for f in (ours, twin, limit)))]
        columns = {"ns": times[0], "twin ns": times[1], "× twin": times[1] / times[0], "limit ns": times[2]}
        row("Kernels", {"kernel, for one": name, **columns, "the limit is": limit_name})

    return run


def test_generator(beside):
    out, rng, repeats = np.empty(1 << 14, np.float32), np.random.default_rng(0), range(500)
    beside(
        "normal",
        out.size * len(repeats),
        lambda: [generator.fill_normal(out, np.uint64(1)) for _ in repeats],
        lambda: [rng.standard_normal(out.size)[0] for _ in repeats],
        "NumPy's raw bits",
        lambda: [rng.bit_generator.random_raw(out.size // 2)[0] for _ in repeats],
    )


@pytest.mark.parametrize("d", [10, 100, 1000])
def test_accumulate(beside, d):
    """The limit forms the base rows and their moments, and then writes every draw once."""
    model, oracle, inside = setting(d)
    layout = lay_out(4e6 / d, np.inf, int(d**0.5), d, python=False)
    q, buffers, z = propose(model, np.float32)[0], Buffers(), np.empty((layout.rows, d), np.float32)
    x = np.empty(z.shape)

    def limit():
        for _ in range(layout.passes):
            generator.fill_normal(z.ravel(), np.uint64(1))
            image = blas.sgemm(1, q.colour.T, z.T)
            blas.sgemm(1, z.T, image, trans_b=1)
            blas.ssyrk(1, z.T)
            for _ in range(layout.turns):
                x[:] = z

    beside(
        f"proposal: draw, test, accumulate, d = {d}",
        layout.calls,
        lambda: run_units(oracle, np.array([1], np.uint64), q, layout, 0, buffers),
        lambda: twins.accumulate(inside, q, 1, layout),
        "the generator and BLAS",
        limit,
    )


@pytest.mark.parametrize("d", [20, 200])
def test_tilted_draws(beside, d):
    """Weighted draws in an orthant, without their moments. Each coordinate needs a tail and a quantile."""
    cov, count, rng = 0.7 * np.eye(d) + 0.3, 256 * (4000 // d), np.random.default_rng(0)
    _, oracle, tilt = tilted(np.zeros(d), cov, ft.Box(0))
    twin, seeds = twins.Tilted(np.zeros(d), cov, np.zeros(d), np.full(d, np.inf)), np.array([1], np.uint64)
    z = np.empty((256, d), np.float32)

    def limit():
        for _ in range(count // 256):
            generator.fill_normal(z.ravel(), np.uint64(1))
            blas.strmm(1, twin.factor, z.T, lower=1, overwrite_b=1)

    beside(
        f"tilted draw, d = {d}",
        count,
        lambda: run_tilted(oracle, seeds, tilt.plan, None, 256, count // 256, 0),
        lambda: [twin.draw(rng.random((d, count // 4))) for _ in range(4)],
        "an untruncated draw",
        limit,
    )


def test_the_saddle_point(beside):
    cov, limits, repeats = 0.7 * np.eye(100) + 0.3, (np.zeros(100), np.full(100, np.inf)), range(10)
    beside(
        "order and tilt, d = 100",
        len(repeats),
        lambda: [tilted(np.zeros(100), cov, ft.Box(0)) for _ in repeats],
        lambda: [twins.Tilted(np.zeros(100), cov, *limits) for _ in repeats],
        "8 Cholesky factors",
        lambda: [lapack.dpotrf(cov) for _ in repeats for _ in range(8)],
    )


def test_membership(beside):
    (_, oracle, inside), x, hits = setting(100), np.random.default_rng(0).normal(size=(512, 100)), np.empty(512, "B")
    repeats = range(1000)
    beside(
        "half-space test, d = 100",
        512 * len(repeats),
        lambda: [oracle.run(membership.test_rows, x, hits) for _ in repeats],
        lambda: [inside(x) for _ in repeats],
        "`dgemv`",
        lambda: [blas.dgemv(1, x.T, x[0], trans=1) for _ in repeats],
    )


def test_chains(beside):
    (model, oracle, inside), schedule = setting(30), np.arange(200) % 2
    y = np.random.default_rng(0).normal(size=(1000, 30))
    y = y[inside(model.to_x(y))][:16]
    x, lines, hits = model.to_x(y), _lines(model), np.empty(96_000, np.uint8)
    space = np.empty((200, 16, 30)), np.zeros(2), np.empty((16, 30)), np.empty((3, 16)), hits
    points = np.tile(x, (6000, 1))
    beside(
        "chain move, d = 30",
        len(points),
        lambda: oracle.run(chains.sweep, lines, schedule, np.uint64(1), x, y, *space),
        lambda: twins.sweep(inside, lines, schedule, 1, x, y),
        "the oracle alone",
        lambda: oracle.run(membership.test_rows, points, hits),
    )


@pytest.mark.parametrize("d", [10, 100])
def test_projection(beside, d):
    half, space, repeats = np.random.default_rng(0).normal(size=(d, d)), projection.workspace(d), range(5000 // d)
    matrix = half + half.T
    beside(
        f"projection, d = {d}",
        len(repeats),
        lambda: [projection.project(half[0].copy(), matrix.copy(), 3.0, 1 / 3, space) for _ in repeats],
        lambda: [twins.project(half[0], matrix, 3.0, 1 / 3) for _ in repeats],
        "`dsyevd`",
        lambda: [lapack.dsyevd(matrix) for _ in repeats],
    )


@pytest.mark.parametrize(
    ("function", "signature", "instruction"),
    [
        (generator.fill_normal, (float32[::1], uint64), "sqrtps"),
        (hadamard.mix, (float32[:, ::1], int64[::1], numba.float64, float64[::1], float64[:, ::1]), "subps"),
        (_draw_lanes, (float32, float32, float64[::1], float32[::1], float32[:, ::1], float32[::1], boolean), "sqrtps"),
        (membership.ball, (int64,) * 5, "subpd"),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_hot_loops_are_vectorised(row, function, signature, instruction):
    options = {name: value for name, value in function.targetoptions.items() if name != "nopython"}
    compiled = numba.njit(signature, **options)(function.py_func)  # a cached kernel keeps no assembly
    assembly = compiled.inspect_asm(signature)
    if "%xmm" not in assembly:
        pytest.skip("reads x86 assembly")
    registers = sorted(set(re.findall(rf"{instruction}\s.*%([xyz]mm)", assembly)))
    assert registers
    row("Vector instructions", {"loop": function.__name__, "instruction": instruction, "widest": registers[-1]})
