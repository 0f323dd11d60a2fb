"""Calls that name no algorithm, or that once gave a wrong answer with no sign of it."""

import warnings

import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose
from scipy import optimize, sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from sklearn import config_context, exceptions, linear_model
from sklearn.model_selection import GroupKFold, cross_validate

import solvers
from solvers.estimators import (
    SparseCoder,
    SparseRegressor,
    SparseRegressorCV,
    SparseRepresentationClassifier,
)
from solvers.matching import mpl
from tests.solvers.problems import FIRST_ORDER, alone, exact_lasso, least_l1, named, planted

TIGHT = {"tol": 1e-13, "max_iter": 10**5}


@pytest.mark.parametrize("method", ["auto", *named("matching")])
@pytest.mark.parametrize("k", [3, 20])
def test_the_number_of_atoms_is_enough_to_recover_a_planted_code(method, k):
    A, B, X = planted(200, 600, k, p=30)
    assert_allclose(alone.solve(A, B, method=method, n_nonzero=k).coef, X, atol=1e-9)


def test_mpl_as_it_ships_is_optimal_with_and_without_its_gram_matrix(monkeypatch):
    monkeypatch.setattr(mpl, "SMALL_FLOPS", solvers.core.products.SMALL_FLOPS)
    for m in (60, 120):
        A, B, _ = planted(30, m, noise=0.1)
        dictionary = solvers.Dictionary(A)
        assert_allclose(
            alone.mpl(dictionary, B[:, 0], lam=0.1).coef, exact_lasso(A, B[:, 0], 0.1), atol=1e-8
        )
        assert (dictionary._gram is not None) == (m == 60)


def test_ormp_takes_the_atom_that_lowers_the_residual_most():
    A, B, _ = planted(20, 40, noise=0.1, coherence=0.8)
    for b, x in zip(B.T, alone.ormp(A, B, n_nonzero=6).coef.T, strict=True):
        support = []
        for _ in range(6):
            others = sorted(set(range(40)) - set(support))
            support.append(
                min(others, key=lambda j, b=b, s=support: np.linalg.lstsq(A[:, [*s, j]], b)[1][0])
            )
        assert set(np.flatnonzero(x)) == set(support)


@pytest.mark.parametrize("slip", [lambda A: A.T / 40, lambda A: np.roll(A.T, 1, axis=0)])
def test_an_operator_with_a_wrong_adjoint_is_refused(slip):
    A, B, _ = planted()
    with pytest.raises(ValueError, match="not the adjoint"):
        solvers.fista(LinearOperator(A.shape, A.dot, slip(A).dot), B, lam=0.1)


@pytest.mark.parametrize("name", ["omp", "bmpl"])
@pytest.mark.parametrize("weight", [1e4, 1e6])
def test_one_heavy_row_does_not_hide_the_others(name, weight):
    A, B, _ = planted(coherence=0.9, p=10, noise=0.01)
    A, B = np.vstack([A, np.full(80, weight)]), np.vstack([B, np.full(10, weight)])
    result = solvers.solve(A, B, method=name, nonnegative=True)
    assert_allclose(result.residual, [optimize.nnls(A, b)[1] for b in B.T], rtol=1e-5)


@pytest.mark.parametrize("name", named("matching"))
def test_l2_alone_is_ridge_regression(name):
    A, B, _ = planted(20, 80, noise=0.1)
    best = np.linalg.solve(A.T @ A + np.eye(80), A.T @ B)
    assert_allclose(alone.solve(A, B, method=name, l2=1.0).coef, best, atol=1e-9)


@pytest.mark.parametrize("positive", [False, True])
@pytest.mark.parametrize("l2", [0.05, 5])
def test_an_elastic_net_with_more_atoms_than_rows(positive, l2):
    A, B, _ = planted(20, 200, noise=0.1)
    alpha = 0.005 + l2
    peer = linear_model.ElasticNet(
        alpha / 20, l1_ratio=0.005 / alpha, fit_intercept=False, positive=positive, **TIGHT
    )
    coef = alone.mpl(A, B[:, 0], lam=0.005, l2=l2, nonnegative=positive).coef
    assert np.count_nonzero(coef) > 20
    assert_allclose(coef, peer.fit(A, B[:, 0]).coef_, atol=1e-7)


def test_homotopy_keeps_free_atoms_on_the_support():
    (A, B, _), lam = planted(noise=0.1), np.r_[0, 0, 0, np.full(77, 0.2)]
    A[:, 2] = A[:, 1]
    fits = A @ alone.homotopy(A, B, lam=lam).coef
    assert_allclose(fits.T, [A @ exact_lasso(A, b, lam + 1e-9) for b in B.T], atol=1e-6)


def test_a_tight_bound_is_met_through_an_operator_by_fista_alone():
    A, B, X = planted(60, 120)
    result = alone.fista(aslinearoperator(A), B, max_residual=1e-7)
    assert_allclose(result.residual, 1e-7, rtol=1e-3)
    assert_allclose(result.coef, X, atol=1e-6)


@pytest.mark.parametrize("name", ["omp", "bmpl", "homotopy"])
def test_each_signal_may_have_its_own_bound(name):
    (A, B, _), bounds = planted(noise=0.1), [2.0, 0.0, 0.4]
    result = solvers.solve(A, B, method=name, max_residual=bounds)
    for b, x, bound in zip(B.T, result.coef.T, bounds, strict=True):
        assert_allclose(x, solvers.solve(A, b, method=name, max_residual=bound).coef, atol=1e-8)
    assert_allclose(result.residual, norm(B - A @ result.coef, axis=0), atol=1e-12)


@pytest.mark.parametrize("name", [*FIRST_ORDER, "dalm", "palm"])
def test_a_callback_sees_every_step_of_every_signal(name):
    (A, B, _), seen = planted(), []
    options = {"lam": 0.1} if name in FIRST_ORDER else {"tol": 1e-2}
    result = alone.solve(A, B, method=name, callback=seen.append, **options)
    assert len(seen) == result.n_iter.max()
    assert_allclose(seen[-1], result.coef)
    assert norm(seen[0] - result.coef) > 0.1


@pytest.mark.parametrize("form", [sparse.csr_array, aslinearoperator])
def test_srgsp_takes_the_same_steps_over_a_sparse_matrix(form):
    A, _, X = planted(100, 200)
    A *= np.random.default_rng(0).random(A.shape) < 0.3
    with warnings.catch_warnings(action="ignore"):
        codes = [
            alone.srgsp(x, A @ X, n_nonzero=6, max_iter=2, debias=False).coef for x in (A, form(A))
        ]
    assert_allclose(*codes, atol=1e-9)


@pytest.mark.parametrize("options", [{"lam": 0.02}, {"n_nonzero": 3}])
def test_nonnegative_atoms_are_the_planted_parts(options):
    rng, parts = np.random.default_rng(0), np.kron(np.eye(8), np.full((4, 1), 0.5))
    X = parts @ (rng.random((8, 1500)) * (rng.random((8, 1500)) < 0.25))
    atoms = solvers.learn_dictionary(X, 8, nonnegative=True, **options).atoms
    assert atoms.min() >= 0
    assert (parts.T @ atoms).max(axis=1).min() > 0.95


def test_a_bound_asks_the_classifier_for_the_least_l1_norm():
    A, B, _ = planted(10, 30, k=6)
    model = SparseRepresentationClassifier(max_residual=1e-9).fit(A.T, np.arange(30) % 3)
    b, owned = B[:, 0] / norm(B[:, 0]), np.arange(30) % 3 == np.arange(3)[:, None]
    residuals = norm(b - owned * least_l1(A, b) @ A.T, axis=1)
    assert_allclose(model.decision_function([b])[0], -residuals, atol=1e-6)


def regression():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 12))
    return X, X[:, :3] @ rng.normal(size=(3, 2)) + rng.normal(size=(60, 2))


def test_the_regressors_structures_match_scikit_learns():
    (X, Y), factors = regression(), np.linspace(0.5, 2, 12)
    tasks = linear_model.MultiTaskElasticNet(0.3, l1_ratio=0.7, **TIGHT).fit(X, Y)
    assert_allclose(
        SparseRegressor(0.3, 0.7, joint=True).fit(X, Y).predict(X), tasks.predict(X), atol=1e-5
    )
    weighted = SparseRegressor(0.1, penalty_factors=factors).fit(X, Y[:, :1])
    peer = linear_model.Lasso(0.1, **TIGHT).fit(X / factors, Y[:, :1])
    assert_allclose(weighted.predict(X), peer.predict(X / factors), atol=1e-6, strict=True)
    assert 0 <= weighted.dual_gap_ < 1e-8
    grouped = SparseRegressor(0.4, feature_groups=np.arange(12) // 4).fit(X, Y[:, 0])
    assert list(grouped.coef_ != 0) == [True] * 4 + [False] * 8


def test_groups_of_samples_reach_the_splitter_directly_and_by_routing():
    (X, Y), subjects = regression(), np.arange(60) // 5
    y, model = Y[:, 0], SparseRegressorCV(l1_ratio=0.5, cv=GroupKFold(3), n_jobs=-2)
    peer = linear_model.ElasticNetCV(cv=list(GroupKFold(3).split(X, y, subjects)), **TIGHT)
    assert_allclose(model.fit(X, y, groups=subjects).mse_path_, peer.fit(X, y).mse_path_, rtol=1e-6)
    with config_context(enable_metadata_routing=True):
        scores = cross_validate(model, X, y, cv=GroupKFold(2), params={"groups": subjects})
    assert scores["test_score"].min() > 0


def test_a_sparse_column_of_unix_times_gets_the_fit_of_a_dense_one():
    X, Y = regression()
    X = X * (X > 1)
    X[:, 5] = 1.7e9 + 30 * Y[:, 0]
    fits = [
        SparseRegressor().fit(x, Y[:, 0] + X[:, 1]).predict(X) for x in (X, sparse.csr_array(X))
    ]
    assert_allclose(*fits, atol=1e-4)


def test_a_coder_needs_no_fit_and_warns_as_scikit_learn_does():
    assert SparseCoder(np.eye(3), n_nonzero=1).transform([[1, 5, 2]]).tolist() == [[0, 5, 0]]
    with pytest.warns(exceptions.ConvergenceWarning, match="cannot be fitted"):
        SparseCoder(np.eye(3)[:2], max_residual=0.1).transform([[1, 5, 2]])
