"""Convex solvers against weak duality and against linear programming."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import solvers
from tests.solvers.problems import (
    LASSO,
    PURSUIT,
    alone,
    lasso_lower_bound,
    least_l1,
    objective,
    planted,
)

# These reach the optimum alone, but not in the default number of steps.
SLOW = [("pgh", 0.002), ("gpsr", 0.002), ("dalm", "scaled")]


def step_limit(*case):
    return {"max_iter": 10**6} if case in SLOW else {}


@pytest.mark.parametrize("name", LASSO)
@pytest.mark.parametrize("fraction", [0.1, 0.002])
@pytest.mark.parametrize("kind", ["gaussian", "coherent", "scaled", "tall"])
def test_lasso_solvers_reach_the_optimum(name, fraction, kind):
    n, coherence = (120 if kind == "tall" else 40), (0.95 if kind == "coherent" else 0)
    A, B, _ = planted(n, k=8, noise=0.02, coherence=coherence, seed=2)
    if kind == "scaled":
        A = A * np.geomspace(0.01, 100, A.shape[1])
    lam = fraction * np.abs(A.T @ B).max(axis=0).min()
    least = lasso_lower_bound(A, B, alone.homotopy(A, B, lam=lam).coef, lam)
    coef = alone.solve(A, B, method=name, lam=lam, **step_limit(name, fraction)).coef
    assert (objective(A, B, coef, lam) <= (1 + 1e-6) * least).all()
    assert (np.count_nonzero(coef, axis=0) <= min(A.shape) + 2).all()


@pytest.mark.parametrize("name", LASSO)
def test_a_penalty_above_every_correlation_gives_zero(name):
    A, B, _ = planted()
    assert not alone.solve(A, B, method=name, lam=1.01 * np.abs(A.T @ B).max()).coef.any()


@pytest.mark.parametrize("name", [*PURSUIT, "homotopy"])
@pytest.mark.parametrize("kind", ["sparse", "dense", "scaled", "coherent"])
def test_basis_pursuit_agrees_with_linear_programming(name, kind):
    A, B, _ = planted(20, 50, k=3 if kind == "sparse" else 15, coherence=0.9 * (kind == "coherent"))
    if kind == "scaled":
        A = A * np.geomspace(0.01, 100, A.shape[1])
    coef = alone.solve(A, B, method=name, **step_limit(name, kind)).coef
    expected = np.column_stack([least_l1(A, b) for b in B.T])
    assert_allclose(A @ coef, B, atol=1e-8)
    assert_allclose(np.abs(coef).sum(axis=0), np.abs(expected).sum(axis=0), rtol=2e-6)


@pytest.mark.parametrize("name", PURSUIT)
def test_a_signal_outside_the_span_is_called_infeasible(name):
    A, B, _ = planted(30, 10, noise=0.1)
    with pytest.warns(solvers.ConvergenceWarning, match="cannot be fitted"):
        result = alone.solve(A, B[:, 0], method=name)
    assert result.reason == "infeasible"
    assert_allclose(result.coef, np.linalg.lstsq(A, B[:, 0])[0], atol=1e-8)


@pytest.mark.parametrize("name", [name for name, solver in solvers.SOLVERS.items() if solver.cab])
@pytest.mark.parametrize("m", [15, 60])
def test_cab_equals_the_solver_on_an_explicit_identity(name, m):
    A, B, _ = planted(40, m, k=2, coherence=0.5)
    B[:4] += 3
    options = {"lam": 0.01} if name in LASSO else {}
    result = alone.cab(A, B, method=name, **options)
    explicit = alone.homotopy(np.hstack([A, np.eye(40)]), B, **options).coef
    assert_allclose(np.vstack([result.coef, result.error]), explicit, atol=1e-3)


def test_cab_lists_the_solvers_that_it_can_use():
    with pytest.raises(ValueError, match=r"homotopy.*dalm"):
        alone.cab(np.eye(2), [1, 2], method="omp")


def test_lad_agrees_with_linear_programming():
    A, B, _ = planted(60, 5, noise=0.3)
    costs, equations = np.r_[np.zeros(5), np.ones(120)], np.hstack([A, np.eye(60), -np.eye(60)])
    bounds = [(None, None)] * 5 + [(0, None)] * 120
    least = [linprog(costs, A_eq=equations, b_eq=b, bounds=bounds).fun for b in B.T]
    assert_allclose(np.abs(B - A @ solvers.lad(A, B).coef).sum(axis=0), least, rtol=2e-6)


def test_lad_ignores_gross_errors():
    A, B, X = planted(200, 5)
    B[::5] += 50
    assert_allclose(solvers.lad(A, B).coef, X, atol=1e-2)


@pytest.mark.parametrize("lam", [0, 0.3])
def test_ridge_solves_the_normal_equations(lam):
    A, B, _ = planted()
    expected = A.T @ np.linalg.solve(A @ A.T + lam * np.eye(len(A)), B)
    assert_allclose(alone.ridge(A, B, lam=lam).coef, expected, atol=1e-10)
