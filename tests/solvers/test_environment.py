"""Threads, forks, scarce memory and unwritable installs."""

import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_info, threadpool_limits

import solvers
from denoise import denoise
from solvers.core import dictionary, threads
from solvers.core.threads import serial_blas
from tests.solvers.problems import planted, run

PROGRAM = "from solvers.caller import one; print(one())"
# A kernel and its callee in another file, which compile in a moment.
SMALL_MODULES = {
    "callee": "from solvers.kernels.jit import step\n@step\ndef inner():\n    return 1\n",
    "caller": "from solvers.callee import inner\nfrom solvers.kernels.jit import kernel\n"
    "@kernel\ndef one():\n    return inner()\n",
}


def solve_planted(seed):
    A, B, X = planted(m=2100, k=1, p=200, seed=seed)
    return abs(solvers.bmpl(A, B).coef - X).max()


def test_callers_in_several_threads():
    with ThreadPoolExecutor(4) as pool:
        assert max(pool.map(solve_planted, range(8))) < 1e-8


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_solve_fork_solve():
    assert solve_planted(0) < 1e-8
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(solve_planted, [1]).get(60) < 1e-8


@pytest.mark.parametrize("name", ["omp", "amp", "bmpl", "homotopy", "fista"])
def test_goes_on_without_a_gram_matrix_that_is_too_large(name, monkeypatch):
    A, B, X = planted(m=70, p=40, k=3)
    monkeypatch.setattr(dictionary, "GRAM_LIMIT_BYTES", 100)
    monkeypatch.setattr(dictionary, "gram_matrix", None)
    assert_allclose(run(name, A, B, k=6).coef, X, atol=0.01)


@pytest.fixture
def run_a_copy(tmp_path):
    source = Path(solvers.__file__).parent
    shutil.copytree(source, tmp_path / "solvers", ignore=shutil.ignore_patterns("__pycache__"))
    for name, text in SMALL_MODULES.items():
        (tmp_path / f"solvers/{name}.py").write_text(text)

    def run_program(**variables):
        env = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"} | variables
        command = [sys.executable, "-B", "-c", PROGRAM]
        return float(subprocess.check_output(command, cwd=tmp_path, env=env))

    return run_program


def test_runs_where_no_cache_can_be_written(run_a_copy, tmp_path):
    # A file where a folder is needed stops even the superuser.
    for package in list(tmp_path.rglob("__init__.py")):
        (blocker := package.parent / "__pycache__").touch()
    assert run_a_copy(HOME=str(blocker), XDG_CACHE_HOME=str(blocker)) == 1
    assert not list(tmp_path.rglob("*.nbi"))


def test_an_edit_to_a_callee_retires_the_cached_kernel(run_a_copy, tmp_path):
    assert run_a_copy() == 1
    callee = tmp_path / "solvers/callee.py"
    callee.write_text(callee.read_text().replace("return 1", "return -1"))
    assert run_a_copy() == -1


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_cache_file_that_is_cut_short_is_compiled_again(run_a_copy, tmp_path, suffix):
    assert run_a_copy() == 1
    sizes = {path: path.stat().st_size for path in tmp_path.rglob(f"*.{suffix}")}
    for path, size in sizes.items():
        os.truncate(path, size // 2)
    assert run_a_copy() == 1
    assert sizes
    assert all(path.stat().st_size > 0.9 * size for path, size in sizes.items())


ENDLESS = """import signal, numpy as np, solvers
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits SIG_IGN
A = np.random.default_rng(0).normal(size=(3000, 12))
solvers.lad(A, A[:, 0])
print(flush=True)
solvers.lad(A, np.random.default_rng(1).normal(size=(3000, {})), tol=0, max_iter=10**12)"""


@pytest.mark.skipif(sys.platform == "win32", reason="it sends a POSIX signal")
@pytest.mark.parametrize("n_signals", [1, 64])
def test_ctrl_c_ends_a_compiled_loop_that_would_run_for_hours(n_signals):
    command = [sys.executable, "-c", ENDLESS.format(n_signals)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as child:
        child.stdout.readline()
        time.sleep(0.5)
        child.send_signal(signal.SIGINT)
        try:
            assert b"KeyboardInterrupt" in child.communicate(timeout=20)[1]
        finally:
            child.kill()


def test_overlapping_calls_leave_blas_and_the_warning_filters_alone():
    def work(seed):
        denoise(np.random.default_rng(seed).normal(size=(60, 60)), 1, method="dct")
        return solve_planted(seed)

    work(0)
    with threadpool_limits(2):
        before = threadpool_info(), list(warnings.filters)
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(work, range(12)))
        assert (threadpool_info(), warnings.filters) == before


def blas_threads():
    return {info["num_threads"] for info in threadpool_info() if "64_" in info["filepath"]}


def test_the_limit_on_blas_holds_and_lifts_whichever_threads_ask():
    with threadpool_limits(2), ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        if blas_threads() != {2}:
            pytest.skip("NumPy has another BLAS than that of its wheels")
        early, late = serial_blas(), serial_blas()
        first.submit(early.__enter__).result()
        second.submit(late.__enter__).result()
        first.submit(early.__exit__, None, None, None).result()
        assert blas_threads() == {1}
        second.submit(late.__exit__, None, None, None).result()
        assert blas_threads() == {2}


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({"cpu.max": "50000 100000"}, 1),
        ({"cpu.max": "max 100000", "jobs/cpu.max": "250000 100000"}, 3),
        ({"cpu/cpu.cfs_quota_us": "200000", "cpu/cpu.cfs_period_us": "100000"}, 2),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
    ],
)
def test_the_default_number_of_threads_follows_a_cpu_quota(files, expected, tmp_path, monkeypatch):
    for name, text in {"membership": "0::/jobs/mine", **files}.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(threads, "CGROUPS", tmp_path)
    monkeypatch.setattr(threads, "MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert threads.usable_cores() == expected
