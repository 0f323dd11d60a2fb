"""The elastic net, missing entries, excluded atoms, residual bounds and paths."""

import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import nnls
from scipy.sparse.linalg import aslinearoperator
from sklearn.linear_model import ElasticNet, orthogonal_mp

import solvers
from tests.solvers.problems import (
    ALL,
    FIRST_ORDER,
    LASSO,
    alone,
    exact_lasso,
    objective,
    planted,
)

FORMS = {"dense": np.asarray, "sparse": sparse.csc_array, "operator": aslinearoperator}
CALLS = [(name, form) for name in LASSO for form in FORMS if name != "l1ls" or form == "dense"]


def uneven(n=30, m=60, p=3, **options):
    A, B, _ = planted(n, m, p=p, noise=0.05, **options)
    return A * np.linspace(0.5, 2, m), B


def elastic_net(A, b, lam, l2):
    peer = ElasticNet((lam + l2) / len(b), l1_ratio=lam / (lam + l2), fit_intercept=False)
    return peer.set_params(tol=1e-13, max_iter=10**6).fit(A, b).coef_.T


@pytest.mark.parametrize(("name", "form"), CALLS)
def test_l2_gives_scikit_learns_elastic_net(name, form):
    A, B = uneven()
    result = alone.solve(FORMS[form](A), B, method=name, lam=0.02, l2=1.0)
    assert_allclose(result.coef, elastic_net(A, B, 0.02, 1.0), atol=1e-4)
    assert (np.count_nonzero(result.coef, axis=0) > len(A)).all()
    assert_allclose(result.residual, norm(B - A @ result.coef, axis=0))


def test_the_elastic_net_on_many_atoms_stores_no_identity_rows():
    A, B = uneven(50, 20_000, p=1)
    result = alone.mpl(A, B[:, 0], lam=0.3, l2=0.5)
    correlations, used = A.T @ (B[:, 0] - A @ result.coef), result.coef != 0
    expected = 0.3 * np.sign(result.coef) + 0.5 * result.coef
    assert_allclose(correlations[used], expected[used], atol=1e-8)
    assert abs(correlations[~used]).max() <= 0.3


@pytest.mark.parametrize("options", [{"l2": -1}, {"l2": np.nan}, {"l2": 1, "max_residual": 1}])
def test_a_bad_l2_is_named(options):
    with pytest.raises(ValueError, match=r"^l2 "):
        solvers.mpl(np.eye(2), [1, 2], lam=0.1, **options)


@pytest.mark.parametrize(("name", "form"), CALLS)
@pytest.mark.parametrize("patterns", [1, 4])
def test_a_mask_leaves_each_signal_its_own_rows(name, form, patterns):
    A, B = uneven(p=4)
    mask = np.tile(np.random.default_rng(0).random((30, patterns)) < 0.25, 4 // patterns)
    result = alone.solve(FORMS[form](A), np.where(mask, np.nan, B), method=name, lam=0.1, mask=mask)
    best = [exact_lasso(A[seen], b[seen], 0.1) for b, seen in zip(B.T, ~mask.T, strict=True)]
    assert_allclose(result.coef.T, best, atol=1e-3)
    assert_allclose(result.residual, norm((B - A @ result.coef) * ~mask, axis=0))


@pytest.mark.parametrize("order", "CF")
def test_masked_omp_chooses_by_the_norms_of_the_observed_rows(order):
    A, B = uneven(p=20)
    B = np.ma.array(B, mask=np.random.default_rng(0).random(B.shape) < 0.4)
    coef = alone.omp(np.asarray(A, order=order), B, n_nonzero=6).coef
    for x, b in zip(coef.T, B.T, strict=True):
        norms = norm(A[~b.mask], axis=0)
        peer = orthogonal_mp(A[~b.mask] / norms, b.compressed(), n_nonzero_coefs=6)
        assert_allclose(x, peer / norms, atol=1e-9)


def test_masked_signals_that_need_polishing_get_it(monkeypatch):
    monkeypatch.setattr(solvers.core.iteration, "_MAX_ITER", 5)
    A, B = uneven()
    mask = np.random.default_rng(0).random(B.shape) < 0.3
    mask[:, 1] = True
    result = solvers.fista(A, B, lam=0.01, mask=mask)
    assert result.polished.tolist() == [True, False, True]
    assert not result.coef[:, 1].any()
    seen = ~mask[:, 2]
    assert_allclose(result.coef[:, 2], exact_lasso(A[seen], B[seen, 2], 0.01), atol=1e-8)


@pytest.mark.parametrize("name", [*ALL, "lad", "cab"])
def test_masked_arrays_are_never_fitted_in_silence(name):
    (A, B), solver = uneven(30, 10), getattr(solvers, name)
    with pytest.raises(ValueError, match=r"^A has masked"):
        solver(np.ma.masked_greater(A, 0.3), B)
    if name not in [*LASSO, "omp", "ormp"]:
        with pytest.raises(ValueError, match=r"^b has masked"):
            solver(A, np.ma.masked_greater(B, 0.3))


@pytest.mark.parametrize("mask", [np.zeros(3, bool), np.zeros(2)])
def test_a_bad_mask_is_named(mask):
    with pytest.raises(ValueError, match=r"^mask must"):
        solvers.omp(np.eye(2), [1, 2], mask=mask)


@pytest.mark.parametrize(("name", "form"), CALLS)
def test_an_infinite_penalty_excludes_its_atom(name, form):
    A, B = uneven()
    kept = abs(A.T @ B[:, 0]) < 1
    result = alone.solve(FORMS[form](A), B[:, 0], method=name, lam=np.where(kept, 0.2, np.inf))
    assert not result.coef[~kept].any()
    assert_allclose(result.coef[kept], exact_lasso(A[:, kept], B[:, 0], 0.2), atol=1e-3)
    assert not alone.solve(FORMS[form](A), B, method=name, lam=np.inf).coef.any()


@pytest.mark.parametrize("name", FIRST_ORDER)
@pytest.mark.parametrize("shape", [(30, 60), (100, 20)])
@pytest.mark.parametrize("nonnegative", [False, True])
def test_root_finding_gives_the_least_l1_norm_within_the_bound(name, shape, nonnegative):
    A, _, X = planted(*shape)
    B = A @ abs(X) + 0.05 * np.random.default_rng(1).normal(size=(len(A), 3))
    B[:, 1] *= 0.01
    options = {"max_residual": 0.06 * len(A) ** 0.5, "nonnegative": nonnegative}
    result, path = alone.solve(A, B, method=name, **options), alone.homotopy(A, B, **options)
    assert set(result.reason) == {"max_residual"}
    assert_allclose(result.coef, path.coef, atol=1e-5)
    assert max(result.gap.max(), path.gap.max()) < 1e-6


def test_root_finding_stops_at_lam_and_reports_a_bound_that_cannot_be_met():
    A, B = uneven(100, 20)
    result = alone.fista(A, B[:, 0], lam=0.5, max_residual=1e-3, tol=1e-10)
    assert_allclose(result.coef, exact_lasso(A, B[:, 0], 0.5), atol=1e-6)
    with pytest.warns(solvers.ConvergenceWarning, match="cannot be fitted"):
        assert solvers.fista(A, B[:, 0], max_residual=1e-3).reason == "infeasible"


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("options", [{}, {"nonnegative": True}, {"max_residual": 0}])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_homotopy_ends_with_exact_zeros(form, options, dtype):
    A, _, X = planted(50, 200, k=7, p=12)
    result = solvers.homotopy(FORMS[form](A.astype(dtype)), (A @ abs(X)).astype(dtype), **options)
    assert_array_equal(result.coef != 0, X != 0)


@pytest.mark.parametrize("name", ["mpl", "smpl", "bmpl"])
def test_nonnegative_mpl_does_not_stop_short_of_nnls(name):
    A, B, _ = planted(60, 40, k=8, p=9, noise=1e-3)
    result = alone.solve(A, B, method=name, nonnegative=True)
    assert_allclose(result.residual, [nnls(A, b)[1] for b in B.T], rtol=1e-8)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("shape", [(30, 300), (200, 20)])
@pytest.mark.parametrize("nonnegative", [False, True])
def test_every_code_on_a_path_is_optimal(form, shape, nonnegative):
    (A, B), done = uneven(*shape), []
    b, options = B[:, 0], {"nonnegative": nonnegative, "polish": False, "progress": done.append}
    path = solvers.lasso_path(FORMS[form](A), b, n_lams=12, **options)
    assert path.lams[0] == pytest.approx(max(A.T @ b if nonnegative else abs(A.T @ b)))
    assert (np.diff(path.lams) < 0).all()
    assert done[-1] == 1
    assert_allclose(path.residual, norm(b[:, None] - A @ path.coef, axis=0))
    for lam, x in zip(path.lams, path.coef.T, strict=True):
        best = exact_lasso(A, b, lam, nonnegative)
        assert objective(A, b, x, lam) <= (1 + 1e-7) * objective(A, b, best, lam)


def test_a_path_sorts_its_penalties_and_takes_l2_and_a_mask():
    (A, B), missing = uneven(200, 20), np.arange(200) % 5 == 0
    path = solvers.lasso_path(A, B[:, 0], [0.1, 1, 0.01], l2=[1, 2, 3], mask=missing)
    assert path.lams.tolist() == [1, 0.1, 0.01]
    for x, lam, l2 in zip(path.coef.T, path.lams, [2, 1, 3], strict=True):
        assert_allclose(x, elastic_net(A[~missing], B[~missing, 0], lam, l2), atol=1e-6)


def test_a_tall_path_over_nearly_dependent_atoms_keeps_its_digits():
    A, B = uneven(200, 20)
    A[:, 1] = A[:, 0] + 1e-7 * A[:, 1]
    path = solvers.lasso_path(A, b := A[:, :4].sum(axis=1) + 1e-7 * B[:, 0], [1e-2, 1e-7])
    assert_allclose(path.residual, norm(b[:, None] - A @ path.coef, axis=0), rtol=1e-6)


@pytest.mark.parametrize("lams", [[], [0.1, 0], [np.nan], [[1]]])
def test_bad_penalties_for_a_path_are_named(lams):
    with pytest.raises(ValueError, match=r"^lams must"):
        solvers.lasso_path(np.eye(2), [1, 2], lams)
