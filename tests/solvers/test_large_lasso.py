"""`mpl` on one signal over a matrix so large that it starts with coordinate descent."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import solvers
from tests.solvers.problems import alone, planted


def large(k=60, coherence=0.0):
    A, B, _ = planted(1000, 1200, k, 1, noise=0.02, coherence=coherence)
    return A, B[:, 0]


def assert_optimal(A, b, result, lam, nonnegative=False):
    """aᵀr is ±lam on the support, and within lam off it."""
    x, lam = result.coef, np.broadcast_to(lam, A.shape[1])
    correlations, used = A.T @ (b - A @ x), x != 0
    assert result.reason == "optimal"
    assert_allclose(correlations[used], (lam * np.sign(x))[used], atol=1e-6)
    assert np.all((correlations if nonnegative else abs(correlations)) <= lam + 1e-6)
    assert x.min() >= 0 or not nonnegative


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize(("coherence", "lam"), [(0, 0.03), (0, 1e-3), (0.95, 0.01)])
def test_it_ends_at_the_optimum_whether_descent_is_fast_or_slow(coherence, lam, nonnegative, order):
    A, b = large(coherence=coherence)
    result = alone.mpl(np.asarray(A, order=order), b, lam=lam, nonnegative=nonnegative)
    assert_optimal(A, b, result, lam, nonnegative)


def test_atoms_may_be_free_zero_repeated_and_of_any_norm():
    A, b = large()
    A *= np.geomspace(0.1, 10, 1200)
    A[:, 5], A[:, 600:650] = 0, A[:, 700:750]
    lam = np.r_[0, 0, 0, np.full(1197, 0.05)]
    assert_optimal(A, b, alone.mpl(A, b, lam=lam), lam)


def test_a_start_changes_the_steps_and_not_the_optimum():
    A, b = large()
    best = alone.homotopy(A, b, lam=0.05).coef
    for start, max_steps in [(best, 1), (np.ones(1200), np.inf), (-best, np.inf)]:
        result = alone.mpl(A, b, lam=0.05, x0=(x0 := start.copy()))
        assert_allclose(result.coef, best, atol=1e-6)
        assert result.n_iter <= max_steps
        assert_array_equal(x0, start)


@pytest.mark.parametrize("coherence", [0, 0.95])
@pytest.mark.parametrize("max_iter", [1, 2, 3])
def test_max_iter_counts_the_steps_of_both_methods(coherence, max_iter):
    A, b = large(300, coherence)
    with pytest.warns(solvers.ConvergenceWarning, match="max_iter"):
        result = alone.mpl(A, b, lam=1e-3, atoms_per_step=20, max_iter=max_iter)
    assert result.n_iter == max_iter
    assert result.residual < np.linalg.norm(b)


def test_a_zero_signal_or_a_high_penalty_gives_no_atoms():
    A, b = large()
    assert not alone.mpl(A, 0 * b, lam=0.1).coef.any()
    assert not alone.mpl(A, b, lam=100).coef.any()
