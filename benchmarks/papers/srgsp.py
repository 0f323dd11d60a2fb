"""The paper on stochastic recursive gradient support pursuit."""

import warnings
from functools import partial
from unittest import mock

import numpy as np
from scipy import sparse

import solvers
from benchmarks.harness import Page, beside, timed
from benchmarks.problems import (
    SET12,
    applications_unpolished,
    evaluated,
    images,
    scored,
    unpolished,
)
from facerec.options import Query, Training

# Table 1: SRGSP's PSNR on Cameraman, House, Peppers and Man.
_TABLE_1 = {
    15: (29.10, 32.81, 30.57, 30.34),
    25: (27.37, 30.39, 28.19, 28.10),
    35: (25.84, 28.62, 26.55, 26.84),
    55: (23.90, 26.28, 24.28, 25.16),
}
_OMP = {15: 27.32, 25: 23.23, 35: 20.24, 55: 16.43}  # its baseline, on Cameraman
_PASSES_A_ROUND, _CLOSE = 3, 0.01


def run(page: Page) -> None:
    page.say("# Stochastic recursive gradient support pursuit")
    with warnings.catch_warnings(action="ignore", category=solvers.ConvergenceWarning):
        convergence(page)
        sparse_regression(page)
    with applications_unpolished():
        denoising(page)
        if not page.quick:
            noisy_faces(page)


def convergence(page: Page) -> None:
    n, m, k = page.pick((2500, 5000, 250), (500, 1000, 50))
    rng, x = np.random.default_rng(0), np.zeros(m)
    x[rng.choice(m, k, replace=False)] = rng.uniform(-1, 1, k)
    A = solvers.Dictionary(rng.normal(size=(n, m)))
    b = A.matrix @ x + rng.normal(0, page.pick(0.1, 0.01), n)
    rounds, curves, reached = np.array([1, 4, 8, 12, 20, 30, 40]), {}, []
    for name in ("srgsp", "svrght"):
        options = {"method": name, "n_nonzero": k * 6 // 5, "debias": False}
        codes = [unpolished.solve(A, b, max_iter=most, **options).coef for most in rounds]
        errors = np.linalg.norm(codes - x, axis=1) / np.linalg.norm(x)
        curves[name] = _PASSES_A_ROUND * rounds, errors
        reached.append(min(curves[name][0][errors <= _CLOSE], default="more than 120"))
    page.say(f"## Figure 1: convergence on {n}×{m}")
    page.plot("srgsp-convergence", curves, xlabel="Passes", ylabel="Relative error", yscale="log")
    page.say(
        f"SRGSP is within {_CLOSE:.0%} of the true code after {reached[0]} passes over the data,"
        f" and SVRGHT after {reached[1]}. The paper also has SRGSP ahead."
    )


def sparse_regression(page: Page) -> None:
    """Documents of 70 words, which follow Zipf's law, in the shape of the paper's rcv1."""
    (n, m), rng = page.pick((20_242, 47_236), (1000, 3000)), np.random.default_rng(0)
    frequencies = 1 / np.arange(20, m + 20)
    places = np.arange(n).repeat(70), rng.choice(m, 70 * n, p=frequencies / frequencies.sum())
    A = sparse.csc_array((rng.exponential(0.1, 70 * n), places), (n, m))
    b = np.sign(A[:, :1000] @ (rng.normal(size=1000) * (rng.random(1000) < 0.2)))
    solve = partial(unpolished.srgsp, solvers.Dictionary(A), b, n_nonzero=200, debias=False, tol=0)
    rounds = np.array([1, 2, 3, 4, 6, 8, 10])
    solve(max_iter=1)  # compile
    results, times = zip(*(timed(solve, max_iter=most) for most in rounds), strict=True)
    losses = np.array([result.residual**2 for result in [*results, solve(max_iter=100)]]) / (b @ b)
    page.say(f"## Figure 2: sparse regression on {n:,}×{m:,}, with 200 atoms")
    curve = _PASSES_A_ROUND * rounds, np.maximum(losses[:-1] - losses.min(), 1e-12)
    axes = {"xlabel": "Passes", "ylabel": "Loss above its least", "yscale": "log"}
    page.plot("srgsp-sparse", {"srgsp": curve}, **axes)
    page.say(
        f"The text is simulated, with {A.nnz:,} nonzeros. A round takes"
        f" {1000 * times[-1] / results[-1].n_iter:.0f} ms, and the loss falls to {losses.min():.3f}"
        " of the zero code's. The paper's other solvers take dense matrices only here."
    )


def denoising(page: Page) -> None:
    set12, rows, baselines = images("Set12"), [], []
    cleans = [set12[i] for i in SET12.values()][: page.pick(4, 1)]
    for solver in ("omp", "srgsp"):
        scored(cleans[:1], 55, sigma=55, method="dct", solver=solver)  # compile
    for sigma in page.pick(_TABLE_1, (25,)):
        scores, seconds = scored(cleans, sigma, sigma=sigma, method="dct", solver="srgsp")
        by_omp, omp_seconds = scored(cleans, sigma, sigma=sigma, method="dct")
        ratio, literal = seconds / omp_seconds, {"max_residual": 1.15, "n_nonzero": 32}
        with mock.patch("denoise.methods.patches._coding_options", return_value=literal):
            (loose,), _ = scored(cleans[:1], sigma, sigma=sigma, method="dct")
        baselines.append([sigma, *(f"{x:.2f}" for x in (scores[0], by_omp[0], loose, _OMP[sigma]))])
        cells = [beside(*pair, 2) for pair in zip(scores, _TABLE_1[sigma], strict=False)]
        rows.append(
            [
                sigma,
                *cells,
                page.check(f"time at {sigma}", ratio, 30 if sigma > 15 else 60, 0, at_most=True),
            ]
        )
    page.say("## Table 1: `denoise --method dct --solver srgsp`")
    page.table(["σ", *list(SET12)[: len(cleans)], "Time, over OMP's"], rows)
    page.say(
        "PSNR from one run, with the paper's mean of ten in brackets; **bold** marks a shortfall."
    )
    page.table(["Cameraman, σ", "SRGSP", "OMP", "OMP, to 1.15σ", "The paper's OMP"], baselines)
    page.say(
        "Our OMP stops where a patch's root mean square residual is 1.15σ, as Elad and Aharon's"
        " does. The paper states a bound of 1.15σ and at most 32 atoms; taken as a bound on the"
        " residual's norm, that is the next column, and fits much of the noise."
    )


def noisy_faces(page: Page) -> None:
    rows, training, names = [], Training((32, 32), None, "pixels"), ("srgsp", "svrght", "grasp")
    for database in ("yaleb", "ar"):
        for noise in (0.25, 0.5):
            trial = partial(evaluated, database, "half", noise=noise, every=12)
            records = [trial(training=training, query=Query(1, 0, name, "none")) for name in names]
            records.append(trial(training=Training((32, 32))))
            scores = [record["accuracy"] for record in records]
            page.check(f"default on {database} at {noise}", scores[-1], max(scores) - 5)
            rows.append([database, noise, records[0]["probes"], *scores])
    page.say("## Figure 8: faces under Gaussian noise")
    page.table(["Database", "Noise", "Probes", *names, "Default options"], rows)
    page.say(
        "Accuracy in percent at 32×32, with half enrolled. The noise's standard deviation is a"
        " fraction of white. The paper gives curves alone, and reports over 90% for SRGSP on"
        " Extended Yale B"
        " at 0.25. The three solvers code pixels, with the 30 atoms and 30 rounds that `facerec`"
        " allows them."
    )
