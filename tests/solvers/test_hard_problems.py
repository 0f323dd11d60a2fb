"""Every solver on coherent, nearly dependent and badly scaled atoms, checked from outside."""

import warnings

import numpy as np
import pytest
from numpy.linalg import norm

import solvers
from solvers.core import iteration
from tests.solvers.problems import (
    ALL,
    AWKWARD,
    LASSO,
    PURSUIT,
    awkward,
    awkward_code,
    exact_lasso,
    named,
    objective,
)

SEEDS = range(2)
pytestmark = [
    pytest.mark.parametrize("kind", AWKWARD),
    pytest.mark.parametrize("dtype", [np.float32, np.float64]),
]


@pytest.fixture(autouse=True)
def _the_polisher_takes_over_sooner(kind, dtype, monkeypatch):
    """First-order methods spend all their steps on these atoms. One case lets them take as many as
    they ship with. The rest give the polisher a worse start, in a tenth of the time."""
    if (kind, dtype) != ("peaks", np.float64):
        monkeypatch.setattr(iteration, "_MAX_ITER", 1000)


def solved(name, A, b, **options):
    """The result and its code, after the checks that hold whatever was asked."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = getattr(solvers, name)(A, b, **options)
    assert [w.category for w in caught] == [solvers.ConvergenceWarning] * (not result.converged)
    x = result.coef.astype(float)
    assert result.residual == pytest.approx(norm(b - A @ x), abs=1e-12 * norm(abs(A) @ abs(x)))
    assert result.reason != "stalled" or A.dtype == np.float32
    return result, x


def rounding(A, x):
    return max(16 * np.finfo(A.dtype).eps, 1e-12) * norm(abs(A) @ abs(x))


@pytest.mark.parametrize("name", LASSO)
def test_the_lasso_is_solved_and_the_gap_is_honest(name, kind, dtype):
    for seed, fraction in zip(SEEDS, [1e-2, 1e-5], strict=True):
        A, b = awkward(kind, seed, dtype)
        lam = fraction * float(abs(A.T @ b).max())
        result, x = solved(name, A, b, lam=lam)
        excess = 1 - objective(A, b, exact_lasso(A, b, lam), lam) / objective(A, b, x, lam)
        assert result.converged
        assert excess - 1e-9 <= result.gap <= 1e-6


@pytest.mark.parametrize("name", [*PURSUIT, "homotopy"])
def test_basis_pursuit_ends_on_a_vertex_as_short_as_any_known(name, kind, dtype):
    for seed in SEEDS:
        A, b = awkward(kind, seed, dtype, noise=0)
        result, x = solved(name, A, b)
        assert result.converged or (kind, dtype) == ("twins", np.float32)
        if result.converged:
            assert norm(b - A @ x) < 1e-4 * norm(b)
            assert np.count_nonzero(x) <= min(A.shape)
            assert norm(x, 1) < 1.001 * norm(awkward_code(kind, seed), 1)


@pytest.mark.parametrize("name", [name for name in ALL if solvers.SOLVERS[name].bounded])
def test_a_bound_that_can_be_met_is_met(name, kind, dtype):
    for seed, fraction in zip(SEEDS, [2e-2, 2e-4], strict=True):
        A, b = awkward(kind, seed, dtype, noise=fraction / 2)
        result, x = solved(name, A, b, max_residual=fraction * float(norm(b)))
        assert result.reason == "max_residual"
        assert norm(b - A @ x) <= 1.01 * fraction * norm(b)


@pytest.mark.parametrize("name", named("greedy", "matching", "thresholding"))
def test_a_few_atoms_are_fitted_by_least_squares(name, kind, dtype):
    for seed in SEEDS:
        A, b = awkward(kind, seed, dtype)
        result, x = solved(name, A, b, n_nonzero=8)
        atoms = A[:, x != 0].astype(float)
        atoms /= norm(atoms, axis=0)
        least = norm(b - atoms @ np.linalg.lstsq(atoms, b)[0])
        assert result.converged
        assert 0 < np.count_nonzero(x) <= 8
        assert norm(b - A @ x) <= min(1.02 * least + 1e-4 * norm(b), 0.9 * norm(b))


@pytest.mark.parametrize("name", ["omp", "ridge", "homotopy"])
def test_with_no_limit_the_fit_is_the_best(name, kind, dtype):
    for seed in SEEDS:
        A, b = awkward(kind, seed, dtype)
        result, x = solved(name, A, b)
        unit = A / norm(A.astype(float), axis=0)
        best = np.linalg.lstsq(unit, b, rcond=1e-5 if dtype == np.float32 else 1e-10)[0]
        assert result.converged
        assert norm(b - A @ x) <= 1.001 * norm(b - unit @ best) + rounding(A, x)
