"""The solvers against SPAMS, celer, skglm and scikit-learn; and on a million atoms."""

import tracemalloc
import warnings

import celer
import numpy as np
import skglm
import spams
from sklearn import linear_model

from benchmarks.harness import Page, timed
from benchmarks.peers.matrix_free import sparse_lasso, through_an_operator
from benchmarks.problems import Faces, compressed_signal, lasso_objective, sparse_codes, unpolished
from imaging.files.picture import Array
from solvers.runtime import spans, thread_map

_LAM = 5e-4
_SAME_OBJECTIVE, _PATIENCE = 1e-6, 20


def run(page: Page) -> None:
    page.say("# Solvers against their peers")
    page.say("Times are in seconds, the least of several runs. Ours run with `polish=False`.")
    face_batch(page)
    if not page.quick:
        one_signal(page)
    through_an_operator(page)
    sparse_lasso(page)
    million_atoms(page)


def face_batch(page: Page) -> None:
    faces, some = Faces.of("yaleb", (42, 48)), np.s_[:: page.pick(1, 50)]
    faces = faces._replace(probes=faces.probes[:, some], truth=faces.truth[some])
    A, B = (np.asfortranarray(part, np.float64) for part in faces[:2])
    page.say("## A batch of faces")
    page.say(
        f"Extended Yale B at 42×48: {B.shape[1]} probes over {A.shape[1]} atoms, on two threads."
        " Every time includes the Gram matrix. The peers run in float64, since `spams.omp` can"
        " return zeros in float32. `bmpl` has the options of `facerec --features pixels`: ϱ = 16,"
        " the paper's early stop, and at most 256 atoms."
    )
    calls = {
        "`spams.omp`, 200 atoms": lambda: spams.omp(B, A, L=200, numThreads=2),
        "`ormp`, 200 atoms, float64": lambda: unpolished.ormp(A, B, n_nonzero=200, n_jobs=2).sparse,
        "`spams.lasso`": lambda: spams.lasso(B, A, lambda1=_LAM, mode=2, numThreads=2),
        "`homotopy`, float64": lambda: unpolished.homotopy(A, B, lam=_LAM, n_jobs=2).sparse,
        "`bmpl`, float32": lambda: faces.bmpl(n_jobs=2).sparse,
        "`bmpl`, float64": lambda: faces.bmpl(np.float64, 2).sparse,
        "`bmpl`, float32, one thread": lambda: faces.bmpl(n_jobs=1).sparse,
        "`bmpl`, float32, no options": lambda: unpolished.bmpl(*faces[:2], n_jobs=2).sparse,
    }
    runs = {
        name: timed(call, repeats=page.pick(7, 2) if "bmpl" in name else 2)
        for name, call in calls.items()
    }
    page.table(
        ["Solver", "Time", "Atoms per probe", "Accuracy %"],
        [
            [name, seconds, codes.nnz // B.shape[1], f"{faces.accuracy(codes.toarray()):.2f}"]
            for name, (codes, seconds) in runs.items()
        ],
    )
    omp, our_omp, lasso, homotopy, single, double, alone, bare = (x for _, x in runs.values())
    theirs, ours = (runs[name][0].toarray() for name in list(calls)[2:4])
    comparisons = {
        "The same problem": [
            ("`ormp` against `spams.omp`", omp / our_omp, 1),
            (f"`homotopy` against `spams.lasso`, λ = {_LAM}", lasso / homotopy, 1),
            ("`bmpl`, two threads against one", alone / single, 1.7),
        ],
        "Less work: `bmpl` stops early, at about the same accuracy": [
            ("With no options, in float32, against `spams.omp`", omp / bare, 10),
            ("As `facerec` calls it, in float32, against `spams.omp`", omp / single, 10),
            ("The same, in float64", omp / double, 7),
            ("As `facerec` calls it, in float32, against `spams.lasso`", lasso / single, 8),
        ],
    }
    for title, rows in comparisons.items():
        page.table([title, "Times as fast"], [[row[0], page.check(*row)] for row in rows])
    excess = lasso_objective(A, B, ours, _LAM) / lasso_objective(A, B, theirs, _LAM) - 1
    page.say(
        f"The coefficients of `homotopy` and `spams.lasso` differ by at most"
        f" {np.abs(ours - theirs).max():.0e}, and their objectives by {np.abs(excess).max():.0e}."
    )


def one_signal(page: Page) -> None:
    page.say("## One signal")
    page.say(
        "1024×8192 unit Gaussian atoms, 140 entries of ±1, noise within ±0.01, in float64. Each"
        f" solver gets the loosest tolerance that ends within {_SAME_OBJECTIVE:g} of the optimal"
        " objective. λ is a fraction of ‖Aᵀb‖∞."
    )
    A, b = compressed_signal(signs_only=True)
    rows, peers = [], (celer.Lasso, skglm.Lasso, linear_model.Lasso)
    for fraction in (5e-3, 5e-5):
        lam = fraction * np.abs(A.T @ b).max()
        least = lasso_objective(A, b, unpolished.homotopy(A, b, lam=lam).coef, lam)
        times = [_time_to_optimum(solver, A, b, lam, least) for solver in (None, *peers)]
        rows.append(
            [fraction, *times, page.check(f"mpl at {fraction}", min(times[1:]) / times[0], 3)]
        )
    page.table(["λ", "`mpl`", "celer", "skglm", "scikit-learn", "Times the fastest peer"], rows)
    page.say(f"`inf` is a solver that was still short of the optimum after {_PATIENCE} seconds.")


def _time_to_optimum(peer: type | None, A: Array, b: Array, lam: float, least: float) -> float:
    def solve(tol: float) -> Array:
        if peer is None:
            return unpolished.mpl(A, b, lam=lam, tol=tol).coef
        rounds = 5000 if peer is linear_model.Lasso else 200
        with warnings.catch_warnings(action="ignore"):
            return peer(lam / len(b), fit_intercept=False, tol=tol, max_iter=rounds).fit(A, b).coef_

    solve(1e-2)  # compile
    for tol in 10.0 ** -np.arange(2, 13):
        x, seconds = timed(solve, tol)
        if lasso_objective(A, b, x, lam) <= least * (1 + _SAME_OBJECTIVE):
            return seconds if seconds > 2 else timed(solve, tol, repeats=5)[1]
        if seconds > _PATIENCE:
            break
    return np.inf


def million_atoms(page: Page) -> None:
    n, m, k = page.pick((4096, 2**20, 600), (1024, 2**15, 100))
    rows = np.empty((m, n), np.float32)

    def fill(span: slice) -> None:
        np.random.default_rng(span.start).standard_normal(dtype=np.float32, out=rows[span])

    thread_map(fill, spans(m, 2**14), None)
    x = sparse_codes(m, k, 1, np.random.default_rng(1))[:, 0].astype(np.float32)
    b = x @ rows + np.random.default_rng(2).uniform(-0.01, 0.01, n).astype(np.float32)
    product = timed(np.matmul, rows, b, repeats=3)[1]
    unpolished.smpl(rows[:999].T, b, n_nonzero=9)  # compile
    tracemalloc.start()
    result, seconds = timed(unpolished.smpl, rows.T, b)
    peak = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    page.say("## A large dictionary")
    page.say(f"`smpl` with no options, on {n}×{m} float32 Gaussian atoms; {k} Gaussian entries.")
    error = np.linalg.norm(result.coef - x) / np.linalg.norm(x)
    costs = (
        page.check("smpl, in products", seconds / product, 30, at_most=True),
        page.check("smpl, MiB", peak, 1024, 0, at_most=True),
    )
    page.table(
        ["Relative error", "Time", "In products Aᵀr", "MiB allocated"],
        [[float(error), seconds, *costs]],
    )
