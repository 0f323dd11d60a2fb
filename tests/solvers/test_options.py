"""Signs, penalties for each atom, warm starts, and the forms that `A` can take."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import nnls
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import solvers
from tests.solvers.problems import ALL, LASSO, alone, exact_lasso, objective, planted, run

GENERAL = [name for name in LASSO if name != "l1ls"]
MATRIX_FREE = [name for name in ALL if solvers.SOLVERS[name].matrix_free]
FORMS = {"csc": sparse.csc_array, "coo": sparse.coo_matrix, "operator": aslinearoperator}


def mostly_zero(seed=0):
    A, _, X = planted(seed=seed)
    A *= (np.random.default_rng(seed).random(A.shape) < 0.4) * np.geomspace(0.3, 3, 80)
    return A, A @ X + 0.01 * np.random.default_rng(seed).normal(size=(40, 3))


@pytest.mark.parametrize("name", GENERAL)
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize(
    "lam", [0.05, np.r_[0, 0, 0, np.linspace(0.01, 0.3, 77)]], ids=["one", "many"]
)
def test_signs_and_penalties_give_the_exact_lasso(name, form, nonnegative, lam):
    A, B = mostly_zero()
    result = alone.solve(form(A), B, method=name, lam=lam, nonnegative=nonnegative)
    best = np.column_stack([exact_lasso(A, b, lam, nonnegative) for b in B.T])
    assert result.converged.all()
    assert_allclose(objective(A, B, result.coef, lam), objective(A, B, best, lam), rtol=1e-6)
    assert result.coef.min() >= 0 or not nonnegative


@pytest.mark.parametrize(
    ("name", "options"),
    [("omp", {}), ("homotopy", {}), ("mpl", {"min_gain": 0}), ("bmpl", {"min_gain": 0})],
)
def test_with_no_penalty_nonnegative_codes_are_nnls(name, options):
    A, B, _ = planted(60, 30, k=8, p=9, noise=0.1, coherence=0.5)
    result = alone.solve(A, B, method=name, nonnegative=True, **options)
    assert_allclose(result.coef.T, [nnls(A, b)[0] for b in B.T], atol=1e-8)


@pytest.mark.parametrize("name", [name for name in GENERAL if name != "homotopy"])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_a_warm_start_saves_steps_and_changes_no_answer(name, form):
    A, B = mostly_zero()
    best = np.column_stack([exact_lasso(A, b, 0.02) for b in B.T])
    for start, max_steps in [(best, 1), (np.ones(80), np.inf), (np.zeros(80), np.inf)]:
        result = alone.solve(form(A), B, method=name, lam=0.02, x0=(x0 := start.copy()))
        assert_allclose(result.coef, best, atol=1e-4)
        assert result.n_iter.max() <= max_steps
        assert_array_equal(x0, start)


@pytest.mark.parametrize("name", MATRIX_FREE)
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_sparse_matrices_and_operators_give_the_dense_answer(name, form, dtype):
    A, B = (part.astype(dtype) for part in mostly_zero(1))
    result = run(name, solvers.Dictionary(FORMS[form](A)), B, scale=50)
    assert result.coef.dtype == dtype
    assert_allclose(result.coef, run(name, A, B, scale=50).coef, atol=1e-3)


@pytest.mark.parametrize("name", ["omp", "mpl", "homotopy", "fista"])
def test_a_sparse_matrix_is_never_made_dense(name):
    A = sparse.random_array((4000, 50_000), density=0.003, format="csc", rng=0)  # dense, 1.6 GB
    b = A[:, [5, 900, 40_000]] @ np.array([1, -2, 3])
    run(name, A[:, :1000], b, scale=500, k=3)  # compile
    tracemalloc.start()
    coef = run(name, A, b, scale=500, k=3).coef
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert set(np.argsort(-abs(coef))[:3]) == {5, 900, 40_000}
    assert peak < 100e6


@pytest.mark.parametrize("name", [*sorted(set(ALL) - set(MATRIX_FREE)), "lad", "cab"])
def test_a_solver_that_needs_a_dense_matrix_says_which_do_not(name):
    with pytest.raises(TypeError, match=f"dense for {name}; omp, .*fista"):
        getattr(solvers, name)(sparse.eye_array(3), np.ones(3))


def test_an_operator_needs_its_transpose():
    with pytest.raises(TypeError, match="rmatvec"):
        solvers.fista(LinearOperator((3, 3), lambda x: x), np.ones(3))


def test_frames_of_any_numeric_kind_are_taken():
    frame = pd.DataFrame({"a": [True, False, True], "b": pd.array([0, 2, 1], "Int64")})
    assert_allclose(alone.omp(frame, pd.Series([3, 2, 4], dtype="Float64")).coef, [3, 1])
    with pytest.raises(TypeError, match="column 'c'"):
        alone.omp(frame.assign(c="text"), np.ones(3))
    with pytest.raises(ValueError, match=r"^A holds NaN"):
        alone.omp(frame.assign(c=pd.array([1, None, 2], "Int64")), np.ones(3))


@pytest.mark.parametrize("name", [*ALL, "lad", "cab"])
def test_an_unknown_option_names_the_solver_and_its_own(name):
    with pytest.raises(TypeError, match=f"^{name} has no option 'speed'; it takes .*n_jobs"):
        getattr(solvers, name)(np.eye(2), [1, 2], speed=1)


@pytest.mark.parametrize("option", [{"lam": [1, 2]}, {"lam": [1, -1, 1]}, {"x0": np.ones(2)}])
def test_a_bad_vector_is_named(option):
    with pytest.raises(ValueError, match=f"^{next(iter(option))} must"):
        alone.mpl(np.eye(3), np.ones(3), **option)
