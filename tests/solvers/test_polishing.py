"""What the exact active-set step does to a result, and that the algorithms stand without it."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import solvers
from solvers.core import iteration
from solvers.lasso.iteration import LassoIteration
from solvers.pursuit.iteration import PursuitIteration
from tests.solvers import test_optimality
from tests.solvers.problems import (
    FIRST_ORDER,
    LASSO,
    PURSUIT,
    alone,
    awkward,
    exact_lasso,
    objective,
    planted,
)


@pytest.fixture
def few_steps(monkeypatch):
    monkeypatch.setattr(iteration, "_MAX_ITER", 30)


@pytest.mark.filterwarnings("ignore::solvers.ConvergenceWarning")
@pytest.mark.usefixtures("few_steps")
@pytest.mark.parametrize("name", [*FIRST_ORDER, "l1ls", *PURSUIT])
def test_the_optimality_test_fails_when_the_step_does_nothing(name, monkeypatch):
    module = getattr(solvers, name).__module__
    methods = LassoIteration.__subclasses__() + PursuitIteration.__subclasses__()
    (method,) = (each for each in methods if each.__module__ == module)
    monkeypatch.setattr(iteration, "_MAX_ITER", 2000)
    if name in PURSUIT:
        check, case = test_optimality.test_basis_pursuit_agrees_with_linear_programming, ["sparse"]
    else:
        check, case = test_optimality.test_lasso_solvers_reach_the_optimum, [0.1, "gaussian"]
    check(name, *case)
    monkeypatch.setattr(method, "step", lambda self: None)
    with pytest.raises(AssertionError):
        check(name, *case)


@pytest.mark.usefixtures("few_steps")
@pytest.mark.parametrize("name", [*LASSO, *PURSUIT])
def test_polished_marks_the_codes_that_the_exact_step_changed(name):
    A, b = awkward("low rank", 0, float)
    B, options = np.column_stack([b, 0 * b, -2 * b]), {} if name in PURSUIT else {"lam": 1e-3}
    result = solvers.solve(A, B, method=name, **options)
    with warnings.catch_warnings(action="ignore", category=solvers.ConvergenceWarning):
        bare = alone.solve(A, B, method=name, **options)
    assert result.converged.all()
    assert not bare.polished.any()
    assert_array_equal(result.polished, (result.coef != bare.coef).any(axis=0))
    assert f"{result.polished.sum()} polished" in repr(result)
    if name in [*FIRST_ORDER, "dalm", "palm"]:
        assert result.polished.tolist() == [True, False, True]
        assert bare.reason.tolist() == ["max_iter", "optimal", "max_iter"]


@pytest.mark.usefixtures("few_steps")
def test_a_solver_that_is_short_of_the_optimum_alone_says_so():
    A, b = awkward("coherent", 0, float)
    with pytest.warns(solvers.ConvergenceWarning, match="pgh.*max_iter"):
        result = alone.pgh(A, b, lam=1e-3)
    best = objective(A, b, exact_lasso(A, b, 1e-3), 1e-3)
    assert (result.converged, result.polished) == (False, False)
    assert result.gap >= 1 - best / objective(A, b, result.coef, 1e-3) > 0.01
    assert solvers.pgh(A, b, lam=1e-3).polished is True


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("omp", {"nonnegative": True}),
        ("homotopy", {"lam": 0.1, "nonnegative": True}),
        ("homotopy", {"lam": np.linspace(0.05, 0.2, 30)}),
        ("bmpl", {"nonnegative": True}),
        ("fista", {"max_residual": 1.0}),
    ],
)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_ordinary_batches_never_reach_the_polisher(name, options, dtype):
    A, B, _ = planted(60, 30, k=8, p=50, noise=0.1, coherence=0.5)
    result = alone.solve(A.astype(dtype), B.astype(dtype), method=name, **options)
    assert result.converged.all()
