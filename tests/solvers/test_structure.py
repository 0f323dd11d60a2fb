"""Groups, joint supports, complex values and the simplex, against optimality conditions."""

import itertools

import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, sparse
from scipy.sparse.linalg import aslinearoperator

import solvers
from tests.solvers.problems import alone, planted

CONVEX = ["mpl", "fista", "pgh", "sparsa"]
FORMS = [np.asarray, sparse.csr_array, aslinearoperator]
GROUPS = np.random.default_rng(0).permutation(np.r_[:15, np.arange(45) % 7])


def problem(is_complex=False, coherence=0.0):
    """Three signals that are made of the atoms of groups 8, 9 and 2."""
    (A, noise, _), rng = planted(30, 60, coherence=coherence), np.random.default_rng(1)
    X = rng.uniform(1, 2, (60, 3)) * np.isin(GROUPS, [2, 8, 9])[:, None]
    if is_complex:
        A, X = A * np.exp(6j * rng.random(A.shape)), X * np.exp(6j * rng.random(X.shape))
    return A, A @ X + 0.01 * noise, X


def violation(A, B, X, lam, groups, l2=0.0, nonnegative=False):
    """Of the optimality conditions, for columns with a joint support, relative to the penalty."""
    gradients, worst = A.conj().T @ (B - A @ X) - l2 * X, 0
    if nonnegative:
        gradients = np.where(X > 0, gradients, np.maximum(gradients, 0))
    for label, each in enumerate(np.broadcast_to(lam, groups.max() + 1)):
        x, gradient = X[groups == label], gradients[groups == label]
        worst = max(
            worst, norm(gradient - each * x / norm(x)) if x.any() else norm(gradient) - each
        )
    return worst / np.median(lam)


@pytest.mark.parametrize("name", CONVEX)
@pytest.mark.parametrize("form", FORMS)
def test_every_mix_of_structures_reaches_its_optimum(name, form):
    for is_complex, has_groups, joint in itertools.product([False, True], repeat=3):
        (A, B, _), groups = problem(is_complex), GROUPS if has_groups else np.arange(60)
        options = {"groups": groups if has_groups else None, "joint": joint}
        result = getattr(alone, name)(form(A), B, lam=0.4, **options)
        X = result.coef
        parts = [(B, X)] if joint else zip(B.T, X.T, strict=True)
        assert max(violation(A, b, x, 0.4, groups) for b, x in parts) < 1e-3
        assert (X.dtype, np.mean(X == 0) > 0.2) == (A.dtype, True)
        assert np.all(result.gap <= 1e-7)
        assert_allclose(result.residual, norm(B - A @ X, axis=0))


@pytest.mark.parametrize("name", ["mpl", "fista"])
@pytest.mark.parametrize("options", [{}, {"l2": 0.3}, {"nonnegative": True}])
def test_each_group_has_its_penalty_in_the_order_of_its_label(name, options):
    (A, B, _), lam = problem(), np.r_[0, np.inf, np.linspace(0.2, 0.8, 13)]
    labels = np.array(list("abcdefghijklmno"))[GROUPS]
    X = getattr(solvers, name)(A, B, lam=lam, groups=labels, joint=True, **options).coef
    assert violation(A, B, X, lam, GROUPS, **options) < 1e-3


@pytest.mark.parametrize("is_complex", [False, True])
def test_mpl_is_exact_on_nearly_parallel_atoms_of_any_norm(is_complex):
    A, B, _ = problem(is_complex, coherence=0.999)
    A = A * np.geomspace(0.1, 10, 60)
    result = solvers.mpl(A, B, lam=0.01, groups=GROUPS, joint=True)
    assert violation(A, B, result.coef, 0.01, GROUPS) < 1e-4


@pytest.mark.parametrize("coherence", [0, 0.9])
def test_mpl_is_exact_with_hundreds_of_atoms_in_use(coherence):
    (A, B, _), groups = planted(150, 1200, 150, p=1, coherence=coherence), np.arange(1200) // 20
    x = solvers.mpl(A, B, lam=0.1, groups=groups).coef
    assert np.count_nonzero(x) > 520
    assert violation(A, B, x, 0.1, groups) < 1e-4


def test_a_gap_bounds_what_a_code_that_stopped_short_could_still_gain():
    A, B, _ = problem(is_complex=True)
    with pytest.warns(solvers.ConvergenceWarning, match="max_iter"):
        short = solvers.fista(A, B, lam=0.4, joint=True, max_iter=40)
    codes = short.coef, solvers.mpl(A, B, lam=0.4, joint=True).coef
    early, best = (norm(B - A @ X) ** 2 / 2 + 0.4 * norm(X, axis=1).sum() for X in codes)
    assert 0 < 1 - best / early <= short.gap[0] < 1


def test_missing_entries_a_start_and_a_bound_work_with_complex_values():
    A, B, _ = problem(is_complex=True)
    b, missing = B[:, 0], np.arange(30) % 5 == 0
    x = solvers.mpl(A, np.where(missing, np.nan, b), lam=0.2, mask=missing).coef
    assert violation(A[~missing], b[~missing], x, 0.2, np.arange(60)) < 1e-4
    assert solvers.mpl(A[~missing], b[~missing], lam=0.2, x0=x).n_iter == 0
    within = solvers.fista(A, b, max_residual=0.5)
    lam = abs(A.conj().T @ (b - A @ within.coef)).max()
    assert within.residual == pytest.approx(0.5, rel=1e-4)
    assert violation(A, b, within.coef, lam, np.arange(60)) < 1e-3


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("dtype", [np.float64, np.complex64])
def test_block_and_simultaneous_omp_find_the_planted_groups(form, dtype):
    A, groups = problem(dtype == np.complex64)[0].astype(dtype), np.arange(60) % 30
    X = np.isin(groups, [4, 9])[:, None] * np.array([1, -2, 3], dtype)
    B = A @ X
    for options in {"groups": groups, "n_nonzero": 2}, {"joint": True, "max_residual": 1e-3}:
        coef = solvers.omp(form(A), B, **options).coef
        assert coef.dtype == dtype
        assert_allclose(coef, X, atol=1e-4)


def test_a_limit_counts_groups_in_the_lasso_too():
    A, B, _ = problem()
    result = solvers.mpl(A, B[:, 0], lam=0.01, groups=GROUPS, n_nonzero=3)
    assert (result.reason, set(GROUPS[result.coef != 0])) == ("n_nonzero", {2, 8, 9})
    used = result.coef != 0
    assert violation(A[:, used], B[:, :1], result.coef[used, None], 0.01, GROUPS[used]) < 1e-3


def test_a_path_starts_at_zero_and_is_optimal_all_along():
    A, B, _ = problem(is_complex=True)
    path = solvers.lasso_path(A, B, n_lams=5, groups=GROUPS, joint=True)
    codes = path.coef.reshape(60, 5, 3).swapaxes(0, 1)
    assert [norm(X) > 1e-6 for X in codes] == [False] + [True] * 4
    for X, lam in zip(codes, path.lams, strict=True):
        assert violation(A, B, X, lam, GROUPS) < 1e-3


@pytest.mark.parametrize("name", [name for name, x in solvers.SOLVERS.items() if not x.structured])
def test_the_other_solvers_refuse_and_name_one_that_does_not(name):
    A, B, _ = problem()
    for atoms, options in (A, {"groups": GROUPS}), (A, {"joint": True}), (A + 1j, {}):
        with pytest.raises(TypeError, match="omp, mpl, fista"):
            solvers.solve(atoms, B, method=name, **options)


@pytest.mark.parametrize("form", FORMS[:2])
@pytest.mark.parametrize("coherence", [0, 0.99])
def test_the_simplex_matches_nnls_with_a_heavy_row(form, coherence):
    A, B, _ = planted(20, 50, p=8, noise=0.1, coherence=coherence)
    B[:, :2] = 2 * A[:, :3] @ [[1, 0.2], [0, 0.3], [0, 0.5]]  # a vertex, and a point of a face
    result = alone.omp(form(A), B, nonnegative=True, sum_to=2)
    heavy = np.vstack([A, np.full(50, 1e5)])
    best = [optimize.nnls(heavy, np.append(b, 2e5))[1] for b in B.T]
    assert result.coef.min() >= 0
    assert_allclose(result.coef.sum(axis=0), 2)
    assert_allclose(result.residual, best, atol=1e-6)
    assert_array_equal(result.gap < 1e-7, True)
