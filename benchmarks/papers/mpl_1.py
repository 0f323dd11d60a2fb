"""Tan, Tsang and Wang, "Matching Pursuit LASSO Part I"."""

import warnings
from functools import partial

import numpy as np

import solvers
from benchmarks.harness import Page, timed
from benchmarks.problems import compressed_signal, lasso_objective, unpolished

# Table I: each method's options, and its seconds at the two penalties.
_FRACTIONS = 5e-3, 5e-5
_BY_CORRELATION = {"method": "mpl", "atoms_per_step": "correlation"}
_TABLE_1 = {
    "FISTA": ({"method": "fista"}, 5.02, 70.48),
    "PGH": ({"method": "pgh"}, 1.31, 13.93),
    "MPL, ϱ = 14": ({"method": "mpl", "atoms_per_step": 14}, 0.12, 0.13),
    "MPL, ϱ = 28": ({"method": "mpl", "atoms_per_step": 28}, 0.09, 0.08),
    "MPL, ϱ = 56": ({"method": "mpl", "atoms_per_step": 56}, 0.08, 0.09),
    "MPL, η = 0.8": (_BY_CORRELATION | {"eta": 0.8}, 0.14, 0.11),
    "MPL, η = 0.7": (_BY_CORRELATION | {"eta": 0.7}, 0.07, 0.09),
    "MPL, η = 0.6": (_BY_CORRELATION | {"eta": 0.6}, 0.09, 0.11),
}
_GAP, _MAX_STEPS = 1e-2, 600


def run(page: Page) -> None:
    page.say("# Matching Pursuit LASSO, Part I")
    page.say(
        "A signal of 140 entries of ±1 over 1024×8192 Gaussian atoms, with noise within ±0.01."
    )
    A, b = compressed_signal(signs_only=True)
    lams = np.abs(A.T @ b).max() * np.array(_FRACTIONS[: page.pick(2, 1)])
    solve, rows = partial(unpolished.solve, solvers.Dictionary(A), b), []
    optima = [lasso_objective(A, b, solve(method="mpl", lam=lam).coef, lam) for lam in lams]
    with warnings.catch_warnings(action="ignore", category=solvers.ConvergenceWarning):
        for name, (options, *papers) in _TABLE_1.items():
            rows.append([name])
            for lam, optimum, paper in zip(lams, optima, papers, strict=False):
                result, seconds = timed(solve, lam=lam, tol=_GAP, max_iter=_MAX_STEPS, **options)
                excess = max(lasso_objective(A, b, result.coef, lam) / optimum - 1, 0)
                rows[-1] += [f"{seconds:.2f} ({paper})", result.n_iter, f"{excess:.0e}"]
        codes: dict[str, list] = {"FISTA": [], "PGH": []}
        for name, iterates in codes.items():
            solve(method=name.lower(), lam=lams[0], max_iter=150, callback=iterates.append)
        for size in (14, 56):
            stepped = partial(solve, method="mpl", lam=lams[0], atoms_per_step=size)
            codes[f"MPL, ϱ = {size}"] = [
                stepped(max_iter=n).coef for n in range(1, 700 // size // 2)
            ]
    page.say("## Table I: time to the LASSO's optimum")
    titles = [[f"Seconds at {x:g}", "Steps", "Excess"] for x in _FRACTIONS[: len(lams)]]
    page.table(["Method", *np.ravel(titles)], rows)
    page.say(
        f"λ is that fraction of ‖Aᵀb‖∞. Each method stops at a duality gap of {_GAP}, or after"
        f" {_MAX_STEPS} steps. The excess is that of its objective over the optimum, as a fraction."
        " The paper's seconds, in brackets, come from another machine. At the smaller λ,"
        " MPL takes far longer to close its gap than the paper reports; [Part II](mpl.md) has its"
        " times with the early stop."
    )
    curves = {
        name: (
            1 + np.arange(len(each)),
            lasso_objective(A, b[:, None], np.transpose(each), lams[0]) / optima[0],
        )
        for name, each in codes.items()
    }
    page.say(f"## Figure 2: convergence at {_FRACTIONS[0]}")
    axes = {"xlabel": "Steps", "ylabel": "Objective over the optimum"}
    page.plot("mpl-convergence", curves, xscale="log", yscale="log", **axes)
