import multiprocessing
import os
import pickle
import shutil
import signal
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import pytest
import threadpoolctl

import fasttrunc as ft
from fasttrunc._base.blas_threads import Limit, SerialBlas, serial_blas

from ..reference import Ridge

posix = pytest.mark.skipif(os.name != "posix", reason="needs fork, signals or file modes")
SCRIPT = """
import numba, numpy as np, fasttrunc as ft
x = np.random.default_rng(0).normal(size=(40_000, 12))
result = ft.fit(x[x[:, 0] > 0], numba.njit(lambda x: x[0] > 0), rng=0)
assert result.converged and abs(result.mean).max() < 0.15 and abs(result.cov - np.eye(12)).max() < 0.15
print(result.cov.tobytes().hex())
"""


def python(code, cwd=None, timeout=None, **environment):
    done = subprocess.run(
        [sys.executable, *code], env=os.environ | environment, cwd=cwd, capture_output=True, text=True, timeout=timeout
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


PROBLEM = Ridge.half_space(12, 20_000, 0.3, 0)  # made once, since its last bits depend on the threads that BLAS has


def one_fit(seed):
    return ft.fit(PROBLEM.x, PROBLEM.oracle, rng=seed)


def test_threads_at_once_leave_blas_as_it_was():
    with threadpoolctl.threadpool_limits(3, "blas"):
        before = threadpoolctl.threadpool_info()
        with ThreadPoolExecutor(4) as pool:
            results = list(pool.map(one_fit, range(8)))
        with pytest.raises(ValueError, match="outside"):
            ft.fit([1, 2, -3], ft.Box(0))
        assert threadpoolctl.threadpool_info() == before
    assert [r.cov.tobytes() for r in results] == [one_fit(seed).cov.tobytes() for seed in range(8)]


class FakeBlas:
    """A library whose limit belongs to the process, or to each thread."""

    def __init__(self, shared):
        self.place = self if shared else threading.local()
        self.limit = Limit(lambda: getattr(self.place, "n", 4), lambda n: setattr(self.place, "n", n))


@pytest.mark.parametrize("kind", ["shared", "per thread", "real"])
def test_overlapping_fits_see_one_thread_and_restore_the_limit(kind):
    """The first thread to enter is the first to leave."""
    fake = FakeBlas(kind == "shared").limit
    serial, get = SerialBlas(lambda: [fake]), fake.get
    if kind == "real":
        serial, get = serial_blas, lambda: max(lib["num_threads"] for lib in blas.info())
    blas = threadpoolctl.ThreadpoolController().select(user_api="blas")
    with blas.limit(limits=4), ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        usual = get()
        for pool in (first, second):
            pool.submit(serial.__enter__).result()
        assert [pool.submit(get).result() for pool in (first, second)] == [1, 1]
        first.submit(serial.__exit__).result()
        assert second.submit(get).result() == 1
        second.submit(serial.__exit__).result()
        assert [get(), first.submit(get).result(), second.submit(get).result()] == [usual] * 3


def test_a_blas_with_64_bit_integers():
    """NumPy's wheels bring one, which stands in for SciPy's."""
    code = """
import ctypes, numba, numpy as np, threadpoolctl
from llvmlite import binding
from fasttrunc._kernels import blas
for library in threadpoolctl.ThreadpoolController().lib_controllers:
    for prefix in ("", "scipy_"):
        for name in blas.ROUTINES * hasattr(library.dynlib, f"{prefix}dgemm_64_"):
            address = ctypes.cast(getattr(library.dynlib, f"{prefix}{name}_64_"), ctypes.c_void_p).value
            binding.add_symbol(f"fasttrunc_{name}", address)
            print("linked")
@numba.njit
def spectrum(a, square, values):
    blas.matmul(a, a, square)
    blas.gram(square, a)
    return blas.eigh(a, values, np.empty(9000), np.empty(400, np.int64))
a, values = np.random.default_rng(0).normal(size=(60, 60)), np.empty(60)
expected = np.linalg.svd(a @ a, compute_uv=False)[::-1] ** 2
assert spectrum(a, np.empty_like(a), values) == 0 and np.allclose(values, expected, atol=1e-6)
"""
    if "linked" not in python(["-c", code]):
        pytest.skip("this NumPy has no such BLAS")


@posix
def test_a_fork_while_another_thread_compiles():
    code = """
import os, signal, threading, fasttrunc as ft
from numba.core import event
class Signal(event.Listener):
    on_start = on_end = lambda self, event: compiling.set()
compiling = threading.Event()
ft.Box(0).contains([1.0])
event.register("numba:compile", Signal())
threading.Thread(target=ft.Oracle(lambda x: x.sum() + x.var() > 0).contains, args=([1.0],)).start()
compiling.wait()
if not os.fork():
    signal.alarm(60)
    os._exit(int(ft.Oracle(lambda x: x[0] > 2).contains([1.0, 3.0]).tolist() != [False, True]))
assert os.wait()[1] == 0
"""
    python(["-c", code])


def test_with_the_jit_disabled_it_imports_and_says_why_it_cannot_fit():
    code = """
import pytest, numba, fasttrunc as ft
for region in (ft.Box(0), lambda x: x[0] > 0, numba.njit(lambda x: x[0] > 0)):
    with pytest.raises(RuntimeError, match="NUMBA_DISABLE_JIT"):
        ft.fit([1, 2, 4], region)
"""
    python(["-c", code], NUMBA_DISABLE_JIT="1")


@pytest.mark.parametrize("start", [pytest.param("fork", marks=posix), "spawn"])
def test_process_pools_after_a_fit_in_the_parent(start, ridge):
    expected, local = one_fit(1), ft.fit(ridge.x, ridge.oracle, rng=0)
    with ProcessPoolExecutor(1, multiprocessing.get_context(start)) as pool:
        assert pool.submit(one_fit, 1).result(120).cov.tobytes() == expected.cov.tobytes()
        assert ft.fit(ridge.x, ridge.oracle, executor=pool, rng=0).cov.tobytes() == local.cov.tobytes()


@posix
@pytest.mark.parametrize("options", [{"workers": 1}, {"workers": 2}, {"method": "paper"}])
def test_ctrl_c_stops_a_fit_and_its_threads(ridge, options):
    """Uninterrupted, these fits would run for hours."""
    ft.fit(ridge.x, ridge.oracle, tol=2, rng=0, **options)
    before, timer = threading.enumerate(), threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT))
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            ft.fit(ridge.x, ridge.oracle, tol=1e-7, max_draws=1e13, rng=0, **options)
    finally:
        timer.join()
        signal.signal(signal.SIGINT, usual)
    assert set(threading.enumerate()) <= set(before)


def test_a_generic_processor_is_right_and_its_cache_does_not_grow(tmp_path):
    """The first run compiles and the second loads, and both must give the same bits."""
    listings, bits = [], set()
    for _ in range(2):
        bits.add(python(["-c", SCRIPT], NUMBA_CPU_NAME="generic", NUMBA_CACHE_DIR=str(tmp_path)))
        listings.append({path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.nb?")})
    assert listings[0] and listings[0] == listings[1] and len(bits) == 1


@posix
def test_an_install_with_nowhere_to_write(tmp_path):
    """A file in the way blocks each cache folder, for the superuser too."""
    shutil.copytree(Path(ft.__file__).parent, tmp_path / "fasttrunc", ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "fasttrunc/_kernels/__pycache__").touch()
    code = (
        f"import fasttrunc as ft; assert {str(tmp_path)!r} in ft.__file__; print(ft.fit([1, 2, 4], ft.Box(0)).status)"
    )
    blocked = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], os.devnull)
    assert python(["-c", code], tmp_path, **blocked) == "converged\n"
    refused = subprocess.run(
        [sys.executable, "-m", "fasttrunc", "--compile"], cwd=tmp_path, env=os.environ | blocked, capture_output=True
    )
    assert refused.returncode == 1 and b"nowhere to write" in refused.stderr and not refused.stdout


@posix
def test_a_cache_serves_though_it_cannot_be_written_and_the_times_have_changed(tmp_path):
    """Numba's test of a folder is made to fail, as permissions would not make it for the superuser."""
    shutil.copytree(Path(ft.__file__).parent, tmp_path / "fasttrunc", ignore=shutil.ignore_patterns("__pycache__"))
    code = """
import fasttrunc as ft
from fasttrunc._kernels.notice import NOTICE
ft.Box(0).contains([1.0])
print(NOTICE.pending)
"""
    locked = """
from numba.core import caching
def refuse(self):
    raise PermissionError
caching.InTreeCacheLocator.ensure_cache_path = refuse
"""
    assert python(["-c", code], tmp_path, NUMBA_CACHE_DIR="") == "False\n"
    for path in tmp_path.rglob("*.py"):
        os.utime(path, (1e9, 1e9))
    for home in (os.devnull, str(tmp_path / "home")):
        assert python(["-c", locked + code], tmp_path, NUMBA_CACHE_DIR="", HOME=home, XDG_CACHE_HOME=home) == "True\n"


def test_the_demonstration():
    lines = [line.split() for line in python(["-m", "fasttrunc"]).splitlines() if line.startswith(("mean", "cov"))]
    truth, naive, fitted, error = zip(*(map(float, line[1:]) for line in lines), strict=True)
    assert len(lines) == 9 and abs(naive[0] - truth[0]) > 0.5
    assert all(abs(f - t) < 4 * e for f, t, e in zip(fitted, truth, error, strict=True))


def test_extras_are_not_imported_and_are_named_when_missing():
    code = """
import sys, fasttrunc as ft
extras = ["pandas", "polars", "sklearn", "dask", "matplotlib", "tqdm"]
result = ft.fit([1, 2, 4], ft.Box(0))
assert not set(extras) & set(sys.modules)
sys.modules.update(dict.fromkeys(extras))
for use in (result.plot, lambda: ft.fit([1, 2, 4], ft.Box(0), progress=True), lambda: __import__("fasttrunc.sklearn")):
    try:
        use()
    except ImportError as error:
        print(str(error).split()[-1])
"""
    assert python(["-c", code]).split() == ["fasttrunc[plot]", "fasttrunc[progress]", "fasttrunc[sklearn]"]


SLOW = """
import numba, numpy as np, os, signal, threading, time, fasttrunc as ft
signal.signal(signal.SIGINT, signal.default_int_handler)

def slow(x, turns):
    total = 0.0
    for i in range(turns[0]):
        total += np.sin(i + x[1])
    return x[0] + 1e-300 * total > x[1] ** 2 - 1

def interrupted(job):
    threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
    try:
        job()
    except KeyboardInterrupt:
        return True
"""


@posix
def test_ctrl_c_stops_a_slow_oracle_and_spoils_nothing():
    """Left to run, each job would take minutes."""
    code = """
import dask.array as da
x = np.random.default_rng(0).normal(size=(3000, 3))
quick, endless = (ft.Oracle(slow, args=(np.array([turns]),), columns=[0, 1]) for turns in (1, 1_000_000))
x = x[quick.contains(x)]
ft.TruncatedNormal(np.zeros(3), np.eye(3), quick).mass()
assert interrupted(ft.TruncatedNormal(np.zeros(3), np.eye(3), endless).mass)
assert interrupted(lambda: ft.fit(da.from_array(np.tile(x, (40, 1)), chunks=(40_000, 3)), endless))
result = ft.regress(x, quick, [0, 1], 2, rng=0)
first = result.predict(x[:5], truncated=True)
assert interrupted(lambda: result.predict(np.tile(x, (300, 1)), truncated=True))
assert (result.predict(x[:5], truncated=True) == first).all()
"""
    python(["-c", SLOW + code], timeout=100)


def test_a_fit_in_a_thread_that_outlives_the_main_one():
    late = "import threading\ndef late():\n    threading.main_thread().join()\n    exec(SCRIPT, {})\n"
    long = SCRIPT.replace("40_000", "400_000")  # enough work for a pool
    script = f"import fasttrunc\nSCRIPT = {long!r}\n{late}threading.Thread(target=late).start()"
    assert python(["-c", script])


def test_a_scripts_own_helpers_survive_copying_and_pickling(tmp_path):
    code = f"""
import copy, pickle, sklearn.base, fasttrunc as ft
from fasttrunc.sklearn import TruncatedCovariance
from numba.extending import register_jitable

@register_jitable
def height(x):
    return x[0] - x[1] ** 2

region = ft.Oracle(lambda x: height(x) > 0)
cloned = sklearn.base.clone(TruncatedCovariance(region)).region
for twin in copy.deepcopy(region), cloned, pickle.loads(pickle.dumps(region)):
    assert twin.contains([[1, 0], [1, 2]]).tolist() == [True, False]
open({str(tmp_path / "region")!r}, "wb").write(pickle.dumps(region))
"""
    python(["-c", code])
    assert pickle.loads((tmp_path / "region").read_bytes()).contains([[1, 0], [1, 2]]).tolist() == [True, False]
