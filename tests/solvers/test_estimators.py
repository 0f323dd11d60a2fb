"""The scikit-learn estimators."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn import decomposition
from sklearn.datasets import load_diabetes, load_digits
from sklearn.linear_model import ElasticNet, ElasticNetCV, Lasso, LassoCV, RidgeClassifier
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline
from sklearn.utils.estimator_checks import check_estimator

from solvers.estimators import (
    DictionaryLearner,
    SparseCoder,
    SparseRegressor,
    SparseRegressorCV,
    SparseRepresentationClassifier,
)
from tests.solvers.problems import planted


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize(
    "estimator",
    [
        SparseCoder(),
        SparseRepresentationClassifier(),
        SparseRegressor(),
        SparseRegressor(l1_ratio=0.5),
        SparseRegressorCV(),
        DictionaryLearner(),
        DictionaryLearner(lam=0.1),
    ],
    ids=repr,
)
def test_scikit_learns_own_checks_pass(estimator):
    check_estimator(estimator)


def test_the_coder_agrees_with_scikit_learns():
    A, B, _ = planted(noise=0.1)
    peer = decomposition.SparseCoder(A.T, transform_n_nonzero_coefs=6).transform(B.T)
    assert_allclose(SparseCoder(A.T, solver="omp", n_nonzero=6).fit_transform(B.T), peer, atol=1e-9)


@pytest.mark.parametrize(
    ("steps", "least"),
    [
        ([("sparse", SparseRepresentationClassifier())], 0.9),
        ([("sparse", SparseCoder()), ("linear", RidgeClassifier())], 0.85),
    ],
)
def test_they_read_digits_in_a_pipeline_under_a_grid_search(steps, least):
    X, y = load_digits(return_X_y=True)
    search = GridSearchCV(Pipeline(steps), {"sparse__solver": ["omp", "bmpl"]}, error_score="raise")
    assert search.fit(X[:600] / 64, y[:600]).score(X[600:900] / 64, y[600:900]) > least


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_the_coder_takes_sparse_atoms_a_sign_and_a_penalty_for_each(form):
    A, B, _ = planted(noise=0.1)
    penalties = np.linspace(0.05, 0.2, A.shape[1])
    peer = Lasso(1 / len(A), fit_intercept=False, positive=True, tol=1e-12, max_iter=10**6)
    coder = SparseCoder(form(A.T), lam=penalties, nonnegative=True)
    assert_allclose(
        coder.fit_transform(B.T), peer.fit(A / penalties, B).coef_ / penalties, atol=1e-4
    )


def diabetes():
    """With half of the entries zero, and not centred."""
    X, y = load_diabetes(return_X_y=True)
    return np.maximum(20 * X, 0), y, np.random.default_rng(0).uniform(0, 2, len(y))


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("solver", ["mpl", "homotopy", "fista"])
@pytest.mark.parametrize(
    "options", [{}, {"l1_ratio": 0.3}, {"positive": True}, {"fit_intercept": False}], ids=str
)
def test_the_regressor_agrees_with_scikit_learn(form, solver, options):
    X, y, weights = diabetes()
    peer = ElasticNet(1.0, **{"l1_ratio": 1} | options, tol=1e-13).fit(X, y, sample_weight=weights)
    ours = SparseRegressor(1.0, solver=solver, **options).fit(form(X), y, sample_weight=weights)
    assert_allclose(ours.coef_, peer.coef_, rtol=1e-3)
    assert_allclose(ours.predict(form(X)), peer.predict(X), rtol=1e-4)


@pytest.mark.parametrize("l1_ratio", [1, 0.5])
def test_many_sparse_features_are_centred_without_being_made_dense(l1_ratio):
    X = sparse.random_array((300, 2000), density=0.02, rng=0, format="csr")
    y = 5 + X[:, :20] @ np.arange(20)
    peer = ElasticNet(0.01, l1_ratio=l1_ratio, tol=1e-12, max_iter=10**5).fit(X.toarray(), y)
    ours = SparseRegressor(0.01, l1_ratio).fit(X, y)
    assert_allclose([*ours.coef_, ours.intercept_], [*peer.coef_, peer.intercept_], atol=1e-4)


def test_with_no_penalty_the_regressor_is_least_squares():
    X, y, _ = diabetes()
    expected = np.linalg.lstsq(np.column_stack([X, np.ones(len(y))]), y)[0]
    assert_allclose(SparseRegressor(0).fit(X, y).coef_, expected[:-1])


@pytest.mark.parametrize("form", [np.asarray, sparse.csc_array])
@pytest.mark.parametrize("options", [{}, {"l1_ratio": [0.5, 0.9], "cv": 3}], ids=["lasso", "net"])
def test_cross_validation_agrees_with_scikit_learn(form, options):
    X, y = load_diabetes(return_X_y=True)
    peer = (ElasticNetCV if options else LassoCV)(tol=1e-12, max_iter=10**6, **options).fit(X, y)
    ours = SparseRegressorCV(**options).fit(form(X), y)
    assert ours.alpha_ == pytest.approx(peer.alpha_)
    assert_allclose(ours.mse_path_, peer.mse_path_, rtol=1e-6)
    assert_allclose(ours.coef_, peer.coef_, rtol=1e-5)


def test_the_learner_reconstructs_unseen_samples():
    X = planted(20, 30, k=2, p=1200)[1].T
    learner = DictionaryLearner(30, n_nonzero=2).fit(X[:1000])
    errors = learner.inverse_transform(learner.transform(X[1000:])) - X[1000:]
    assert np.linalg.norm(errors) < 0.2 * np.linalg.norm(X[1000:])
